"""What a network can measure: this step's channels under the activity of the last step.

It also estimates, to first order, what a transmission costs other cells. Under fixed interference the measured
costs are the true ones, and no link changes the cost of another.
"""

import numpy as np

from d2d_gym.jit import float32, formula, hot, int64, kernel, loop, reduction
from d2d_gym.network import links
from d2d_gym.network import rows as R
from d2d_gym.network import state as S
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import smaller


@reduction
def _from_outside(weights: np.ndarray, gain: np.ndarray, air: S.Air, k: int, tier: float) -> float:
    """Σ weight · gain over the phones that were active in the other cells of k's tier."""
    total, own, same = float32(0), float32(k), float32(tier)
    cells, tiers = air.activity[S.LINK_CELL], air.activity[S.LINK_TIER]
    for u in range(len(gain)):
        total += weights[u] * gain[u] * float32((cells[u] != own) & (tiers[u] == same))
    return total


@loop
def _add_scaled(scale: float, values: np.ndarray, out: np.ndarray) -> None:
    for u in range(len(out)):
        out[u] += scale * values[u]


@loop
def _sum_of_others(tiers: np.ndarray, own: np.ndarray, running: np.ndarray, out: np.ndarray) -> None:
    """For each cell, the sum of `own` over the other cells of its tier. Subtracting from a total would lose digits."""
    for backwards in range(2):
        running[:] = 0.0
        for place in range(len(own)):
            k = len(own) - 1 - place if backwards else place
            so_far, mine, result = running[int64(tiers[k])], own[k], out[k]
            for u in range(len(result)):
                result[u] = so_far[u] + (result[u] if backwards else float32(0))
                so_far[u] += mine[u]


@kernel
def _spread(cell: np.ndarray, air: S.Air) -> None:
    """Fill `air.heard` and `air.harm`."""
    own, running = np.empty(air.heard.shape, np.float32), np.empty((2, air.heard.shape[1]), np.float32)
    for row, out in ((S.EMISSION, air.heard), (S.D2D_SENSITIVITY, air.harm)):
        for k in range(len(own)):
            at_site = float32(air.busy[S.UL_SENSITIVITY, k] * (row == S.D2D_SENSITIVITY))
            mine, gain = own[k], air.site_gain[k]
            for u in range(len(mine)):
                mine[u] = at_site * gain[u]
        for u in range(len(air.d2d_gain)):
            if air.activity[row, u] > 0:
                _add_scaled(air.activity[row, u], air.d2d_gain[u], own[int64(air.activity[S.LINK_CELL, u])])
        _sum_of_others(cell[R.TIER], own, running, out)


@kernel
def measure(p: Params, user: np.ndarray, cell: np.ndarray, air: S.Air) -> None:
    """Under load coupling, set every user's SINRs and φ, and the measured rows of `air`."""
    n, width, site_tiers = user.shape[1], air.site_gain.shape[1], air.busy[S.TIER]
    work = np.zeros((3, width), np.float32)
    serving, tiers, heard = work[0], work[1], work[2]
    for i in range(n):
        if not user[R.PRESENT, i]:  # a phone that has left has no channel through which to be heard or harmed
            for row in (S.EMISSION, S.DL_SENSITIVITY, S.D2D_SENSITIVITY):
                air.activity[row, i] = 0.0
        serving[i], tiers[i] = user[R.SERVING, i], site_tiers[int64(user[R.SERVING, i])]
    for s in range(len(site_tiers)):
        gain, own, tier = air.site_gain[s], float32(s), float32(site_tiers[s])
        watts = float32(p.site_w[int64(tier)] * air.busy[S.DL_SHARE, s])
        for u in range(width):
            heard[u] += watts * gain[u] * float32((serving[u] != own) & (tiers[u] == tier))
    for k in range(cell.shape[1]):
        gain, tier = air.site_gain[k], cell[R.TIER, k]
        air.busy[S.UL_NOISE, k] = p.noise_ul_w + _from_outside(air.activity[S.EMISSION], gain, air, k, tier)
        # A cell that already uses its whole band cannot interfere more.
        per_prb = p.site_w[int64(tier)] / cell[R.PRBS, k] * (air.busy[S.DL_SHARE, k] < 1 - 1e-9)
        air.busy[S.DL_SPILL, k] = per_prb * _from_outside(air.activity[S.DL_SENSITIVITY], gain, air, k, tier)
    for i in range(n):
        if user[R.PRESENT, i]:
            user[R.SINR_DL, i] = p.site_w[int64(tiers[i])] * user[R.GAIN, i] / (p.noise_dl_w + heard[i])
            user[R.SINR_UL, i] = (
                user[R.UL_POWER, i] * user[R.GAIN, i] / air.busy[S.UL_NOISE, int64(serving[i])]
            )
    links.price_links(p, user)
    _spread(cell, air)


