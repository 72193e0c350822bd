"""The terms of the reward, and each user's share of them. They read the state, and write to the outcome alone."""

import numpy as np

from d2d_gym.env import outcome as O
from d2d_gym.jit import formula, loop
from d2d_gym.network import demand
from d2d_gym.network import rows as R
from d2d_gym.network.interference import measured, sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger, smaller
from d2d_gym.network.state import Air

# Harm and relief are first-order slopes, which beside an idle cell or a link near outage can be hundreds of times too
# large. In a user's share, each levels off at this part of the network's PRBs, about the most that one link changes.
_LARGEST_EFFECT = 0.4
_LARGEST_SHARE = 0.9  # of the PRBs, for a member's whole estimate; this leaves room for its part of the rest


@loop
def reward_saving(
    p: Params,
    user: np.ndarray,
    head: np.ndarray,
    phi: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
    each: np.ndarray,
) -> None:
    """1 − Ñ / N, with the signalling for new links in Ñ. Each member's share is its own gain, less its signalling."""
    direct = totals[O.PRB_DIRECT]
    per_prb = p.saving_weight / direct if direct > 0 else 0.0
    for i in range(len(head)):
        if head[i] != i:
            new = user[R.LAST_HEAD, i] != head[i] + 1
            counts[O.NEW_LINKS] += new
            gain = demand.clustering_gain(user, i, head[i], phi[i]) - new * p.setup_prbs
            each[O.SHARE, i] = each[O.SAVING_SHARE, i] = per_prb * gain
    totals[O.SIGNALLING] = counts[O.NEW_LINKS] * p.setup_prbs
    if direct > 0:
        totals[O.SAVING] = 1 - (totals[O.PRB_DL] + totals[O.PRB_UL] + totals[O.SIGNALLING]) / direct
    totals[O.REWARD_SAVING] = p.saving_weight * totals[O.SAVING]


@formula
def _levelled(value: float, most: float) -> float:
    return value * most / (abs(value) + most)


@loop
def credit_side_effects(
    p: Params,
    user: np.ndarray,
    cell: np.ndarray,
    air: Air,
    head: np.ndarray,
    link: np.ndarray,
    totals: np.ndarray,
    each: np.ndarray,
) -> None:
    """Under load coupling, add each link's estimated effect on other cells to its member's share.

    What the estimates leave unexplained is split equally among the present users.
    """
    if totals[O.PRB_DIRECT] == 0:
        return
    per_prb, rest, present = p.saving_weight / totals[O.PRB_DIRECT], totals[O.REWARD_SAVING], 0.0
    most, limit = _LARGEST_EFFECT * totals[O.PRB_DIRECT], _LARGEST_SHARE * p.saving_weight
    for i in range(len(head)):
        if head[i] != i:
            harm = measured.harm_prbs(
                user, cell, air, i, head[i], link[sidelink.HEAD_W, i], link[sidelink.MEMBER_W, i]
            )
            relief = measured.relief_prbs(p, user, cell, air, i, head[i])
            own = per_prb * (_levelled(relief, most) - _levelled(harm, most))
            own = smaller(larger(own, -limit - each[O.SAVING_SHARE, i]), limit - each[O.SAVING_SHARE, i])
            each[O.SAVING_SHARE, i] += own
            each[O.SHARE, i] += own
        rest, present = rest - each[O.SAVING_SHARE, i], present + user[R.PRESENT, i]
    for i in range(len(head)):
        each[O.SAVING_SHARE, i] += user[R.PRESENT, i] * rest / present
        each[O.SHARE, i] += user[R.PRESENT, i] * rest / present


@loop
def reward_energy(
    p: Params, t: int, user: np.ndarray, totals: np.ndarray, each: np.ndarray, potential: np.ndarray
) -> None:
    """Charge Φ_t − Φ_{t−1}, each user its own part, once step t's energy is booked. `potential` gets Φ_t's parts.

    Φ_t = t · cost, and the cost is the mean of max(0, w_i − budget) over the users who have been present so far.
    """
    seen = 0.0
    for i in range(user.shape[1]):
        seen += user[R.DIRECT_ENERGY, i] > 0
    per_user = 1 / larger(seen, 1.0)
    for i in range(user.shape[1]):
        w = user[R.ENERGY, i] / user[R.DIRECT_ENERGY, i] - 1 if user[R.DIRECT_ENERGY, i] > 0 else 0.0
        cost = per_user * larger(w - p.energy_budget, 0.0)
        charge = p.energy_weight * (t * cost - user[R.POTENTIAL, i])
        potential[i], each[O.OVERCONSUMPTION, i], each[O.COST_SHARE, i] = t * cost, w, cost
        each[O.SHARE, i] -= charge
        totals[O.REWARD_ENERGY] -= charge
        totals[O.COST] += cost


@loop
def reward_throughput(
    p: Params,
    user: np.ndarray,
    prbs: np.ndarray,
    load: np.ndarray,
    head: np.ndarray,
    phi: np.ndarray,
    totals: np.ndarray,
    each: np.ndarray,
) -> None:
    """The downlink throughput gain. A member's share is what would be lost without its link.

    What that leaves unexplained is split equally among the present users.
    """
    if p.throughput_weight == 0 or totals[O.DIRECT_THROUGHPUT] == 0:
        return
    per_bps = p.throughput_weight / totals[O.DIRECT_THROUGHPUT]
    rest = totals[O.REWARD_THROUGHPUT] = per_bps * (totals[O.THROUGHPUT_DL] - totals[O.DIRECT_THROUGHPUT])
    present = 0.0
    for i in range(len(head)):
        present += user[R.PRESENT, i]
        if head[i] != i:
            own = per_bps * demand.throughput_owed_to(user, prbs, load, i, head[i], phi[i])
            each[O.SHARE, i] += own
            rest -= own
    for i in range(len(head)):
        each[O.SHARE, i] += user[R.PRESENT, i] * rest / present


@loop
def reward_service(p: Params, user: np.ndarray, totals: np.ndarray, each: np.ndarray) -> None:
    """Charge each user's `service_loss`. Serving more earns nothing here, since it already shows as fewer PRBs."""
    if p.service_weight == 0:
        return
    per_loss = demand.service_charge(p, user)
    for i in range(user.shape[1]):
        charge = per_loss * demand.service_loss(user, i, each[O.SERVED_DL, i], each[O.SERVED_UL, i])
        each[O.SHARE, i] -= charge
        totals[O.REWARD_SERVICE] -= charge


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
    """Count the roles, and charge the present users whose role changed."""
    present = 0.0
    for i in range(len(head)):
        present += user[R.PRESENT, i]
    charge = p.role_change_weight / larger(present, 1.0)
    clusters = members = changes = 0
    for i in range(len(head)):
        changed = (role[i] != user[R.ROLE, i]) & (user[R.PRESENT, i] > 0)
        clusters, members = clusters + (role[i] == R.HEAD), members + (role[i] == R.MEMBER)
        changes += changed
        each[O.SHARE, i] -= changed * charge
    counts[O.CLUSTERS], counts[O.MEMBERS], counts[O.ROLE_CHANGES] = clusters, members, changes
    totals[O.REWARD_ROLES] -= changes * charge
