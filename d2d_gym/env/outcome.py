"""What one action does: the clusters that form and what they serve, and the arrays and `info` that report it."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.errors import InputWarning
from d2d_gym.jit import formula, int64, loop
from d2d_gym.network import delivery, demand
from d2d_gym.network import rows as R
from d2d_gym.network.interference import fixed_point, sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import d2d_cost, distance_m2
from d2d_gym.network.state import Air

# The keys of `info`, in the order of the rows that hold them.
COUNTS = ("rejected", "clusters", "members", "role_changes", "new_links")
TOTALS = (
    "prb_dl",
    "prb_ul",
    "prb_direct",
    "prb_saving",
    "throughput_dl_bps",
    "throughput_ul_bps",
    "direct_throughput_dl_bps",
    "prb_used_dl",
    "prb_used_ul",
    "prb_signalling",
    "fixed_point_error",
    "cost",
    "prb_used_direct",
    "direct_throughput_ul_bps",
    "reward_saving",
    "reward_energy",
    "reward_throughput",
    "reward_role_changes",
    "reward_service",
)
PER_USER = (
    "overconsumption",
    "reward_share",
    "saving_share",
    "power_w",
    "served_dl_bps",
    "served_ul_bps",
    "cost_share",
    "air_time",  # This and the next are there only if the scenario `needs_gains`.
    "radiated_w",
)
REJECTED, CLUSTERS, MEMBERS, ROLE_CHANGES, NEW_LINKS = range(len(COUNTS))
PRB_DL, PRB_UL, PRB_DIRECT, SAVING, THROUGHPUT_DL, THROUGHPUT_UL, DIRECT_THROUGHPUT = range(7)
USED_DL, USED_UL, SIGNALLING, ERROR, COST, USED_DIRECT, DIRECT_THROUGHPUT_UL = range(7, 14)
REWARD_SAVING, REWARD_ENERGY, REWARD_THROUGHPUT, REWARD_ROLES, REWARD_SERVICE, REWARD = range(
    14, len(TOTALS) + 1
)
OVERCONSUMPTION, SHARE, SAVING_SHARE, POWER, SERVED_DL, SERVED_UL, COST_SHARE = range(7)
AIR_TIME, RADIATED = range(7, len(PER_USER))
_UNSETTLED = (
    "the interference between cells did not settle in some step, so that step's PRBs and reward are uncertain: "
    'info["fixed_point_error"] says by how much they were still changing. Less traffic may help'
)


class Outcome(NamedTuple):
    """What a step did in each network."""

    head: np.ndarray  # (B, N)
    counts: np.ndarray  # (B, COUNTS)
    totals: np.ndarray  # (B, TOTALS + 1), the last being the reward
    per_user: np.ndarray  # (B, PER_USER, N)
    load: np.ndarray  # (B, LOAD_ROWS, C)

    def info(self, b: int) -> dict[str, Any]:
        """The `info` of one network."""
        each, load = self.per_user[b], self.load[b]
        info: dict[str, Any] = dict(zip(TOTALS, self.totals[b].tolist()))  # noqa: B905 (all but the reward)
        info.update(zip(COUNTS, self.counts[b].tolist()))  # noqa: B905 (`strict` takes time)
        for row in range(len(each)):
            info[PER_USER[row]] = each[row]
        info["head"] = self.head[b]
        info["cell_prb_dl"], info["cell_prb_ul"] = load[R.LOAD_DL], load[R.LOAD_UL]
        return info

    def infos(self) -> dict[str, Any]:
        """The same keys, each with a leading batch axis."""
        infos = {
            "head": self.head,
            "cell_prb_dl": self.load[:, R.LOAD_DL],
            "cell_prb_ul": self.load[:, R.LOAD_UL],
        }
        for names, values in ((TOTALS, self.totals), (COUNTS, self.counts), (PER_USER, self.per_user)):
            infos.update(zip(names, values.swapaxes(0, 1)))  # noqa: B905 (all but the reward)
        return infos

    def warn_if_unsettled(self) -> None:
        """Warn if the fixed point of the interference was not reached, with clusters or without."""
        if not self.totals[:, ERROR].max() <= fixed_point.TOLERANCE:
            warnings.warn(_UNSETTLED, InputWarning, stacklevel=1)  # from one place, so that it is shown once


def empty_outcome(size: int, n_users: int, n_cells: int, with_gains: bool = True) -> Outcome:
    """The zeros that a step adds its results to."""
    return Outcome(
        np.empty((size, n_users), np.int64),
        np.zeros((size, len(COUNTS)), np.int64),
        np.zeros((size, len(TOTALS) + 1)),
        np.zeros((size, len(PER_USER) if with_gains else AIR_TIME, n_users)),
        np.zeros((size, R.LOAD_ROWS, n_cells)),
    )


@formula
def _asked(candidates: np.ndarray, action: np.ndarray, by_assignment: bool, i: int) -> int:
    return action[i] if by_assignment else (candidates[i, action[i] - 1] if action[i] else i)


@loop
def read_requests(
    p: Params, candidates: np.ndarray, action: np.ndarray, by_assignment: bool, head: np.ndarray
) -> None:
    """The head that each user asks for; -1 if that slot is empty or that user did not itself choose direct.

    Under `gaining_candidates` most slots are empty, and a user who chose one can still be a head.
    """
    for i in range(len(action)):
        j = _asked(candidates, action, by_assignment, i)
        free = j >= 0 and action[j] == (j if by_assignment else 0)
        if p.gaining and j >= 0 and not free:
            free = _asked(candidates, action, by_assignment, j) < 0
        head[i] = j if free else -1


@loop
def form_clusters(
    p: Params, tables: np.ndarray, user: np.ndarray, head: np.ndarray, spare: np.ndarray, phi: np.ndarray
) -> int:
    """Grant each request in `head` whose target is in range, and fill in its φ; return how many were rejected."""
    for i in range(len(head)):
        spare[i] = distance_m2(user, i, head[i]) if head[i] >= 0 else np.inf
    d2d_cost(p, tables, spare, phi)
    rejected = 0
    for i in range(len(head)):
        if head[i] == i or phi[i] == np.inf:
            rejected += head[i] != i
            head[i], phi[i] = i, 0.0
    return rejected


@loop
def form_linked(p: Params, user: np.ndarray, air: Air, head: np.ndarray) -> int:
    """`form_clusters` for a scenario that `needs_gains`. It leaves φ to the fixed point."""
    rejected = 0
    for i in range(len(head)):
        if head[i] != i and not (head[i] >= 0 and sidelink.linked(p, user, air, i, head[i])):
            head[i], rejected = i, rejected + 1
    return rejected


@loop
def serve(
    user: np.ndarray,
    cell: np.ndarray,
    head: np.ndarray,
    load: np.ndarray,
    totals: np.ndarray,
    each: np.ndarray,
) -> None:
    """The PRBs needed and used, and the traffic served, given the cells' load."""
    for k in range(cell.shape[1]):
        dl, ul = load[R.LOAD_DL, k], load[R.LOAD_UL, k]
        share = demand.served_share(cell[R.PRBS, k], dl, ul)
        totals[PRB_DL] += dl
        totals[PRB_UL] += ul
        totals[USED_DL] += share * dl
        totals[USED_UL] += share * ul
    for i in range(len(head)):
        j = head[i]
        k = int64(user[R.SERVING, j])
        share = demand.served_share(cell[R.PRBS, k], load[R.LOAD_DL, k], load[R.LOAD_UL, k])
        each[SERVED_DL, i] = share * user[R.RATE_DL, i] * user[R.COVERED_DL, j]
        each[SERVED_UL, i] = share * user[R.RATE_UL, i] * user[R.COVERED_UL, j]
        totals[THROUGHPUT_UL] += each[SERVED_UL, i]
    totals[THROUGHPUT_DL] = demand.throughput_dl_bps(cell[R.PRBS], load)
    totals[DIRECT_THROUGHPUT] = demand.throughput_dl_bps(cell[R.PRBS], cell[R.DIRECT_DL :])


