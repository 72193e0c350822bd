"""`Benchmark`: the results of all tasks, as tables and as an export for rliable."""

import json
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.benchmarking import rules, tables
from d2d_gym.benchmarking.results import YOURS, Row, TaskResult
from d2d_gym.evaluation.policies.labels import BOUND
from d2d_gym.evaluation.report import formats

UNIT = "search"  # the export divides each score by this row's mean
EXPORT_VERSION = 1


@dataclass(frozen=True)
class Benchmark:
    """What `benchmark` and `load_benchmark` return. Jupyter shows its tables.

    Attributes:
        tasks: The result of each task, by its id.
        out: The folder, if there is one.
    """

    tasks: dict[str, TaskResult]
    out: Path | None = None

    def table(self) -> str:
        """The results as plain text for a terminal."""
        encoding = formats.terminal_encoding()
        pages = [
            formats.text_page([tables.caption(result)], tables.tables(result), tables.notes(result), encoding)
            for result in self.tasks.values()
        ]
        return "\n\n".join([*pages, formats.text_page([], [], tables.LEGEND, encoding)])

    def markdown(self) -> str:
        """The content of benchmark.md."""
        pages = [
            formats.markdown_page(
                [f"### {tables.caption(result)}"], tables.tables(result), tables.notes(result)
            )
            for result in self.tasks.values()
        ]
        text = "\n".join([*pages, formats.markdown_sentence(" ".join(tables.LEGEND))]) + "\n"
        return re.sub(r"(?m)^\| (\\> .+?) \| ", r"| **\1** | ", text)  # the user's rows in bold

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of benchmark.csv: one for each task, row and policy of the user's.

        `difference` is the score of the user's policy `own` less that of `policy`, and `win_rate` the share of
        seeds on which it is higher. `declared` names the facts that were not checked.
        """
        rows = []
        for task, result in self.tasks.items():
            for label, score in result.scores.items():
                row = result.rows[label]
                line = {"task": task, "policy": label, "yours": label in result.own, **row.method._asdict()}
                line |= {"budget": rules.budget_of(row.method.steps), "runs": len(row.scores)}
                line |= {"seeds": int(row.finished.sum()), "untrained": row.untrained}
                line |= zip(("score", "score_low", "score_high"), score, strict=True)
                line |= {"declared": " ".join(row.declared), "outside_rules": "; ".join(tables.breaches(row))}
                for own in result.own:
                    paired = result.paired(own, label)
                    names = ("own", "difference", "difference_low", "difference_high", "win_rate")
                    rows.append(
                        line | dict(zip(names, (own, *paired.difference, paired.win_rate), strict=True))
                    )
                rows += [] if result.own else [line]
        return rows

    def csv(self) -> str:
        """The content of benchmark.csv."""
        rows = self.rows
        names = max(rows, key=len).keys()
        return formats.csv_text([names, *(formats.without_nan(map(row.get, names)) for row in rows)])

    def rliable(self) -> dict[str, np.ndarray]:
        """Each policy's (runs, tasks) matrix of normalised scores, as rliable's functions take them.

        An entry is a run's mean over the seeds, divided by that of `search`: no clustering is 0, and `search` is 1.
        A policy is left out unless it finished every seed of every task, with as many runs in each.
        """
        units = self._units()
        return {
            label: np.stack([row.scores.mean(axis=1) for row in rows.values()], axis=1) / units
            for label, rows in self._by_policy().items()
            if not self._left_out(rows)
        }

    def rliable_json(self) -> str:
        """The content of rliable.json: those matrices, and what their columns are."""
        reasons = {label: self._left_out(rows) for label, rows in self._by_policy().items()}
        export = {
            "format_version": EXPORT_VERSION,
            "tasks": list(self.tasks),
            "seeds": [result.seeds for result in self.tasks.values()],
            "divided_by": self._units(),
            "left_out": {label: reason for label, reason in reasons.items() if reason},
            "scores": {label: matrix.tolist() for label, matrix in self.rliable().items()},
        }
        return json.dumps(export) + "\n"

    def _units(self) -> list[float]:
        return [float(result.rows[UNIT].scores.mean()) for result in self.tasks.values()]

    def _by_policy(self) -> dict[str, dict[str, Row]]:
        """Each policy's row in each task. A user's label that is a reference's in one task is marked in all."""
        taken = {label for result in self.tasks.values() for label in result.references.rows}
        found: dict[str, dict[str, Row]] = defaultdict(dict)
        for task, result in self.tasks.items():
            for label, row in result.rows.items():
                if label != BOUND:
                    found[label + YOURS * (label in result.own and label in taken)][task] = row
        return found

    def _left_out(self, rows: dict[str, Row]) -> str | None:
        if lacking := [task for task in self.tasks if task not in rows]:
            return f"it has no scores on {', '.join(lacking)}"
        if not all(row.finished.all() for row in rows.values()):
            return "it did not finish every seed"
        if len({len(row.scores) for row in rows.values()}) > 1:
            return "its number of runs differs between tasks"
        return None

    def _repr_markdown_(self) -> str:
        return self.markdown()

    def __repr__(self) -> str:
        return self.table()
