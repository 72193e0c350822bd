"""The record of a training run: progress.csv, the learning curve and TensorBoard's events."""

import csv
import math
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from d2d_gym.errors import InputError, InputWarning
from d2d_gym.io.files import atomic_path, write_text
from d2d_gym.io.numerals import BadCell, Numerals
from d2d_gym.io.textfile import open_text

CSV, CURVE, EVENTS = "progress.csv", "learning_curve.png", "tensorboard"
TIMES = ("train_seconds", "train_cpu_seconds")  # spent on playing and updating; "seconds" counts everything
Row = dict[str, float]
_LINES: dict[str, dict[str, Any]] = {
    "score": {"label": "agent, exploring (training)", "color": "#a6cee3", "linewidth": 1},
    "validation_score": {"label": "agent (validation)", "color": "#0b4f8a", "marker": "o", "zorder": 3},
}


class Progress:
    """One row for each iteration. Rows beyond `iteration` are dropped: training will repeat them.

    A file with columns of the user's own is first copied to progress-edited.csv.
    """

    def __init__(
        self, folder: Path, columns: tuple[str, ...], iteration: int, writer_class: Any = None
    ) -> None:
        self.folder, self.columns, self._path = folder, columns, folder / CSV
        self.rows = read_rows(self._path, iteration)
        if iteration >= 0 and self._path.exists() and set(_cells(self._path)[0][0]) - {*columns, ""}:
            shutil.copyfile(self._path, _free_name(folder))
        self._written: tuple[int, int] | None = None
        with self._unless_open(CSV):
            self._write(None)
        next_step = int(self.rows[-1]["steps"]) + 1 if self.rows else 0
        self._writer = writer_class and writer_class(folder / EVENTS, purge_step=next_step)

    def _line(self, row: Row) -> str:
        return ",".join(f"{row[name]:.10g}" if name in row else "" for name in self.columns) + "\n"

    def _stamp(self) -> tuple[int, int] | None:
        facts = self._path.stat() if self._path.exists() else None
        return facts and (facts.st_size, facts.st_mtime_ns)

    def _write(self, row: Row | None) -> None:
        """Append the row, or write all rows if the file is not as we left it: a spreadsheet may have saved it."""
        ours, self._written = self._written, None
        if row is not None and ours is not None and ours == self._stamp():
            with self._path.open("a", encoding="utf-8", newline="") as file:
                file.write(self._line(row))
        else:
            write_text(self._path, ",".join(self.columns) + "\n" + "".join(map(self._line, self.rows)))
        self._written = self._stamp()

    @contextmanager
    def _unless_open(self, name: str) -> Iterator[None]:
        """On Windows a spreadsheet or a viewer locks the file that it shows, which must not end the run."""
        try:
            yield
        except PermissionError:
            message = f"cannot write {self.folder / name}: close the program that shows it. Training goes on"
            warnings.warn(message, InputWarning, stacklevel=3)

    def add(self, row: Row) -> None:
        """Record an iteration."""
        self.rows.append(row)
        with self._unless_open(CSV):
            self._write(row)
        for name in row.keys() - {"iteration", "steps"} if self._writer else ():
            self._writer.add_scalar(name, row[name], row["steps"])

    def close(self) -> None:
        """Flush TensorBoard's events."""
        if self._writer:
            self._writer.close()

    def draw(self, baselines: dict[str, float]) -> None:
        """The scores so far, with each baseline's score on the validation episodes as a line."""
        with self._unless_open(CURVE):
            draw_curve(self.folder / CURVE, [self.rows], baselines)


def draw_curve(path: Path, runs: list[list[Row]], baselines: Mapping[str, float]) -> None:
    """Draw score against steps for the rows of one run or of several, with the baselines as level lines."""
    figure = Figure(figsize=(8, 4.2), dpi=130, layout="constrained")
    axes = figure.subplots()
    for number, rows in enumerate(runs):
        for name, look in _LINES.items():
            points = [(row["steps"], row[name]) for row in rows if name in row]
            style = look | {"label": "_again"} if number else look  # the legend passes over "_" labels
            axes.plot([x for x, _ in points], [y for _, y in points], **style)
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
    with atomic_path(path) as scratch:
        figure.savefig(scratch)


def _free_name(folder: Path) -> Path:
    path = folder / "progress-edited.csv"
    while path.exists():
        path = path.with_stem(path.stem + "+")
    return path


def _damaged(path: Path, problem: str) -> InputError:
    return InputError(f"{path} is damaged ({problem}): mend it, or move it away to resume without it")


def _cells(path: Path) -> tuple[list[list[str]], str, bool]:
    """The cells of each line that has any, the delimiter, and whether the last line has its end."""
    with open_text(path) as file:
        text = file.read()
    lines = [line for line in text.splitlines() if line.strip(' ,;\t"') and not line.startswith("sep=")] or [
        ""
    ]
    try:
        first = next(csv.reader(lines[:1]))
        if len(first) == 1 and "," in first[0]:  # a spreadsheet that splits at ";" quoted each whole line
            lines = [line.strip('"') for line in lines]
        delimiter = max(",;\t", key=lines[0].count)
        cells = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    except csv.Error as error:
        raise _damaged(path, str(error)) from None
    return cells, delimiter, text.endswith("\n")


def read_rows(path: Path, last_iteration: float = math.inf) -> list[Row]:
    """The rows of a progress.csv up to an iteration, in order, also as a spreadsheet saves them.

    Columns that hold no number, such as a user's notes, are passed over.

    Raises:
        InputError: If the file lacks the iterations or the steps, or has text among a column's numbers.
    """
    if last_iteration < 0 or not path.exists():
        return []
    (heading, *lines), delimiter, ended = _cells(path)
    if not heading:
        return []
    if missing := {"iteration", "steps"}.difference(heading):
        raise _damaged(path, f"it has no column {min(missing)!r}")
    # A kill may cut the last line, which then is of an iteration that was not saved. Spreadsheets may not end it.
    if not ended and lines and (len(lines[-1]) < len(heading) or lines[-1][0] == f"{last_iteration + 1}"):
        lines.pop()
    numerals = Numerals(None, "," if delimiter == ";" else ".")
    numerals.learn([cell for line in lines for cell in line])
    rows: list[Row] = [{} for _ in lines]
    for k, name in enumerate(heading):
        cells = [line[k] if k < len(line) else "" for line in lines]
        try:
            values = numerals.parse(cells).tolist() if cells else []
        except BadCell as error:
            if name in ("iteration", "steps", "seconds", *TIMES, *_LINES):
                raise _damaged(path, f"{cells[error.args[0]]!r} in {name} {error.args[1]}") from None
            continue
        for row, value in zip(rows, values, strict=True):
            if not math.isnan(value):
                row[name] = value
    if any("iteration" not in row or "steps" not in row for row in rows):
        raise _damaged(path, "a row has no iteration or no steps")
    by_iteration = {row["iteration"]: row for row in rows if row["iteration"] <= last_iteration}
    return [row for _, row in sorted(by_iteration.items())]
