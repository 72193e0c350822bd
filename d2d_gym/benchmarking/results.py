"""`TaskResult`: the user's scores and the references on one task, with their statistics."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from d2d_gym.benchmarking.facts import Entry, Method
from d2d_gym.benchmarking.references import References
from d2d_gym.benchmarking.rules import SEEDS
from d2d_gym.evaluation import Comparison
from d2d_gym.evaluation.policies.labels import BOUND, unused_label
from d2d_gym.evaluation.report import stats
from d2d_gym.evaluation.report.stats import Estimate, Paired
from d2d_gym.fields import check_choice

YOURS = " (yours)"  # ends a label of the user's that a reference has too


class Row(NamedTuple):
    """A policy, or the training runs of one algorithm, on the seeds that were asked for.

    Attributes:
        method: Its track and its training.
        scores: (runs, seeds), with NaN where an episode failed or has not been played.
        untrained: A learner's mean score with its first weights, or NaN if they are not at hand.
        entry: For a row of the user's: which facts were checked, and the scoring seeds that it trained on.
    """

    method: Method
    scores: np.ndarray
    untrained: float = np.nan
    entry: Entry | None = None

    @property
    def declared(self) -> list[str]:
        """The fields of `method` that the user stated, and that could not be checked."""
        return list(self.entry.declared(self.method)) if self.entry else []

    @property
    def finished(self) -> np.ndarray:
        """(seeds,) whether all runs finished that episode."""
        return np.isfinite(self.scores).all(axis=0)


class TaskResult:
    """One table of the benchmark.

    Attributes:
        task: The environment id.
        seeds: The episodes, rising.
        rows: By label: the user's policies and the references, and "bound" if the task has one.
        own: The labels of the user's rows. One that a reference has too ends in " (yours)".
        references: All that is stored of the references, their commands included.
        comparison: The user's episodes with all their metrics; None if no policy was given.
        methods: The method of each row of `comparison`.
        rounding: The largest difference between a replayed reference episode and its stored score.
        entries: The `Entry` of each row of `comparison`.
    """

    def __init__(
        self,
        references: References,
        seeds: list[int],
        comparison: Comparison | None = None,
        methods: Mapping[str, Method] | None = None,
        rounding: float = 0.0,
        entries: Mapping[str, Entry] | None = None,
    ) -> None:
        self.task, self.references, self.seeds = references.task, references, seeds
        self.comparison, self.methods, self.rounding = comparison, dict(methods or {}), rounding
        self.entries = dict(entries or {})
        places = [SEEDS.index(seed) for seed in seeds]
        self.rows: dict[str, Row] = {}
        for label, row in references.rows.items():
            untrained = np.nan if row.untrained is None else float(row.untrained[:, places].mean())
            self.rows[label] = Row(row.method, row.scores[:, places], untrained)
        if references.bound is not None:
            self.rows[BOUND] = Row(Method(), references.bound[None, places])
        self._paired: dict[tuple[str, str], Paired] = {}  # the text, the Markdown and the CSV all ask
        self.own: list[str] = []
        for label, row_of_own in self._own_rows().items():
            self.own.append(unused_label(label + YOURS, self.rows) if label in self.rows else label)
            self.rows[self.own[-1]] = row_of_own

    def _own_rows(self) -> dict[str, Row]:
        if (c := self.comparison) is None:
            return {}
        played = {(episode["policy"], episode["seed"]): episode["score"] for episode in c.episodes}
        rows = {}
        for label in c.policies:
            entry = self.entries.get(label, Entry())
            runs = [run for run in c.runs(label) if run not in entry.repeats]
            scores = np.array([[played.get((run, seed), np.nan) for seed in self.seeds] for run in runs])
            untrained = float(np.mean([entry.untrained.get(seed, np.nan) for seed in self.seeds]))
            rows[label] = Row(self.methods.get(label, Method()), scores, untrained, entry)
        return rows

    @cached_property
    def scores(self) -> dict[str, Estimate]:
        """Each row's mean with its 95% interval, from the highest down. A group's covers its training seeds too."""
        found = {label: stats.mean_of_runs(row.scores[:, row.finished]) for label, row in self.rows.items()}
        return dict(sorted(found.items(), key=lambda item: -np.nan_to_num(item[1].value, nan=-np.inf)))

    def paired(self, label: str, other: str) -> Paired:
        """One row less another, seed by seed, on the seeds that both finished.

        Raises:
            InputError: A label is unknown.
        """
        for name in (label, other):
            check_choice("row", name, tuple(self.rows))
        if (label, other) not in self._paired:
            first, second = self.rows[label], self.rows[other]
            both = first.finished & second.finished
            self._paired[label, other] = stats.paired_runs(first.scores[:, both], second.scores[:, both])
        return self._paired[label, other]