@loop
def report(
    d: delivery.Delivery, user: np.ndarray, load: np.ndarray, totals: np.ndarray, each: np.ndarray
) -> None:
    """`serve` for a scenario that `needs_gains`, with each phone's power. It copies them from the delivery."""
    for k in range(load.shape[1]):
        for row in range(R.LOAD_ROWS):
            load[row, k] = d.load[row, k]
        for band in range(2):
            totals[PRB_DL + band] += d.load[band, k]
            totals[USED_DL + band] += d.used[band, k]
    for i in range(each.shape[1]):
        each[POWER, i] = d.phone[delivery.POWER_W, i]
        each[AIR_TIME, i], each[RADIATED, i] = d.phone[delivery.AIR_TIME, i], d.phone[delivery.RADIATED_W, i]
        for way in range(2):
            each[SERVED_DL + way, i] = d.phone[delivery.SERVED_DL + way, i]
            totals[THROUGHPUT_DL + way] += each[SERVED_DL + way, i]
        totals[DIRECT_THROUGHPUT] += user[R.DIRECT_SERVED_DL, i]


@loop
def report_direct(user: np.ndarray, cell: np.ndarray, totals: np.ndarray) -> None:
    """The PRBs and the uplink traffic without clusters."""
    direct_dl = direct_ul = used = served_bps = 0.0
    for k in range(cell.shape[1]):
        direct_dl, direct_ul = direct_dl + cell[R.DIRECT_DL, k], direct_ul + cell[R.DIRECT_UL, k]
        used += cell[R.DIRECT_USED_DL, k] + cell[R.DIRECT_USED_UL, k]
    for i in range(user.shape[1]):
        served_bps += user[R.DIRECT_SERVED_UL, i]
    totals[PRB_DIRECT], totals[USED_DIRECT] = direct_dl + direct_ul, used
    totals[DIRECT_THROUGHPUT_UL] = served_bps
