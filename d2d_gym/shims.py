"""Functions of 0.1.0 and 0.2.0 whose successors take other arguments or do other work. `moved.py` leads here.

Each computes what its release did, on the bare arrays that a program of that release builds. Nothing in the package
imports this module.
"""

from typing import Any, NamedTuple

import numpy as np

from d2d_gym.env import accounts, observe, outcome, transition
from d2d_gym.env.parts import by_distance, by_gains
from d2d_gym.jit import int64, kernel, loop, of_network
from d2d_gym.network import demand, rows
from d2d_gym.network.interference import fixed_point, measured, sidelink
from d2d_gym.network.params import BASIC, PARAMS, Model, Params
from d2d_gym.network.radio import shadowing, tr36843
from d2d_gym.network.result import empty_links
from d2d_gym.network.snapshot import history_in
from d2d_gym.network.state import Gains, History, RadioState, Reports, Truth

# These two modules still answer to the numbers by which those releases named their rows.
O: Any = outcome  # noqa: E741
R: Any = rows

advance, advance_coupled = transition.advance_of(by_distance), transition.advance_of(by_gains)
air_of = surroundings_of = of_network
WAVES, WALL_DB = shadowing.SHADOW_WAVES, tr36843.WALL_LOSS_DB


class State(NamedTuple):
    """The arrays of a batch, as the pickles of formats 1 and 2 hold them."""

    clock: np.ndarray
    sites: np.ndarray
    paths: np.ndarray
    offered: np.ndarray
    user: np.ndarray
    cell: np.ndarray
    candidates: np.ndarray


class Air(RadioState):
    """`RadioState` from bare arrays."""

    def __new__(cls, site_gain: Any, d2d_gain: Any, activity: Any, busy: Any, heard: Any, harm: Any) -> Any:
        """Today's state, with these arrays."""
        return RadioState(
            site_gain, d2d_gain, rows.PhoneActivity(activity), rows.SiteReports(busy), heard, harm
        )


def _apply(parts: Any, model: Model, t: int, truth: Truth, radio: Any, out: Any, b: int) -> None:
    p, users, cells = model.params[0], truth.users, truth.cells
    history, done = History(*history_in(users, cells), None), of_network(out, b)
    result = parts.new_result(model, len(users.present), len(cells.prbs), True)
    result.head[:] = done.head
    transition.step_of(parts)[0](model, t, truth, history, result, done, True)
    accounts.commit(p, t, truth, result, done.users, history)
    accounts.copy_state(truth, history, Reports(users, cells, done.head, None))
    if p.by_load:
        measured.note_activity(result.activity, users, radio)
        measured.measure(p, users, cells, radio)


def apply(
    p: Params, tables: np.ndarray, t: int, user: np.ndarray, cell: np.ndarray, out: Any, b: int
) -> None:
    """0.2.0: play step t on the requests in `out.head[b]`, and book it in `user` and `cell`."""
    truth = Truth(rows.Users(user), rows.Cells(cell), None)
    _apply(by_distance, Model(np.array([p], PARAMS), tables), t, truth, None, out, b)


def apply_coupled(
    p: Params, t: int, user: np.ndarray, cell: np.ndarray, air: RadioState, out: Any, b: int
) -> None:
    """0.2.0: `apply` for a scenario that `needs_gains`."""
    truth = Truth(
        rows.Users(user), rows.Cells(cell), Gains(air.site_gain, air.d2d_gain, air.site_activity.tier)
    )
    _apply(by_gains, Model(np.array([p], PARAMS), np.zeros((3, 0))), t, truth, air, out, b)


@loop
def note_loads(cell: np.ndarray, load: np.ndarray) -> None:
    """0.2.0: keep these loads, and those without clusters, as the last step's."""
    for k in range(cell.shape[1]):
        for band in range(2):
            cell[R.LAST_DL + band, k] = load[band, k]
            cell[R.LAST_DIRECT_DL + band, k] = cell[R.DIRECT_DL + band, k]
        cell[R.LAST_SIGNALLING, k] = 0.0


