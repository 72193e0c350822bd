"""`Results`: the episodes of a run and their statistics."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.evaluation import stats
from d2d_gym.evaluation.episode import METRICS, Episode, Failure
from d2d_gym.evaluation.specs import BOUND
from d2d_gym.evaluation.stats import Estimate, Paired
from d2d_gym.fields import check_choice
from d2d_gym.scenario import Scenario


class Results:
    """`labels` ends with "bound" if the bound was computed; `policies` never has it."""

    def __init__(
        self,
        scenario: Scenario,
        labels: list[str],
        seeds: list[int],
        reference: str,
        episodes: Iterable[Episode],
        failures: Iterable[Failure] = (),
        out: Path | None = None,
    ) -> None:
        self.scenario, self.labels, self.seeds = scenario, labels, seeds
        self.reference, self.out = reference, out
        self.policies = [label for label in labels if label != BOUND]
        self.failures = sorted(failures, key=lambda failure: (labels.index(failure.policy), failure.seed))
        self._episodes: dict[str, dict[int, Episode]] = {label: {} for label in labels}
        for episode in sorted(episodes, key=lambda episode: episode.seed):
            self._episodes[episode.policy][episode.seed] = episode

    @property
    def episodes(self) -> list[dict[str, Any]]:
        """The rows of episodes.csv, ready for `pandas.DataFrame`."""
        return [
            {"policy": label, "seed": seed, **episode.metrics}
            for label, episodes in self._episodes.items()
            for seed, episode in episodes.items()
        ]

    def values(self, label: str, metric: str = "score") -> np.ndarray:
        """A metric on each seed that the policy finished, by rising seed. No clusters means no `cluster_size`."""
        return np.array(list(self._by_seed(label, metric).values()))

    def overconsumption(self, label: str) -> np.ndarray:
        """The final overconsumption of every user of every seed."""
        return np.array([w for episode in self._of(label).values() for w in episode.overconsumption])

    @cached_property
    def summary(self) -> dict[str, dict[str, Estimate]]:
        """`summary[label][metric]`: each metric's mean, and `overconsumption_p99_pooled` and `share_of_bound`."""
        return {label: self._summarise(label) for label in self.labels}

    def paired(self, label: str, reference: str | None = None, metric: str = "score") -> Paired:
        """`label` minus `reference`, seed by seed."""
        return stats.paired(*self._common(label, reference or self.reference, metric))

    def _of(self, label: str) -> dict[int, Episode]:
        check_choice("policy", label, tuple(self.labels))
        return self._episodes[label]

    def _by_seed(self, label: str, metric: str) -> dict[int, float]:
        check_choice("metric", metric, METRICS)
        found = {seed: e.metrics[metric] for seed, e in self._of(label).items() if metric in e.metrics}
        return {seed: value for seed, value in found.items() if value or metric != "cluster_size"}

    def _common(self, label: str, other: str, metric: str) -> tuple[np.ndarray, np.ndarray]:
        ours, theirs = self._by_seed(label, metric), self._by_seed(other, metric)
        seeds = [seed for seed in ours if seed in theirs]
        return np.array([ours[seed] for seed in seeds]), np.array([theirs[seed] for seed in seeds])

    def _summarise(self, label: str) -> dict[str, Estimate]:
        summary = {metric: stats.mean(self.values(label, metric)) for metric in METRICS}
        users = [episode.overconsumption for episode in self._of(label).values()]
        summary["overconsumption_p99_pooled"] = stats.pooled_percentile(users, 99)
        bounded = BOUND in self.labels
        summary["share_of_bound"] = (
            stats.ratio(*self._common(label, BOUND, "score")) if bounded else Estimate()
        )
        return summary
