"""The record of a training run: progress.csv, the learning curve and TensorBoard's events."""

import csv
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from d2d_gym.errors import InputError
from d2d_gym.io.files import atomic_path, write_text

CSV, CURVE, EVENTS = "progress.csv", "learning_curve.png", "tensorboard"
Row = dict[str, float]
_LINES: dict[str, dict[str, Any]] = {
    "score": {"label": "agent, exploring (training)", "color": "#a6cee3", "linewidth": 1},
    "validation_score": {"label": "agent (validation)", "color": "#0b4f8a", "marker": "o", "zorder": 3},
}


class Progress:
    """One row for each iteration. Rows beyond `iteration` are dropped: training will repeat them."""

    def __init__(
        self, folder: Path, columns: tuple[str, ...], iteration: int, writer_class: Any = None
    ) -> None:
        self.folder, self.columns = folder, columns
        self.rows = [row for row in _read(folder / CSV) if row["iteration"] <= iteration]
        write_text(folder / CSV, ",".join(columns) + "\n" + "".join(map(self._line, self.rows)))
        next_step = int(self.rows[-1]["steps"]) + 1 if self.rows else 0
        self._writer = writer_class and writer_class(folder / EVENTS, purge_step=next_step)

    def _line(self, row: Row) -> str:
        return ",".join(f"{row[name]:.10g}" if name in row else "" for name in self.columns) + "\n"

    def add(self, row: Row) -> None:
        self.rows.append(row)
        with (self.folder / CSV).open("a", encoding="utf-8", newline="") as file:
            file.write(self._line(row))
        for name in row.keys() - {"iteration", "steps"} if self._writer else ():
            self._writer.add_scalar(name, row[name], row["steps"])

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def draw(self, baselines: dict[str, float]) -> None:
        """The scores so far, with each baseline's score on the validation episodes as a line."""
        figure = Figure(figsize=(8, 4.2), dpi=130, layout="constrained")
        axes = figure.subplots()
        for name, look in _LINES.items():
            points = [(row["steps"], row[name]) for row in self.rows if name in row]
            axes.plot([x for x, _ in points], [y for _, y in points], **look)
        low, high = axes.get_ylim()
        near = [score for score in baselines.values() if score >= min(low, 0)]
        low, high = min(low, *near, 0), max(high, *near, 0)
        for k, (label, score) in enumerate(sorted(baselines.items(), key=lambda item: -item[1])):
            text = f"{label}: {score:.3f}{'' if score >= low else ' (below)'}"
            axes.axhline(score, color=f"C{1 + k % 9}", linestyle="--", linewidth=1.2, label=text)
        margin = 0.04 * (high - low) or 0.01
        axes.set(xlabel="environment steps", ylabel="score", ylim=(low - margin, high + margin))
        axes.spines[["top", "right"]].set_visible(False)
        for entry in figure.legend(loc="outside right upper", frameon=False).get_texts():
            entry.set_parse_math(False)
        with atomic_path(self.folder / CURVE) as scratch:
            figure.savefig(scratch)


def _read(path: Path) -> list[Row]:
    text = path.read_text("utf-8-sig") if path.exists() else ""
    try:
        rows = csv.DictReader(text[: text.rfind("\n") + 1].splitlines())  # a kill may cut the last line
        return [{name: float(value) for name, value in row.items() if value} for row in rows]
    except (TypeError, ValueError):
        raise InputError(f"{path} is damaged: move it away to resume without it") from None