@loop
def book(p: Params, watts: np.ndarray, user: np.ndarray) -> None:
    """0.2.0: add one step at these powers to each user's energy, and one without clustering to Ẽ."""
    for i in range(user.shape[1]):
        user[R.ENERGY, i] += watts[i] * p.step_s
        user[R.DIRECT_ENERGY, i] += user[R.DIRECT_POWER, i] * p.step_s


@loop
def remember_phi(user: np.ndarray) -> None:
    """0.2.0: park the downlink's φ in the row of its trend."""
    for i in range(user.shape[1]):
        user[R.PHI_DL_TREND, i] = user[R.PHI_DL, i] * user[R.COVERED_DL, i]


@loop
def note_trend(user: np.ndarray) -> None:
    """0.2.0: the relative change of the downlink's φ since `remember_phi`."""
    for i in range(user.shape[1]):
        before = user[R.PHI_DL_TREND, i]
        user[R.PHI_DL_TREND, i] = user[R.PHI_DL, i] / before - 1 if before > 0 else 0.0


@loop
def observe_cells(cell: Any, out: np.ndarray) -> None:
    """The basic columns of the cells."""
    observe.observe_loads(int64(BASIC), cell, out)


@kernel
def price_members(
    p: Params, user: Any, cell: Any, air: RadioState, head: np.ndarray, link: np.ndarray
) -> None:
    """0.2.0: fill `link` with each member's measured costs."""
    members = np.flatnonzero(head != np.arange(len(head)))
    priced = empty_links(len(members))
    sidelink.price_pairs(p, user, cell, air, members, head[members], priced)
    link[:] = 0.0
    for e in range(len(members)):
        for row in range(5):  # all but the outages
            link[row, members[e]] = priced.array[row, e]


@loop
def reward_throughput(
    p: Params,
    user: Any,
    prbs: np.ndarray,
    load: Any,
    head: np.ndarray,
    phi: np.ndarray,
    totals: np.ndarray,
    each: np.ndarray,
) -> None:
    """0.1.0: weigh the throughput gain that `totals` holds, and split it among the users."""
    if p.throughput_weight == 0 or totals[O.DIRECT_THROUGHPUT] == 0:
        return
    per_bps = p.throughput_weight / totals[O.DIRECT_THROUGHPUT]
    rest = totals[O.REWARD_THROUGHPUT] = per_bps * (totals[O.THROUGHPUT_DL] - totals[O.DIRECT_THROUGHPUT])
    present = 0.0
    for i in range(len(head)):
        present += user.present[i]
        if head[i] != i:
            own = per_bps * demand.throughput_owed_to(user, prbs, load, i, head[i], phi[i])
            each[O.SHARE, i] += own
            rest -= own
    for i in range(len(head)):
        each[O.SHARE, i] += user.present[i] * rest / present


@loop
def reward_saving(
    p: Params, user: np.ndarray, head: np.ndarray, phi: np.ndarray, totals: np.ndarray, each: np.ndarray
) -> None:
    """0.1.0: weigh the saving that `totals` holds. Each member's share is its own gain."""
    totals[O.REWARD_SAVING] = p.saving_weight * totals[O.SAVING]
    per_prb = p.saving_weight / totals[O.PRB_DIRECT] if totals[O.PRB_DIRECT] > 0 else 0.0
    for i in range(len(head)):
        j, gain = head[i], 0.0
        if j != i:
            for way in range(2):
                gain += user[R.RATE_DL + way, i] * (
                    user[R.PHI_DL + way, i] - user[R.PHI_DL + way, j] - phi[i]
                )
        each[O.SHARE, i] = each[O.SAVING_SHARE, i] = per_prb * gain


