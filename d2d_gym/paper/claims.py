"""Every result that the paper states as a number or as an ordering, beside ours."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from d2d_gym.evaluation.report.stats import Estimate, Replicates, estimate
from d2d_gym.paper import cases
from d2d_gym.paper.cases import CALB, CEEA, CORE, ECORE, ILP, LOOSE, NAMES, NONE, TIGHT
from d2d_gym.paper.measure import Case
from d2d_gym.paper.study import Study

# The paper's results. Its cluster table has the count at 30 and 60 users, then the size at 30 and 60.
CLUSTER_TABLE = {
    ILP: (5.38, 11.45, 2.37, 2.67),
    TIGHT: (1.44, 3.27, 2.29, 2.88),
    LOOSE: (2.68, 5.21, 2.35, 2.85),
    CORE: (5.45, 11.39, 2.42, 2.69),
    ECORE: (5.71, 11.64, 2.43, 2.75),
    CALB: (5.71, 15.27, 2.43, 2.75),
    CEEA: (3.38, 7.62, 2.50, 2.98),
}
SE_DL, SE_GAIN_PERCENT = {NONE: 1.26, ILP: 1.95, TIGHT: 1.27, LOOSE: 1.36}, 54.0
THROUGHPUT_GAIN_PERCENT = {CORE: 36.6, ECORE: 47.2, CALB: 59.5}
P99_PERCENT = {ECORE: 240.0, CALB: 260.0, CEEA: 20.0}


class Number(NamedTuple):
    """A number that the paper states, beside ours."""

    quantity: str
    paper: float
    ours: Estimate
    fitted: bool  # whether the defaults were chosen to match it

    @property
    def error(self) -> float:
        """The absolute difference from the paper's value, as a share of that value."""
        return abs(self.ours.value / self.paper - 1)


class Ordering(NamedTuple):
    """A claim of the paper that one quantity is smaller than another."""

    claim: str
    smaller: float  # our value of the side that the paper says is smaller
    larger: float
    difference: Estimate

    @property
    def verdict(self) -> str:
        """Whether it "holds", "fails" or is "undecided", by the paired 95% interval."""
        if self.difference.low > 0:
            return "holds"
        return "fails" if self.difference.high < 0 else "undecided"


def table_row(study: Study, case: Case) -> Iterator[tuple[str, int, float, Replicates]]:
    """The four cells of a row of the cluster table: what, users, the paper's value and ours."""
    stated = iter(CLUSTER_TABLE[case])
    for what, read in (("clusters", study.clusters), ("cluster size", study.cluster_size)):
        for n in cases.TABLE_USERS:
            yield what, n, next(stated), read(case.at(n))


def numbers(study: Study) -> list[Number]:
    """Every stated number, those of the cluster table first."""
    found = []

    def add(case: Case, what: str, n: int, paper: float, ours: Replicates) -> None:
        fitted = n != 30 or (case, what) == (ECORE, "clusters")
        found.append(Number(f"{NAMES[case]}: {what} at {n} users", paper, estimate(ours), fitted))

    for case in cases.TABLE:
        for cell in table_row(study, case):
            add(case, *cell)
    for case, paper in SE_DL.items():
        add(case, "downlink spectral efficiency (bit/s/Hz)", 60, paper, study.se_dl(case))
    gain = study.se_dl(ILP) / study.se_dl(NONE) - 1
    add(ILP, "downlink spectral efficiency gain (%)", 60, SE_GAIN_PERCENT, 100 * gain)
    for case, paper in THROUGHPUT_GAIN_PERCENT.items():
        add(case, "throughput gain (%)", 140, paper, 100 * study.throughput_gain(case.at(140)))
    for case, paper in P99_PERCENT.items():
        add(case, "99th percentile of overconsumption (%)", 60, paper, 100 * study.p99(case))
    return found


def median_error(found: list[Number]) -> float:
    """The median relative error. A quantity that could not be measured counts as a miss."""
    return float(np.median(np.nan_to_num([number.error for number in found], nan=np.inf)))


