"""What an action does to one network, from the requests to the reward and the state that it leaves."""

import numpy as np

from d2d_gym.env import outcome as O
from d2d_gym.env import reward
from d2d_gym.jit import int64, kernel, loop
from d2d_gym.network import delivery, demand, energy
from d2d_gym.network import rows as R
from d2d_gym.network.interference import measured, sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.state import Air


@loop
def _find_roles(head: np.ndarray, role: np.ndarray) -> None:
    for i in range(len(head)):
        role[i] = R.DIRECT if head[i] == i else R.MEMBER
    for i in range(len(head)):
        if head[i] != i:
            role[head[i]] = R.HEAD


@loop
def note_loads(cell: np.ndarray, load: np.ndarray) -> None:
    """Keep these loads, and those without clusters, as the last step's."""
    for k in range(cell.shape[1]):
        for band in range(2):
            cell[R.LAST_DL + band, k] = load[band, k]
            cell[R.LAST_DIRECT_DL + band, k] = cell[R.DIRECT_DL + band, k]
        cell[R.LAST_COVERED_DL, k], cell[R.LAST_SIGNALLING, k] = load[R.LOAD_COVERED_DL, k], 0.0


@loop
def _close(
    p: Params,
    t: int,
    user: np.ndarray,
    cell: np.ndarray,
    phi: np.ndarray,
    work: np.ndarray,
    out: O.Outcome,
    b: int,
) -> None:
    """Book step t's energy, add up its reward, and remember its links, roles and loads."""
    head, counts, totals, each, load = out.head[b], out.counts[b], out.totals[b], out.per_user[b], out.load[b]
    role, potential = work[0], work[1]
    O.report_direct(user, cell, totals)
    energy.book(p, each[O.POWER], user)
    _find_roles(head, role)
    reward.reward_saving(p, user, head, phi, counts, totals, each)
    reward.reward_energy(p, t, user, totals, each, potential)
    reward.reward_throughput(p, user, cell[R.PRBS], load, head, phi, totals, each)
    reward.reward_service(p, user, totals, each)
    reward.reward_roles(p, user, head, role, counts, totals, each)
    for term in range(O.REWARD_SAVING, O.REWARD):
        totals[O.REWARD] += totals[term]
    note_loads(cell, load)
    for i in range(len(head)):
        noted = head[i] + 1 if head[i] != i else 0  # as the row LAST_HEAD holds it
        if p.setup_prbs > 0 and noted and noted != user[R.LAST_HEAD, i]:
            cell[R.LAST_SIGNALLING, int64(user[R.SERVING, head[i]])] += p.setup_prbs
        user[R.LAST_HEAD, i], user[R.ROLE, i], user[R.POTENTIAL, i] = noted, role[i], potential[i]


@loop
def _apply(
    p: Params,
    tables: np.ndarray,
    t: int,
    user: np.ndarray,
    cell: np.ndarray,
    work: np.ndarray,
    out: O.Outcome,
    b: int,
) -> None:
    head, each, load, phi = out.head[b], out.per_user[b], out.load[b], work[3]
    out.counts[b, O.REJECTED] = O.form_clusters(p, tables, user, head, work[0], phi)
    demand.load_cells(user, head, phi, load)
    energy.cluster_power(p, user, head, phi, work, each[O.POWER])
    O.serve(user, cell, head, load, out.totals[b], each)
    _close(p, t, user, cell, phi, work, out, b)


@kernel
def apply(
    p: Params, tables: np.ndarray, t: int, user: np.ndarray, cell: np.ndarray, out: O.Outcome, b: int
) -> None:
    """Play network b's step t on the requests in `out.head`, where a link's cost follows from its length alone."""
    _apply(p, tables, t, user, cell, np.empty((4, user.shape[1])), out, b)


@kernel
def apply_coupled(
    p: Params, t: int, user: np.ndarray, cell: np.ndarray, air: Air, out: O.Outcome, b: int, record: bool
) -> None:
    """`apply` for a scenario that `needs_gains`. Without `record`, `air` is only read, and shares lack side effects."""
    head, counts, totals, each, load = out.head[b], out.counts[b], out.totals[b], out.per_user[b], out.load[b]
    work, d = np.empty((3, len(head))), delivery.empty_delivery(len(head), cell.shape[1])
    counts[O.REJECTED], link = O.form_linked(p, user, air, head), d.link
    error = delivery.deliver(p, user, cell, air, head, d, record)
    totals[O.ERROR] = larger(error, cell[R.DIRECT_ERROR, 0])
    O.report(d, user, load, totals, each)
    if p.by_load and record:  # a member's share rests on what its own cellular links would now cost
        measured.measure(p, user, cell, air)
    _close(p, t, user, cell, link[sidelink.PHI], work, out, b)
    if p.by_load and record and counts[O.MEMBERS]:
        reward.credit_side_effects(p, user, cell, air, head, link, totals, each)
