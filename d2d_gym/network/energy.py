"""Expected power in each role: eqs. (15) to (17), with θ from the paper's Appendix A.

Every traffic flow adds a *draw* of three terms, in watts: time connected in the downlink band, time connected in
the uplink band (both as θ·(P_C − P_I)), and radiated power. Draws add up; `power_w` turns their sum into a power.
"""

import numpy as np

from d2d_gym.jit import formula, loop
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.rows import Users

Draw = tuple[float, float, float]


@formula
def power_w(p: Params, draw: Draw) -> float:
    """Eqs. (15) and (16). A full-duplex phone works both bands at once. θ is not capped at 1."""
    dl_w, ul_w, radiated_w = draw
    return p.idle_w + (dl_w + ul_w if p.half_duplex else larger(dl_w, ul_w)) + radiated_w


@formula
def add(a: Draw, b: Draw) -> Draw:
    """The draw of two flows together."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@formula
def cellular_draw(p: Params, users: Users, i: int, j: int) -> Draw:
    """What direct user j draws to carry user i's traffic over its own cellular link; i = j for its own traffic."""
    ul_prbs = users.rate_ul_bps[i] * users.phi_ul[j]
    dl_prbs = users.rate_dl_bps[i] * users.phi_dl[j]
    return p.dl_prb_w * dl_prbs, p.ul_prb_w * ul_prbs, users.ul_power_w[j] * ul_prbs


@formula
def head_draw(p: Params, users: Users, i: int, j: int) -> Draw:
    """The same once j is a head, which has PRB limits of its own."""
    ul_prbs = users.rate_ul_bps[i] * users.phi_ul[j]
    dl_prbs = users.rate_dl_bps[i] * users.phi_dl[j]
    return p.head_dl_prb_w * dl_prbs, p.head_ul_prb_w * ul_prbs, users.ul_power_w[j] * ul_prbs


@formula
def d2d_draw(p: Params, users: Users, i: int, sent_bps: float, phi: float) -> Draw:
    """What one end of member i's link draws. Both directions share the uplink band, so their times add up."""
    connected_w = p.to_member_prb_w * users.rate_dl_bps[i] + p.to_head_prb_w * users.rate_ul_bps[i]
    return 0.0, connected_w * phi, p.d2d_w * sent_bps * phi


@formula
def relay_draw(p: Params, users: Users, i: int, j: int, phi: float) -> Draw:
    """What member i adds to the draw of its head j."""
    return add(head_draw(p, users, i, j), d2d_draw(p, users, i, users.rate_dl_bps[i], phi))


@formula
def member_power_w(p: Params, users: Users, i: int, phi: float) -> float:
    """The whole power of user i as a member."""
    return power_w(p, d2d_draw(p, users, i, users.rate_ul_bps[i], phi))


@formula
def allowance_j(p: Params, users: Users, i: int) -> float:
    """The energy that user i could still spend without exceeding its budget so far."""
    return (1 + p.energy_budget) * users.direct_energy_j[i] - users.energy_j[i]


@loop
def price_direct(p: Params, users: Users) -> None:
    """The power of each user without clustering, P̃^N."""
    for i in range(len(users.present)):
        users.direct_power_w[i] = users.present[i] * power_w(p, cellular_draw(p, users, i, i))


@loop
def cluster_power(
    p: Params, users: Users, head: np.ndarray, phi: np.ndarray, draws: np.ndarray, watts: np.ndarray
) -> None:
    """Each user's power under a valid clustering; `phi` is its link to its head. `draws`, (3, N), gets each head's."""
    n = len(head)
    for j in range(n):
        draws[0, j], draws[1, j], draws[2, j] = head_draw(p, users, j, j)
        watts[j] = users.direct_power_w[j]
    for i in range(n):
        j = head[i]
        if j != i:
            draw = add((draws[0, j], draws[1, j], draws[2, j]), relay_draw(p, users, i, j, phi[i]))
            draws[0, j], draws[1, j], draws[2, j] = draw
            watts[i], watts[j] = member_power_w(p, users, i, phi[i]), power_w(p, draw)


@formula
def energy_after_j(p: Params, energy_j: float, watts: float) -> float:
    """An energy so far, after one more step at this power."""
    return energy_j + watts * p.step_s
