"""`Robustness`: the comparisons of several shifts, as one table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.evaluation.report.comparison import Comparison
from d2d_gym.evaluation.report.formats import csv_text, markdown_sentence, markdown_table, markdown_text
from d2d_gym.evaluation.report.results import About
from d2d_gym.evaluation.report.stats import Estimate
from d2d_gym.evaluation.report.tables import other_tasks, task_line
from d2d_gym.evaluation.shifts import TRAINING

UNSHIFTED = "unshifted"  # the row of the shift "training", if a run was trained on another task
_METRICS = ("score", "prb_saving", "within_budget")
_FILE_METRICS = ("waiting_saved", "upt_p5_bps")


@dataclass(frozen=True)
class Robustness:
    """One comparison for each shift, which is a scenario one change away from the task.

    Attributes:
        comparisons: By the name of the shift. Each has its warnings in `about.warnings`.
        left_out: Why each of the other shifts does not apply to this task.
        out: The folder, if one was given.
        about: The unshifted `task` in words, and the task that each run was `trained_on`.
    """

    comparisons: dict[str, Comparison]
    left_out: dict[str, str]
    out: Path | None = None
    about: About | None = None

    def _row_name(self, shift: str) -> str:
        """A row is not called "training" if a run in it was trained on another task."""
        if shift != TRAINING or not other_tasks(self.comparisons[shift].about):
            return shift
        return UNSHIFTED if UNSHIFTED not in self.comparisons else f"not {TRAINING}"

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of robustness.csv: means with 95% intervals. `difference` is the score less the reference's."""
        rows = []
        metrics = _METRICS + _FILE_METRICS * any(c.scenario.file_traffic for c in self.comparisons.values())
        for shift, c in self.comparisons.items():
            name, warning = self._row_name(shift), "; ".join(c.about.warnings)
            for label in c.labels:
                n_seeds = len(c.values(label))
                row = {"shift": name, "policy": label, "seeds": n_seeds, "reference": c.reference}
                found = {metric: c.summary[label].get(metric, Estimate()) for metric in metrics}
                for key, estimate in (found | {"difference": c.paired(label).difference}).items():
                    row.update(zip((key, f"{key}_low", f"{key}_high"), estimate, strict=True))
                rows.append(row | {"task": c.about.task, "warning": warning})
        return rows

    def table(self) -> str:
        """The scores as Markdown: the content of robustness.md."""
        comparisons = self.comparisons.values()
        labels = list(dict.fromkeys(label for c in comparisons for label in c.labels))
        n_seeds = max(len(c.seeds) for c in comparisons)
        warnings = dict.fromkeys(text for c in comparisons for text in c.about.warnings)
        marks = {text: f"(warning {number})" for number, text in enumerate(warnings, 1)}
        rows = [["shift", *map(markdown_text, labels)]]
        for shift, c in self.comparisons.items():
            name = " ".join([self._row_name(shift), *(marks[text] for text in c.about.warnings)])
            rows.append([name, *(_cell(c, label, n_seeds) for label in labels)])
        task, notes = self._task_lines()
        notes += [f"{mark} {text.rstrip('.')}." for text, mark in marks.items()]
        notes += [f"{shift} is left out: {why}." for shift, why in self.left_out.items()]
        caption = f"Mean score without retraining, with its 95% interval. Seeds for each shift: {n_seeds}."
        below = "\n".join(f"- {markdown_sentence(note)}" for note in notes)
        blocks = [markdown_sentence(task), caption, markdown_table(rows, ":--"), below]
        return "\n\n".join(filter(None, blocks)) + "\n"

    def _repr_markdown_(self) -> str:
        return self.table()

    def _task_lines(self) -> tuple[str, list[str]]:
        """The line above the table, and the notes on runs from other tasks."""
        if self.about:
            return task_line(self.about), other_tasks(self.about)
        tasks = (f"{self._row_name(shift)}: {c.about.task}" for shift, c in self.comparisons.items())
        return f"Tasks: {'; '.join(tasks)}.", []

    def csv(self) -> str:
        """The content of robustness.csv."""
        rows = self.rows
        return csv_text([rows[0].keys(), *(row.values() for row in rows)])


def _cell(c: Comparison, label: str, n_seeds: int) -> str:
    lacking = "failed" if any(failure.policy in c.runs(label) for failure in c.failures) else "not played"
    if label not in c.labels or not (finished := len(c.values(label))):
        return lacking
    score, low, high = c.summary[label]["score"]
    interval = "" if np.isnan(low) else f" [{low:z.3f}, {high:z.3f}]"
    rest = f" ({n_seeds - finished} {lacking})" if finished < n_seeds else ""
    return f"{score:z.3f}{interval}{rest}"
