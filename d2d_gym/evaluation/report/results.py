"""`Results`: the episodes of a comparison and their statistics."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.evaluation.episode import LATER_METRICS, Episode, Failure, metrics_of
from d2d_gym.evaluation.policies.labels import BOUND
from d2d_gym.evaluation.report import stats
from d2d_gym.evaluation.report.stats import Estimate, Paired
from d2d_gym.evaluation.task_names import task_name
from d2d_gym.fields import check_choice
from d2d_gym.pickles import Versioned
from d2d_gym.scenario import Scenario


class _Sample(NamedTuple):
    """A metric of one policy, or of one group, on some seeds."""

    by_seed: np.ndarray  # (seeds,) means over the runs
    by_run: list[float]  # means over the seeds


class About(NamedTuple):
    """What a reader must know of a comparison's task."""

    task: str  # the id, and what differs from it
    trained_on: dict[str, str]  # the same for each run folder or checkpoint, by label
    warnings: list[str]  # the input warnings that its episodes gave

    def add_warning(self, text: str) -> bool:
        """Add a warning unless one differs from it only in its numbers, and return whether it was added."""
        text = " ".join(text.split())
        *known, wording = (re.sub(r"\d[\d,.]*", "", warning) for warning in (*self.warnings, text))
        if wording not in known:
            self.warnings.append(text)
        return wording not in known