def ceea_within_budget(study: Study) -> float:
    """The share of users whom CEEa keeps under 20% overconsumption."""
    return float((study.samples[CEEA]["overconsumption"] < 0.2).mean())


def calb_change(study: Study, n_d_min: float, n_u_min: float, n_users: int) -> Replicates:
    """CaLB's throughput relative to that with the paper's thresholds, less 1."""
    changed, usual = cases.calb_with(n_d_min, n_u_min, n_users), cases.calb_with(0.2, 0.1, n_users)
    return study.throughput(changed) / study.throughput(usual) - 1


def _distance_to_ecore(study: Study, case: Case) -> Replicates:
    """The area between two CDFs of energy efficiency, in Mbit/J, as a mean over drops."""
    own, ecore = (np.sort(study.samples[c]["bits_per_j"]) for c in (case, ECORE))
    return study.over_drops(np.abs(own - ecore).mean(axis=1)) / 1e6


def orderings(study: Study) -> list[Ordering]:
    """Every ordering that the paper states. They are at 60 users, unless the claim says otherwise."""
    found = []

    def less(claim: str, smaller: Replicates, larger: Replicates) -> None:
        found.append(Ordering(claim, float(smaller[0]), float(larger[0]), estimate(larger - smaller)))

    def rising(what: str, read: Callable[[Case], Replicates], *chains: tuple[Case, ...]) -> None:
        for a, b in (pair for chain in chains for pair in pairwise(chain)):
            less(f"{what}: {NAMES[a]} < {NAMES[b]}", read(a), read(b))

    def change(read: Callable[[Case], Replicates], old: Case, new: Case) -> Replicates:
        with np.errstate(divide="ignore", invalid="ignore"):  # without any cluster
            return np.abs(read(new) / read(old) - 1)

    limited, heuristics = (TIGHT, LOOSE, ILP), (CORE, ECORE, CALB)
    rising("downlink spectral efficiency", study.se_dl, (NONE, *limited), heuristics, (CEEA, ECORE))
    rising("total spectral efficiency", study.se_total, (NONE, *limited), (CEEA, CALB, ECORE))
    for band, read in (("downlink", study.se_dl), ("total", study.se_total)):
        less(f"{band} spectral efficiency: 95% of ILP < eCORE", 0.95 * read(ILP), read(ECORE))

    rising("clusters", study.clusters, limited, heuristics, (CEEA, ECORE))
    for old, new in ((ILP, TIGHT), (ECORE, CALB)):
        size, count = change(study.cluster_size, old, new), change(study.clusters, old, new)
        less(f"relative change from {NAMES[old]} to {NAMES[new]}: cluster size < clusters", size, count)

    chains = ((NONE, *heuristics), (CORE, CEEA, ECORE), *((NONE, cs, CEEA) for cs in cases.CS))
    rising("throughput at 140 users (Mbit/s)", lambda case: study.throughput(case.at(140)) / 1e6, *chains)
    for n in cases.SENSITIVITY_USERS:
        most = np.abs([calb_change(study, d, u, n) for d in cases.N_D_MIN for u in cases.N_U_MIN]).max(axis=0)
        claim = f"CaLB's thresholds at {n} users: change in throughput (%) < 2"
        less(claim, 100 * most, np.full_like(most, 2))

    rising("99th percentile of overconsumption (%)", lambda case: 100 * study.p99(case), (CEEA, ECORE, CALB))
    rising(
        "energy efficiency of all phones (Mbit/J)",
        lambda case: study.energy_efficiency(case) / 1e6,
        *((case, NONE) for case in (ECORE, CALB, CEEA)),
    )
    rising(
        "10th percentile of energy efficiency (Mbit/J)",
        lambda case: study.percentile(case, "bits_per_j", 10) / 1e6,
        (CALB, ECORE, CEEA),
    )
    rising(
        "distance from eCORE's CDF of energy efficiency (Mbit/J)",
        lambda case: _distance_to_ecore(study, case),
        tuple(reversed(cases.CEEA_BY_W.values())),
    )
    return found
