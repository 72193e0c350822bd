"""PRB demand with and without clusters, and what an overloaded cell serves."""

import numpy as np

from d2d_gym.jit import formula, int64, kernel, loop
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.result import UserResult
from d2d_gym.network.rows import Cells, Load, Users


@formula
def _prbs(dl_bps: float, ul_bps: float, phi_dl: float, phi_ul: float, phi_d2d: float) -> tuple[float, float]:
    return dl_bps * phi_dl, ul_bps * phi_ul + (dl_bps + ul_bps) * phi_d2d


@formula
def route_prbs(users: Users, i: int, j: int, phi: float) -> tuple[float, float]:
    """Downlink and uplink PRBs that user i's traffic takes through j, the terms of eqs. (4) and (5).

    With j = i and phi = 0 these are the terms of eqs. (2) and (3).
    """
    return _prbs(users.rate_dl_bps[i], users.rate_ul_bps[i], users.phi_dl[j], users.phi_ul[j], phi)


@formula
def clustering_gain(users: Users, i: int, j: int, phi: float) -> float:
    """G_ij of Lemma 2: the PRBs saved when i joins j."""
    direct_dl, direct_ul = route_prbs(users, i, i, 0.0)
    dl, ul = route_prbs(users, i, j, phi)
    return (direct_dl - dl) + (direct_ul - ul)


@formula
def route_load(users: Users, i: int, j: int, phi: float) -> tuple[float, float, float]:
    """What user i's traffic adds to the `Load` of j's cell."""
    dl, ul = route_prbs(users, i, j, phi)
    return dl, ul, users.rate_dl_bps[i] * users.covered_dl[j]


@formula
def served_share(prbs: float, dl: float, ul: float) -> float:
    """An overloaded cell scales all its users by one factor, set by the tighter band."""
    return prbs / larger(prbs, larger(dl, ul))


@loop
def load_cells(users: Users, head: np.ndarray, phi: np.ndarray, load: Load) -> None:
    """Eqs. (4) and (5) per cell. `phi` is each user's link to its head, 0 for the others."""
    add_up_load(users, users, head, phi, load)


@formula
def add_up_load(
    users: Users, costs: Users | UserResult, head: np.ndarray, phi: np.ndarray, load: Load
) -> None:
    """The same with the cellular links of `costs`."""
    for k in range(len(load.dl_prbs)):
        load.dl_prbs[k] = load.ul_prbs[k] = load.covered_dl_bps[k] = 0.0
    for i in range(len(head)):
        j = head[i]
        k = int64(users.serving[j])
        if k >= 0:
            dl, ul = _prbs(
                users.rate_dl_bps[i], users.rate_ul_bps[i], costs.phi_dl[j], costs.phi_ul[j], phi[i]
            )
            load.dl_prbs[k] += dl
            load.ul_prbs[k] += ul
            load.covered_dl_bps[k] += users.rate_dl_bps[i] * costs.covered_dl[j]


@loop
def throughput_dl_bps(prbs: np.ndarray, load: Load) -> float:
    """The downlink traffic that all cells serve under this load."""
    total = 0.0
    for k in range(len(prbs)):
        total += load.covered_dl_bps[k] * served_share(prbs[k], load.dl_prbs[k], load.ul_prbs[k])
    return total


@formula
def _change_in_cell(prbs: np.ndarray, load: Load, k: int, dl: float, ul: float, covered_bps: float) -> float:
    old_dl, old_ul, old_bps = load.dl_prbs[k], load.ul_prbs[k], load.covered_dl_bps[k]
    after = (old_bps + covered_bps) * served_share(prbs[k], old_dl + dl, old_ul + ul)
    return after - old_bps * served_share(prbs[k], old_dl, old_ul)


@loop
def throughput_owed_to(users: Users, prbs: np.ndarray, load: Load, i: int, j: int, phi: float) -> float:
    """The downlink bit/s that the network would lose if member i left head j and went direct."""
    own, via = route_load(users, i, i, 0.0), route_load(users, i, j, phi)
    k, q = int64(users.serving[i]), int64(users.serving[j])
    if k == q:
        return -_change_in_cell(prbs, load, k, own[0] - via[0], own[1] - via[1], own[2] - via[2])
    leaving = _change_in_cell(prbs, load, q, -via[0], -via[1], -via[2])
    return -leaving - _change_in_cell(prbs, load, k, own[0], own[1], own[2])


@formula
def serve(
    users: Users, cells: Cells, head: np.ndarray, load: Load, used: np.ndarray, served_bps: np.ndarray
) -> None:
    """Fill the PRBs used, (2, C), and the traffic served, (2, N), given the cells' load."""
    for k in range(len(cells.prbs)):
        share = served_share(cells.prbs[k], load.dl_prbs[k], load.ul_prbs[k])
        used[0, k], used[1, k] = share * load.dl_prbs[k], share * load.ul_prbs[k]
    for i in range(len(head)):
        j = head[i]
        k = int64(users.serving[j])
        share = served_share(cells.prbs[k], load.dl_prbs[k], load.ul_prbs[k])
        served_bps[0, i] = share * users.rate_dl_bps[i] * users.covered_dl[j]
        served_bps[1, i] = share * users.rate_ul_bps[i] * users.covered_ul[j]


@kernel
def serve_direct(users: Users, cells: Cells) -> None:
    """The PRBs used and the traffic served without clusters, from the cells' loads."""
    everyone = np.arange(len(users.present))
    serve(users, cells, everyone, Load(cells.direct_load), cells.direct_used, users.direct_served_bps)


@formula
def service_loss(users: Users, i: int, served_dl_bps: float, served_ul_bps: float) -> float:
    """The share of its traffic that user i is served less than without clusters, in the worse of its directions."""
    lost_dl = (users.direct_served_dl_bps[i] - served_dl_bps) / larger(users.rate_dl_bps[i], 1e-300)
    lost_ul = (users.direct_served_ul_bps[i] - served_ul_bps) / larger(users.rate_ul_bps[i], 1e-300)
    return larger(larger(lost_dl, lost_ul), 0.0)


@loop
def service_charge(p: Params, users: Users) -> float:
    """The reward that one unit of `service_loss` costs. The term is a mean over the users who have traffic."""
    active = 0.0
    for i in range(len(users.present)):
        active += users.rate_dl_bps[i] + users.rate_ul_bps[i] > 0
    return p.service_weight / larger(active, 1.0)
