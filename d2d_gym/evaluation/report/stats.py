"""The project's one bootstrap, and the intervals that come from it.

Seeds are resampled, since users and steps of one episode are not independent. The resamples depend on the number
of seeds alone, so the same results give the same intervals, and arithmetic on replicates gives paired ones.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

RESAMPLES = 10_000
POOLED_RESAMPLES = 1_000  # a pooled percentile costs more for each resample
TIE = 1e-12  # a smaller difference is rounding
_BATCH_CELLS = 2**21  # resamples are handled in batches of about this many numbers, to bound the memory
_LEAST_DIVISOR = 1e-6  # an upper bound below this is 0 plus a margin for rounding, so it gives no ratio

Replicates = np.ndarray  # (1 + resamples,): a statistic on all seeds, and then on each resample of them


class Estimate(NamedTuple):
    """A value and its 95% interval. The interval is NaN with fewer than two seeds, the value with none."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan


class Paired(NamedTuple):
    """A policy against a reference, on the seeds that both finished.

    Attributes:
        difference: The mean of the policy's value less the reference's.
        win_rate: The share of seeds on which the policy's value is higher.
        tie_rate: The share of seeds on which the two are equal.
        differences: (seeds,) the difference on each seed.
    """

    difference: Estimate
    win_rate: float
    tie_rate: float
    differences: np.ndarray

    @classmethod
    def of(cls, differences: np.ndarray, difference: Estimate) -> "Paired":
        """Add the wins and ties to the differences and their mean."""
        if not len(differences):
            return cls(difference, math.nan, math.nan, differences)
        wins, ties = (differences > TIE).mean(), (np.abs(differences) <= TIE).mean()
        return cls(difference, float(wins), float(ties), differences)