class Results(Versioned):
    """The episodes of a comparison, and their statistics. `Comparison` describes the attributes."""

    def __init__(
        self,
        scenario: Scenario,
        labels: list[str],
        seeds: list[int],
        reference: str,
        episodes: Iterable[Episode],
        failures: Iterable[Failure] = (),
        out: Path | None = None,
        groups: dict[str, list[str]] | None = None,
        about: About | None = None,
    ) -> None:
        self.about = about or About(task_name(scenario), {}, [])
        self.scenario, self.labels, self.seeds = scenario, labels, seeds
        self.reference, self.out, self.groups = reference, out, groups or {}
        self.policies = [label for label in labels if label != BOUND]
        played = [run for label in labels for run in self.runs(label)]
        self.failures = sorted(failures, key=lambda failure: (played.index(failure.policy), failure.seed))
        self._episodes: dict[str, dict[int, Episode]] = {label: {} for label in played}
        for episode in sorted(episodes, key=lambda episode: episode.seed):
            self._episodes[episode.policy][episode.seed] = episode
        self._known = tuple(dict.fromkeys([*labels, *played]))

    def _upgrade(self, from_format: int) -> None:
        """Start again from the episodes, which drops the statistics that the earlier release had cached."""
        episodes = [episode for by_seed in self._episodes.values() for episode in by_seed.values()]
        groups = vars(self).get("groups")  # 0.1.0 had none
        task = self.scenario, self.labels, self.seeds, self.reference
        self.__dict__ = vars(
            Results(*task, episodes, self.failures, self.out, groups, vars(self).get("about"))
        )

    def runs(self, label: str) -> list[str]:
        """The labels of a group's runs. Any other policy is its own only run."""
        return self.groups.get(label, [label])

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names of the metrics. File traffic adds its own."""
        return metrics_of(self.scenario.file_traffic)

    @property
    def episodes(self) -> list[dict[str, Any]]:
        """The rows of episodes.csv, ready for `pandas.DataFrame`. The rows of a group's runs name the `group`."""
        named = {run: {"group": group} for group, runs in self.groups.items() for run in runs}
        return [
            {"policy": label, "seed": seed, **episode.metrics, **named.get(label, {})}
            for label, episodes in self._episodes.items()
            for seed, episode in episodes.items()
        ]

    def values(self, label: str, metric: str = "score") -> np.ndarray:
        """A metric on each seed that the policy finished.

        Args:
            label: A policy, a group or one of its runs. A group gives the mean of its runs, on the seeds that
                all of them finished.
            metric: A column of episodes.csv. An episode without clusters has no `cluster_size`, and one that
                0.1.0 or 0.2.0 played has no `prb_saving_used`, `served_share` or `served_share_p5`.

        Returns:
            (seeds,) by rising seed, in the metric's unit.

        Raises:
            InputError: The label or the metric is unknown.
        """
        return self._sample(label, metric, self._seeds_with(label, metric)).by_seed

    def overconsumption(self, label: str) -> np.ndarray:
        """The final overconsumption of every user of every seed and run, flat; 0.2 stands for 20%."""
        return np.array([w for users in self._users(label, self._seeds_with(label, "score")) for w in users])

    def upt_bps(self, label: str) -> np.ndarray:
        """The perceived download throughput of every user of every seed and run, flat; empty without file traffic."""
        seeds, runs = self._seeds_with(label, "score"), self.runs(label)
        return np.array([bps for seed in seeds for run in runs for bps in self._episodes[run][seed].upt_bps])

    @cached_property
    def summary(self) -> dict[str, dict[str, Estimate]]:
        """`summary[label][metric]` for each policy, group and run, with NaN for what it lacks.

        Besides each metric's mean there are `overconsumption_p99_pooled` and `share_of_bound`.
        """
        samples = {
            (label, metric): self._sample(label, metric, self._seeds_with(label, metric))
            for label in self._known
            for metric in self.metrics
        }
        for label in self._known if BOUND in self.labels else ():
            samples[label, "above"], samples[label, "below"] = self._common(label, BOUND, "score")
        means = stats.mean_replicates([sample.by_seed for sample in samples.values()])
        found = {
            key: mean + stats.between_runs(samples[key].by_run)
            for key, mean in zip(samples, means, strict=True)
        }
        summary = {}
        for label in self._known:
            row = summary[label] = {metric: stats.estimate(found[label, metric]) for metric in self.metrics}
            row["overconsumption_p99_pooled"], row["share_of_bound"] = self._pooled_p99(label), Estimate()
            if BOUND in self.labels:
                share = stats.ratio_replicates(found[label, "above"], found[label, "below"])
                row["share_of_bound"] = stats.estimate(share)
        return summary

    def paired(self, label: str, reference: str | None = None, metric: str = "score") -> Paired:
        """`label` minus `reference`, seed by seed. A group's interval also covers its training seeds.

        Args:
            label: A policy, a group or one of its runs.
            reference: Another; by default the comparison's own.
            metric: A column of episodes.csv.

        Returns:
            The mean difference with its interval, the wins and ties, and the difference on each seed.

        Raises:
            InputError: A label or the metric is unknown.
        """
        if reference in (None, self.reference) and label in self._known and metric in self.metrics:
            return self._versus_reference[label, metric]
        return self._pair([(label, metric)], reference or self.reference)[0]

    @cached_property
    def _versus_reference(self) -> dict[tuple[str, str], Paired]:
        keys = [(label, metric) for label in self._known for metric in self.metrics]
        return dict(zip(keys, self._pair(keys, self.reference), strict=True))

    def _pair(self, keys: Sequence[tuple[str, str]], reference: str) -> list[Paired]:
        both = [self._common(label, reference, metric) for label, metric in keys]
        differences = [own.by_seed - other.by_seed for own, other in both]
        means, found = stats.mean_replicates(differences), []
        for (label, _), (own, other), values, mean in zip(keys, both, differences, means, strict=True):
            if label != reference:
                mean = stats.with_both_groups(mean, own.by_run, other.by_run)
            found.append(Paired.of(values, stats.estimate(mean)))
        return found

    def _seeds_with(self, label: str, metric: str) -> list[int]:
        """The seeds that all runs finished, and on which at least one has the metric.

        Whether a run has one of `LATER_METRICS` depends on when it was played, so all runs must have those.
        """
        check_choice("policy", label, self._known)
        check_choice("metric", metric, self.metrics)
        runs = [self._episodes[run] for run in self.runs(label)]
        finished = set(runs[0]).intersection(*runs[1:])
        enough = all if metric in LATER_METRICS else any
        return sorted(seed for seed in finished if enough(_has(run[seed], metric) for run in runs))

    def _sample(self, label: str, metric: str, seeds: list[int]) -> _Sample:
        if not seeds:
            return _Sample(np.empty(0), [])
        runs = [map(self._episodes[run].__getitem__, seeds) for run in self.runs(label)]
        table = np.array([[e.metrics[metric] if _has(e, metric) else np.nan for e in run] for run in runs])
        by_run = [float(np.nanmean(row)) for row in table if not np.isnan(row).all()]
        return _Sample(np.nanmean(table, axis=0), by_run)

    def _common(self, label: str, other: str, metric: str) -> tuple[_Sample, _Sample]:
        seeds = sorted(set(self._seeds_with(label, metric)).intersection(self._seeds_with(other, metric)))
        return self._sample(label, metric, seeds), self._sample(other, metric, seeds)

    def _users(self, label: str, seeds: list[int]) -> list[list[float]]:
        runs = [self._episodes[run] for run in self.runs(label)]
        return [[w for run in runs for w in run[seed].overconsumption] for seed in seeds]

    def _pooled_p99(self, label: str) -> Estimate:
        seeds = self._seeds_with(label, "score")
        replicates = stats.percentile_replicates(self._users(label, seeds), 99)
        runs = self.groups.get(label, []) if seeds else []
        by_run = [float(np.percentile(np.concatenate(self._users(run, seeds)), 99)) for run in runs]
        return stats.estimate(replicates + stats.between_runs(by_run, stats.POOLED_RESAMPLES))


def _has(episode: Episode, metric: str) -> bool:
    return metric in episode.metrics and (metric != "cluster_size" or episode.metrics[metric] > 0)
