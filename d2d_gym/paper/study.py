"""Running cases on the same drops, and the quantities that the paper reads from them."""

from collections.abc import Sequence

import numpy as np

from d2d_gym.evaluation.report.stats import Replicates, bootstrap
from d2d_gym.paper.cases import NONE, stride_of
from d2d_gym.paper.measure import Case, Sample, measure
from d2d_gym.parallel.messages import Lost
from d2d_gym.parallel.pool import Pool
from d2d_gym.progress import notifier, progress_bar
from d2d_gym.scenario import Scenario

RESAMPLES = 1000  # fewer than in a comparison, since each resample keeps a weight for every drop
_DROPS_PER_TASK = 50


class Study:
    """What each case did on each drop, in `samples[case][key]`.

    Its methods give `Replicates`. All cases share the resamples, so arithmetic on those gives paired intervals.
    """

    def __init__(self, scenario: Scenario, seeds: range, samples: dict[Case, Sample]) -> None:
        self.scenario, self.seeds, self.samples = scenario, seeds, samples
        n = len(seeds)
        self._weights = bootstrap(lambda counts: counts / n, n, RESAMPLES).T  # (1 + RESAMPLES, drops)

    def over_drops(self, values: np.ndarray) -> Replicates:
        """The mean of (drops,) values."""
        return self._weights @ values

    def mean(self, case: Case, key: str) -> Replicates:
        """The mean of one key of a case's sample."""
        return self.over_drops(self.samples[case][key])

    def proven(self, case: Case) -> float | None:
        """The share of steps that a case's solver proved optimal; None if it has no solver."""
        return float(self.samples[case]["proven"].mean()) if "proven" in self.samples[case] else None

    def clusters(self, case: Case) -> Replicates:
        """Clusters per step."""
        return self.mean(case, "clusters")

    def cluster_size(self, case: Case) -> Replicates:
        """Users per cluster, the head included; NaN without any cluster."""
        with np.errstate(invalid="ignore"):
            return 1 + self.mean(case, "members") / self.clusters(case)

    def throughput(self, case: Case) -> Replicates:
        """Downlink bit/s served."""
        return self.mean(case, "throughput_dl_bps")

    def throughput_gain(self, case: Case) -> Replicates:
        """The throughput over that without clustering, less 1."""
        return self.throughput(case) / self.throughput(NONE.at(case.n_users)) - 1

    def se_dl(self, case: Case) -> Replicates:
        """Bit/s served per Hz in use."""
        return self.throughput(case) / (self.mean(case, "prb_used_dl") * self.scenario.prb_hz)

    def se_total(self, case: Case) -> Replicates:
        """The same over both bands, D2D links included."""
        prbs = self.mean(case, "prb_used_dl") + self.mean(case, "prb_used_ul")
        return (self.throughput(case) + self.mean(case, "throughput_ul_bps")) / (prbs * self.scenario.prb_hz)

    def energy_efficiency(self, case: Case) -> Replicates:
        """Bits per joule, for all phones together."""
        return self.mean(case, "offered_bps") / self.mean(case, "power_w")

    def percentile(self, case: Case, key: str, percent: float) -> Replicates:
        """A percentile over all users of all drops."""
        values = self.samples[case][key]
        order, n_users = values.argsort(axis=None), values.shape[1]
        drop, needed = order // n_users, n_users * percent / 100 - 1e-9
        return values.flat[order[[weights[drop].cumsum().searchsorted(needed) for weights in self._weights]]]

    def p99(self, case: Case) -> Replicates:
        """The 99th percentile of the users' overconsumption."""
        return self.percentile(case, "overconsumption", 99)


class _Job:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def run(self, case: Case, seeds: range) -> tuple[Case, range, Sample]:
        return case, seeds, measure(self.scenario, case, seeds, stride_of(case))


def run_study(
    scenario: Scenario,
    cases: Sequence[Case],
    seeds: range,
    workers: int | None = None,
    progress: bool = False,
) -> Study:
    """Measure each case on each seed, by default on all cores. The result does not depend on `workers`."""
    blocks = [seeds[first : first + _DROPS_PER_TASK] for first in range(0, len(seeds), _DROPS_PER_TASK)]
    tasks, done = [(case, block) for block in blocks for case in cases], {}
    pool = Pool(workers, tell=notifier(progress))
    with pool, progress_bar("reproduce", len(tasks), progress) as bar:
        for result in pool.run(_Job(scenario), tasks):
            if isinstance(result, Lost):
                raise ChildProcessError("a worker process died; --workers 1 runs without any")
            case, block, done[case, block] = result
            bar.update()
    samples = {
        case: {key: np.concatenate([done[case, b][key] for b in blocks]) for key in done[case, blocks[0]]}
        for case in cases
    }
    return Study(scenario, seeds, samples)
