"""Each user's share of the network's gains. A member gets what its link is estimated to bring.

What the estimates leave unexplained is split equally among the present users, so the shares add up to the reward.
"""

from d2d_gym.env.reward import Terms, UserOutcome, direct_prbs, total
from d2d_gym.jit import formula, loop
from d2d_gym.network import demand
from d2d_gym.network.interference import measured
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger, smaller
from d2d_gym.network.result import Result
from d2d_gym.network.rows import Cells, UserHistory, Users, was_link
from d2d_gym.network.state import RadioState

# Harm and relief are first-order slopes, which beside an idle cell or a link near outage can be hundreds of times too
# large. In a user's share, each levels off at this part of the network's PRBs, about the most that one link changes.
_LARGEST_EFFECT = 0.4
_LARGEST_SHARE = 0.9  # of the PRBs, for a member's whole estimate; this leaves room for its part of the rest


@loop
def share_gains(
    p: Params,
    users: Users,
    cells: Cells,
    past: UserHistory,
    result: Result,
    terms: Terms,
    per_user: UserOutcome,
) -> None:
    """A member gets the PRBs that it saves, less its signalling, and the throughput that would be lost without it."""
    head, phi = result.head, result.links.phi_mean
    direct = direct_prbs(cells)
    per_prb = p.saving_weight / direct if direct > 0 else 0.0
    for i in range(len(head)):
        if head[i] != i:
            signalling = 0.0 if was_link(past, i, head[i]) else p.setup_prbs
            per_user.saving_share[i] = per_prb * (
                demand.clustering_gain(users, i, head[i], phi[i]) - signalling
            )
            per_user.reward_share[i] += per_user.saving_share[i]
    direct_bps = total(users.direct_served_dl_bps) if p.throughput_weight else 0.0
    if direct_bps == 0:
        return
    rest = terms.throughput
    for i in range(len(head)):
        if head[i] != i:
            owed_bps = demand.throughput_owed_to(users, cells.prbs, result.load, i, head[i], phi[i])
            own = p.throughput_weight / direct_bps * owed_bps
            per_user.reward_share[i] += own
            rest -= own
    present = total(users.present)
    for i in range(len(head)):
        per_user.reward_share[i] += users.present[i] * rest / present


@formula
def _levelled(value: float, most: float) -> float:
    return value * most / (abs(value) + most)


@loop
def credit_side_effects(
    p: Params,
    users: Users,
    cells: Cells,
    radio: RadioState,
    result: Result,
    terms: Terms,
    per_user: UserOutcome,
) -> None:
    """Under load coupling, add each link's estimated effect on other cells to its member's share of the saving."""
    direct = direct_prbs(cells)
    if direct == 0:
        return
    most = _LARGEST_EFFECT * direct
    limit = _LARGEST_SHARE * p.saving_weight
    links, saving_share = result.links, per_user.saving_share
    members = 0
    for i in range(len(result.head)):
        j = result.head[i]
        if j != i:
            harm = measured.harm_prbs(
                users, cells, radio, i, j, links.head_radiated_w[i], links.member_radiated_w[i]
            )
            relief = measured.relief_prbs(p, users, cells, radio, i, j)
            own = p.saving_weight / direct * (_levelled(relief, most) - _levelled(harm, most))
            own = smaller(larger(own, -limit - saving_share[i]), limit - saving_share[i])
            saving_share[i] += own
            per_user.reward_share[i] += own
            members += 1
    rest = (terms.saving - total(saving_share)) / total(users.present)
    for i in range(len(result.head) if members else 0):
        saving_share[i] += users.present[i] * rest
        per_user.reward_share[i] += users.present[i] * rest
