"""What a step reports: the arrays of a batch, and the `info` that shows them."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.env import reward
from d2d_gym.env.reward import Terms, UserOutcome, total
from d2d_gym.errors import InputWarning
from d2d_gym.jit import formula, loop
from d2d_gym.network.interference import fixed_point
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.result import Result
from d2d_gym.network.rows import HEAD, MEMBER, Load, copy_row, copy_rows
from d2d_gym.network.state import History, Truth


class Counts(NamedTuple):
    """The whole numbers in `info`."""

    rejected: int
    clusters: int
    members: int
    role_changes: int
    new_links: int


class Totals(NamedTuple):
    """The other numbers in `info` that are not terms of the reward."""

    prb_dl: float
    prb_ul: float
    prb_direct: float
    prb_saving: float
    throughput_dl_bps: float
    throughput_ul_bps: float
    direct_throughput_dl_bps: float
    prb_used_dl: float
    prb_used_ul: float
    prb_signalling: float
    fixed_point_error: float
    cost: float
    prb_used_direct: float
    direct_throughput_ul_bps: float


# The keys of `info`, in the order of the arrays that hold them.
COUNTS = Counts._fields
TOTALS = (*Totals._fields, *(f"reward_{name}" for name in Terms._fields))
PER_USER = tuple(UserOutcome.rows)
REWARD = len(TOTALS)  # its place in `Outcome.totals`
_AIR_TIME = PER_USER.index("air_time")  # the first row that only a scenario that `needs_gains` has
_FIRST_TERM, _ERROR = len(Totals._fields), TOTALS.index("fixed_point_error")
_UNSETTLED = (
    "the interference between cells did not settle in some step, so that step's PRBs and reward are uncertain: "
    'info["fixed_point_error"] says by how much they were still changing. Less traffic may help'
)


class Outcome(NamedTuple):
    """What a step did in each network."""

    head: np.ndarray  # (B, N)
    counts: np.ndarray  # (B, COUNTS)
    totals: np.ndarray  # (B, TOTALS + 1), the last being the reward
    per_user: np.ndarray  # (B, rows, N), the rows of `UserOutcome`
    load: np.ndarray  # (B, 3, C), the rows of `Load`

    @property
    def users(self) -> UserOutcome:
        """`per_user` by name."""
        return UserOutcome(self.per_user)

    def info(self, b: int) -> dict[str, Any]:
        """The `info` of one network."""
        head, counts, totals, each, load = self
        info: dict[str, Any] = dict(zip(TOTALS, totals[b].tolist()))  # noqa: B905 (all but the reward)
        info.update(zip(COUNTS, counts[b].tolist()))  # noqa: B905 (`strict` takes time)
        info.update(zip(PER_USER[: each.shape[1]], each[b]))  # noqa: B905
        info["head"] = head[b]
        info["cell_prb_dl"], info["cell_prb_ul"] = load[b, 0], load[b, 1]
        return info

    def infos(self) -> dict[str, Any]:
        """The same keys, each with a leading batch axis."""
        infos = {
            "head": self.head,
            "cell_prb_dl": Load(self.load).dl_prbs,
            "cell_prb_ul": Load(self.load).ul_prbs,
        }
        for names, values in ((TOTALS, self.totals), (COUNTS, self.counts), (PER_USER, self.per_user)):
            infos.update(zip(names, values.swapaxes(0, 1)))  # noqa: B905 (all but the reward)
        return infos

    def warn_if_unsettled(self) -> None:
        """Warn if the fixed point of the interference was not reached, with clusters or without."""
        if not self.totals[:, _ERROR].max() <= fixed_point.TOLERANCE:
            warnings.warn(_UNSETTLED, InputWarning, stacklevel=1)  # from one place, so that it is shown once


def empty_outcome(size: int, n_users: int, n_cells: int, with_gains: bool = True) -> Outcome:
    """The zeros that a step adds its results to."""
    return Outcome(
        np.empty((size, n_users), np.int64),
        np.zeros((size, len(COUNTS)), np.int64),
        np.zeros((size, len(TOTALS) + 1)),
        np.zeros((size, len(PER_USER) if with_gains else _AIR_TIME, n_users)),
        np.zeros((size, Load.n_rows, n_cells)),
    )


@formula
def put(out: np.ndarray, first: int, values: Any) -> None:
    """Write a tuple of numbers into an array, from `first` on."""
    for f in range(len(values)):
        out[first + f] = values[f]


@loop
def report(
    p: Params,
    truth: Truth,
    history: History,
    result: Result,
    rejected: int,
    error: float,
    terms: Terms,
    outcome: Outcome,
) -> None:
    """Fill the outcome of one network. `score` and `credit` have written the users' shares."""
    users, cells, past, now = truth.users, truth.cells, history.users, result.users
    per_user = UserOutcome(outcome.per_user)
    copy_row(result.head, outcome.head)
    copy_rows(result.load.array, outcome.load)
    copy_row(now.power_w, per_user.power_w)
    copy_row(now.served_dl_bps, per_user.served_dl_bps)
    copy_row(now.served_ul_bps, per_user.served_ul_bps)
    clusters = members = role_changes = 0
    for i in range(len(result.head)):
        clusters += now.role[i] == HEAD
        members += now.role[i] == MEMBER
        role_changes += reward.role_changed(users, past, now, i)
    counts = Counts(rejected, clusters, members, role_changes, reward.new_links(past, result.head))
    totals = Totals(
        prb_dl=total(result.load.dl_prbs),
        prb_ul=total(result.load.ul_prbs),
        prb_direct=reward.direct_prbs(cells),
        prb_saving=reward.prb_saving(p, cells, past, result.head, result.load),
        throughput_dl_bps=total(now.served_dl_bps),
        throughput_ul_bps=total(now.served_ul_bps),
        direct_throughput_dl_bps=total(users.direct_served_dl_bps),
        prb_used_dl=total(result.used[0]),
        prb_used_ul=total(result.used[1]),
        prb_signalling=counts.new_links * p.setup_prbs,
        fixed_point_error=larger(error, cells.direct_error[0]),
        cost=total(per_user.cost_share),
        prb_used_direct=total(cells.direct_used_dl) + total(cells.direct_used_ul),
        direct_throughput_ul_bps=total(users.direct_served_ul_bps),
    )
    put(outcome.counts, 0, counts)
    put(outcome.totals, 0, totals)
    put(outcome.totals, _FIRST_TERM, terms)
    outcome.totals[REWARD] = total(outcome.totals[_FIRST_TERM:REWARD])