@formula
@hot
def from_others(
    by_cell: np.ndarray, row: int, air: S.Air, k: int, tier: float, u: int, peer: int, gain: float
) -> float:
    """`air.heard` or `air.harm` at phone u for a link of cell k.

    The link's other end, `peer`, is left out: once the link forms it uses cell k's PRBs, and no longer disturbs u.
    """
    counted = (air.activity[S.LINK_CELL, peer] != k) & (air.activity[S.LINK_TIER, peer] == tier)
    rest = by_cell[k, u] - counted * air.activity[row, peer] * gain
    return rest if rest > 0 else 0.0


@formula
def ul_spill(user: np.ndarray, cell: np.ndarray, air: S.Air, i: int) -> float:
    """The extra PRBs that other cells need for each PRB that present user i sends to its site."""
    k = int64(user[R.SERVING, i])
    return user[R.UL_POWER, i] * air.harm[k, i] / cell[R.PRBS, k]


@formula
@hot
def _moved_prbs(
    p: Params, user: np.ndarray, i: int, j: int, band: int, limit: float, head_limit: float
) -> tuple[float, float]:
    """The cellular PRBs of one band that i no longer takes when it joins j, and those that j takes more."""
    bps, phi = user[R.RATE_DL + band], user[R.PHI_DL + band]
    if not p.phone_limits:
        return bps[i] * phi[i], bps[i] * phi[j]
    added = smaller((bps[i] + bps[j]) * phi[j], head_limit) - smaller(bps[j] * phi[j], limit)
    return smaller(bps[i] * phi[i], limit), added


@formula
@hot
def relief_prbs(p: Params, user: np.ndarray, cell: np.ndarray, air: S.Air, i: int, j: int) -> float:
    """The PRBs that other cells save when i's traffic takes j's cellular links in place of its own."""
    spill = air.busy[S.DL_SPILL]
    freed, added = _moved_prbs(p, user, i, j, int64(0), p.max_prbs_dl, p.max_prbs_head_dl)
    down = freed * spill[int64(user[R.SERVING, i])] - added * spill[int64(user[R.SERVING, j])]
    freed, added = _moved_prbs(p, user, i, j, int64(1), p.max_prbs_ul, p.max_prbs_head_ul)
    return down + freed * ul_spill(user, cell, air, i) - added * ul_spill(user, cell, air, j)


@formula
@hot
def harm_prbs(
    user: np.ndarray, cell: np.ndarray, air: S.Air, i: int, j: int, head_w: float, member_w: float
) -> float:
    """The extra PRBs that other cells need when head j and member i radiate these watts on their D2D link."""
    k, gain = int64(user[R.SERVING, j]), air.d2d_gain[i, j]
    of_head = from_others(air.harm, int64(S.D2D_SENSITIVITY), air, k, cell[R.TIER, k], j, i, gain)
    of_member = from_others(air.harm, int64(S.D2D_SENSITIVITY), air, k, cell[R.TIER, k], i, j, gain)
    return (head_w * of_head + member_w * of_member) / cell[R.PRBS, k]
