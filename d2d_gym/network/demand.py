"""PRB demand with and without clusters, and what an overloaded cell serves."""

import numpy as np

from d2d_gym.jit import formula, int64, loop
from d2d_gym.network import rows as R
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger


@formula
def route_prbs(user: np.ndarray, i: int, j: int, phi: float) -> tuple[float, float]:
    """Downlink and uplink PRBs that user i's traffic takes through j, the terms of eqs. (4) and (5).

    With j = i and phi = 0 these are the terms of eqs. (2) and (3).
    """
    dl_bps, ul_bps = user[R.RATE_DL, i], user[R.RATE_UL, i]
    return dl_bps * user[R.PHI_DL, j], ul_bps * user[R.PHI_UL, j] + (dl_bps + ul_bps) * phi


@formula
def clustering_gain(user: np.ndarray, i: int, j: int, phi: float) -> float:
    """G_ij of Lemma 2: the PRBs saved when i joins j."""
    direct_dl, direct_ul = route_prbs(user, i, i, 0.0)
    dl, ul = route_prbs(user, i, j, phi)
    return (direct_dl - dl) + (direct_ul - ul)


@formula
def route_load(user: np.ndarray, i: int, j: int, phi: float) -> tuple[float, float, float]:
    """What user i's traffic adds to the load rows of j's cell. D2D PRBs count against that cell's uplink."""
    dl, ul = route_prbs(user, i, j, phi)
    return dl, ul, user[R.RATE_DL, i] * user[R.COVERED_DL, j]


@formula
def served_share(prbs: float, dl: float, ul: float) -> float:
    """An overloaded cell scales all its users by one factor, set by the tighter band."""
    return prbs / larger(prbs, larger(dl, ul))


@loop
def load_cells(user: np.ndarray, head: np.ndarray, phi: np.ndarray, load: np.ndarray) -> None:
    """Eqs. (4) and (5) per cell. `phi` is each user's link to its head, 0 for the others."""
    for row in range(R.LOAD_ROWS):
        for k in range(load.shape[1]):
            load[row, k] = 0.0
    for i in range(len(head)):
        k = int64(user[R.SERVING, head[i]])
        if k >= 0:
            dl, ul, covered_bps = route_load(user, i, head[i], phi[i])
            load[R.LOAD_DL, k] += dl
            load[R.LOAD_UL, k] += ul
            load[R.LOAD_COVERED_DL, k] += covered_bps


@loop
def throughput_dl_bps(prbs: np.ndarray, load: np.ndarray) -> float:
    """The downlink traffic that all cells serve under this load."""
    total = 0.0
    for k in range(len(prbs)):
        total += load[R.LOAD_COVERED_DL, k] * served_share(prbs[k], load[R.LOAD_DL, k], load[R.LOAD_UL, k])
    return total


@formula
def _change_in_cell(
    prbs: np.ndarray, load: np.ndarray, k: int, dl: float, ul: float, covered_bps: float
) -> float:
    old_dl, old_ul, old_bps = load[R.LOAD_DL, k], load[R.LOAD_UL, k], load[R.LOAD_COVERED_DL, k]
    after = (old_bps + covered_bps) * served_share(prbs[k], old_dl + dl, old_ul + ul)
    return after - old_bps * served_share(prbs[k], old_dl, old_ul)


@loop
def throughput_owed_to(
    user: np.ndarray, prbs: np.ndarray, load: np.ndarray, i: int, j: int, phi: float
) -> float:
    """The downlink bit/s that the network would lose if member i left head j and went direct."""
    own, via = route_load(user, i, i, 0.0), route_load(user, i, j, phi)
    k, q = int64(user[R.SERVING, i]), int64(user[R.SERVING, j])
    if k == q:
        return -_change_in_cell(prbs, load, k, own[0] - via[0], own[1] - via[1], own[2] - via[2])
    leaving = _change_in_cell(prbs, load, q, -via[0], -via[1], -via[2])
    return -leaving - _change_in_cell(prbs, load, k, own[0], own[1], own[2])


@loop
def serve_direct(user: np.ndarray, cell: np.ndarray) -> None:
    """The PRBs used and the traffic served without clusters, from the cells' loads."""
    share = cell[R.DIRECT_USED_UL]  # until the last loop
    for k in range(cell.shape[1]):
        share[k] = served_share(cell[R.PRBS, k], cell[R.DIRECT_DL, k], cell[R.DIRECT_UL, k])
    for i in range(user.shape[1]):
        of_cell = share[int64(user[R.SERVING, i])]
        for way in range(2):
            user[R.DIRECT_SERVED_DL + way, i] = (
                of_cell * user[R.RATE_DL + way, i] * user[R.COVERED_DL + way, i]
            )
    for k in range(cell.shape[1]):
        for band in range(2):
            cell[R.DIRECT_USED_DL + band, k] = share[k] * cell[R.DIRECT_DL + band, k]


@formula
def service_loss(user: np.ndarray, i: int, served_dl_bps: float, served_ul_bps: float) -> float:
    """The share of its traffic that user i is served less than without clusters, in the worse of its directions."""
    lost_dl = (user[R.DIRECT_SERVED_DL, i] - served_dl_bps) / larger(user[R.RATE_DL, i], 1e-300)
    lost_ul = (user[R.DIRECT_SERVED_UL, i] - served_ul_bps) / larger(user[R.RATE_UL, i], 1e-300)
    return larger(larger(lost_dl, lost_ul), 0.0)


@loop
def service_charge(p: Params, user: np.ndarray) -> float:
    """The reward that one unit of `service_loss` costs. The term is a mean over the users who have traffic."""
    active = 0.0
    for i in range(user.shape[1]):
        active += user[R.RATE_DL, i] + user[R.RATE_UL, i] > 0
    return p.service_weight / larger(active, 1.0)