@loop
def reward_energy(p: Params, t: int, user: np.ndarray, totals: np.ndarray, each: np.ndarray) -> None:
    """0.1.0: book step t's energy in `user`, and charge Φ_t − Φ_{t−1}, each user its own part."""
    seen = 0
    for i in range(user.shape[1]):
        user[R.ENERGY, i] += each[O.POWER, i] * p.step_s
        user[R.DIRECT_ENERGY, i] += user[R.DIRECT_POWER, i] * p.step_s
        seen += user[R.DIRECT_ENERGY, i] > 0
    per_user = t / max(seen, 1)
    for i in range(user.shape[1]):
        w = user[R.ENERGY, i] / user[R.DIRECT_ENERGY, i] - 1 if user[R.DIRECT_ENERGY, i] > 0 else 0.0
        potential = per_user * max(0.0, w - p.energy_budget)
        charge = p.energy_weight * (potential - user[R.POTENTIAL, i])
        user[R.POTENTIAL, i], each[O.OVERCONSUMPTION, i] = potential, w
        each[O.SHARE, i] -= charge
        totals[O.REWARD_ENERGY] -= charge


@loop
def reward_roles(
    p: Params,
    user: np.ndarray,
    head: np.ndarray,
    role: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
    each: np.ndarray,
) -> None:
    """0.1.0: note each user's role in `user`, and charge the present users whose role changed. `role` is scratch."""
    present = 0.0
    for i in range(len(head)):
        role[i] = R.DIRECT if head[i] == i else R.MEMBER
        present += user[R.PRESENT, i]
    for i in range(len(head)):
        if head[i] != i:
            role[head[i]] = R.HEAD
    charge = p.role_change_weight / max(present, 1.0)
    clusters = members = changes = 0
    for i in range(len(head)):
        changed = (role[i] != user[R.ROLE, i]) & (user[R.PRESENT, i] > 0)
        clusters, members = clusters + (role[i] == R.HEAD), members + (role[i] == R.MEMBER)
        changes += changed
        each[O.SHARE, i] -= changed * charge
        user[R.ROLE, i] = role[i]
    counts[O.CLUSTERS], counts[O.MEMBERS], counts[O.ROLE_CHANGES] = clusters, members, changes
    totals[O.REWARD_ROLES] -= changes * charge


@loop
def drop_outages(link: Any, totals: np.ndarray, each: np.ndarray) -> None:
    """0.2.0: take the traffic of each D2D link in outage off what was served."""
    for way in range(2):
        for i in range(each.shape[1]):
            if link.lost[way, i]:
                totals[O.THROUGHPUT_DL + way] -= each[O.SERVED_DL + way, i]
                each[O.SERVED_DL + way, i] = 0.0


@loop
def spare_power(p: Params, user: np.ndarray, head: np.ndarray, link: Any, watts: np.ndarray) -> None:
    """0.2.0: take what power control saves off `watts`, which assume the full D2D power."""
    for i in range(len(head)):
        if head[i] != i:
            full_w = p.d2d_w * link.phi_mean[i]
            watts[head[i]] -= full_w * user[R.RATE_DL, i] - link.head_radiated_w[i]
            watts[i] -= full_w * user[R.RATE_UL, i] - link.member_radiated_w[i]


@loop
def relief_prbs(user: np.ndarray, cell: np.ndarray, air: RadioState, i: int, j: int) -> float:
    """0.2.0: the PRBs that other cells save when i's traffic takes j's cellular links in place of its own."""
    relief = 0.0
    for u, sign in ((np.int64(i), 1.0), (np.int64(j), -1.0)):
        k = int(user[R.SERVING, u])
        down = user[R.PHI_DL, u] * air.site_activity.dl_spill[k]
        up = user[R.PHI_UL, u] * user[R.UL_POWER, u] * air.harm[k, u] / cell[R.PRBS, k]
        relief += sign * (user[R.RATE_DL, i] * down + user[R.RATE_UL, i] * up)
    return relief


class Band(fixed_point.Band):
    """0.2.0: a band did not hold its number of flows."""

    def __new__(cls, ends: Any, flow: Any, gain: np.ndarray, emission: np.ndarray) -> Any:
        """Today's band, with these arrays."""
        ends, flow = fixed_point.Ends(ends[:]), fixed_point.FlowRadio(flow[:])
        return fixed_point.Band(len(flow.phi), ends, flow, gain, emission)