def bootstrap(
    statistic: Callable[[np.ndarray], np.ndarray], n: int, resamples: int = RESAMPLES, cells: int = 0
) -> np.ndarray:
    """Replicates of statistics over n seeds.

    Args:
        statistic: From (rows, n) counts of how often each seed was drawn, to (rows, k) values.
        n: The number of seeds.
        resamples: How often to draw n of them.
        cells: The numbers that `statistic` holds for each row, if more than n.

    Returns:
        (k, 1 + resamples). With one seed, all but the first column is NaN.
    """
    import scipy.stats  # slow to import, and workers never need it

    def of_draws(drawn: np.ndarray, axis: int) -> np.ndarray:
        slots = drawn + n * np.arange(len(drawn))[:, None]
        counts = np.bincount(slots.ravel(), minlength=drawn.size).reshape(drawn.shape)
        return statistic(counts).T.astype(float)

    observed = statistic(np.ones((1, n), np.int64)).T
    if n < 2:
        return np.hstack([observed, np.full((len(observed), resamples), np.nan)])
    result = scipy.stats.bootstrap(
        (np.arange(n),),
        of_draws,
        n_resamples=resamples,
        batch=max(1, _BATCH_CELLS // max(n, cells)),
        vectorized=True,
        method="percentile",
        random_state=np.random.default_rng(0),
    )
    return np.hstack([observed, result.bootstrap_distribution])


def estimate(replicates: Replicates) -> Estimate:
    """The value and its 95% percentile interval."""
    if not np.isfinite(replicates).all():
        return Estimate(float(replicates[0]))
    return Estimate(float(replicates[0]), *np.percentile(replicates[1:], [2.5, 97.5]).tolist())


def mean_replicates(samples: Sequence[np.ndarray]) -> list[Replicates]:
    """Replicates of the mean of each (seeds,) sample. Samples of one length share one pass over the resamples."""
    found = [np.full(1 + RESAMPLES, np.nan)] * len(samples)
    for n in {len(sample) for sample in samples} - {0}:
        chosen = [k for k, sample in enumerate(samples) if len(sample) == n]
        columns = np.stack([samples[k] for k in chosen], axis=1).astype(float)
        sums = bootstrap(lambda counts: counts.astype(float) @ columns, n)  # noqa: B023 (called at once)
        for k, replicates in zip(chosen, sums / n, strict=True):
            replicates[0], found[k] = samples[k].mean(), replicates
    return found


def ratio_replicates(above: Replicates, below: Replicates) -> Replicates:
    """Replicates of the ratio of two means over the same seeds; NaN unless the divisor is positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return above / below if below[0] > _LEAST_DIVISOR else np.full_like(above, np.nan)


def percentile_replicates(groups: Sequence[Sequence[float]], percent: float) -> Replicates:
    """Replicates of a percentile of all values, interpolated as NumPy does. Each group holds one seed's values."""
    sizes = np.array([len(group) for group in groups if len(group)])
    if not (n := len(sizes)):
        return np.full(1 + POOLED_RESAMPLES, np.nan)
    values = np.concatenate([group for group in groups if len(group)])
    order = values.argsort()[::-1]
    values, seed_of = values[order], np.repeat(np.arange(n), sizes)[order]
    usual = math.ceil(len(values) * (100 - percent) / 100) + 2  # how many of the largest values are needed

    def of_counts(counts: np.ndarray) -> np.ndarray:
        rank, part = np.divmod((counts @ sizes - 1) * (100 - percent) / 100, 1)  # from the top
        following, looked_at = rank + (part > 0), 2 * usual
        while ((reached := counts[:, seed_of[:looked_at]].cumsum(axis=1))[:, -1] <= following).any():
            looked_at *= 2
        upper, lower = (values[(reached <= at[:, None]).sum(axis=1)] for at in (rank, following))
        return (upper + part * (lower - upper))[:, None]

    return bootstrap(of_counts, n, POOLED_RESAMPLES, 4 * usual)[0]


def between_runs(run_values: Sequence[float], resamples: int = RESAMPLES, stream: int = 0) -> Replicates:
    """Replicates of the error that the choice of training seeds adds to the mean of these runs' values.

    The draws are Student's t times the runs' standard error. Resampling the runs would not do: with three of
    them, a 95% interval would hold the truth three times in four. Groups that are compared take two streams.
    """
    if (n := len(run_values)) < 2:
        return np.zeros(1 + resamples)
    draws = np.random.default_rng([1, stream]).standard_t(n - 1, resamples)
    return np.r_[0, draws * np.std(run_values, ddof=1) / math.sqrt(n)]


def with_both_groups(difference: Replicates, own: Sequence[float], other: Sequence[float]) -> Replicates:
    """Replicates of a difference over seeds, widened by the training seeds of both sides, given each run's mean."""
    return difference + between_runs(own) - between_runs(other, stream=1)


def mean(values: np.ndarray) -> Estimate:
    """The mean of (seeds,) values."""
    return estimate(*mean_replicates([values]))


def ratio(above: np.ndarray, below: np.ndarray) -> Estimate:
    """The ratio of two means over the same seeds; NaN unless the divisor is positive."""
    return estimate(ratio_replicates(*mean_replicates([above, below])))


def pooled_percentile(groups: Sequence[Sequence[float]], percent: float) -> Estimate:
    """A percentile of all seeds' values together."""
    return estimate(percentile_replicates(groups, percent))


def paired(values: np.ndarray, reference: np.ndarray) -> Paired:
    """(seeds,) values against those of a reference on the same seeds."""
    return Paired.of(values - reference, mean(values - reference))


def mean_of_runs(table: np.ndarray) -> Estimate:
    """The mean of (runs, seeds) values, with an interval over both."""
    if not table.size:
        return Estimate()
    return estimate(mean_replicates([table.mean(axis=0)])[0] + between_runs(table.mean(axis=1).tolist()))


def paired_runs(table: np.ndarray, reference: np.ndarray) -> Paired:
    """(runs, seeds) values against those of a reference on the same seeds, with an interval over both."""
    differences = table.mean(axis=0) - reference.mean(axis=0)
    replicates = mean_replicates([differences])[0]
    if table.size and not np.array_equal(table, reference):  # the same runs twice are no two samples of runs
        replicates = with_both_groups(
            replicates, table.mean(axis=1).tolist(), reference.mean(axis=1).tolist()
        )
    return Paired.of(differences, estimate(replicates))
