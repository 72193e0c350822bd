"""What a network can measure: this step's channels under the activity of the last step.

It also estimates, to first order, what a transmission costs other cells. Under fixed interference the measured
costs are the true ones, and no link changes the cost of another.
"""

import numpy as np

from d2d_gym.jit import boolean, float32, formula, hot, int64, kernel, loop, reduction
from d2d_gym.network import links
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import smaller
from d2d_gym.network.rows import Cells, PhoneActivity, SiteReports, Users, copy_row, copy_rows
from d2d_gym.network.state import Activity, Gains, RadioState, Truth


@reduction
def _from_outside(weights: np.ndarray, gain: np.ndarray, radio: RadioState, k: int, tier: float) -> float:
    """Σ weight · gain over the phones that were active in the other cells of k's tier."""
    total, own, same = float32(0), float32(k), float32(tier)
    link_cell, link_tier = radio.phone_activity.link_cell, radio.phone_activity.link_tier
    for u in range(len(gain)):
        total += weights[u] * gain[u] * float32((link_cell[u] != own) & (link_tier[u] == same))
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
def _spread(
    cells: Cells, radio: RadioState, of_phones: np.ndarray, with_sites: bool, out: np.ndarray
) -> None:
    """Fill `out`, (C, W), with Σ weight · gain from each phone to the phones of the other cells.

    `with_sites` adds those cells' sites, weighted by their sensitivity.
    """
    own = np.empty(out.shape, np.float32)
    for k in range(len(own)):
        at_site = float32(radio.site_activity.ul_sensitivity[k] * with_sites)
        mine, gain = own[k], radio.site_gain[k]
        for u in range(len(mine)):
            mine[u] = at_site * gain[u]
    for u in range(len(radio.d2d_gain)):
        if of_phones[u] > 0:
            _add_scaled(of_phones[u], radio.d2d_gain[u], own[int64(radio.phone_activity.link_cell[u])])
    _sum_of_others(cells.tier, own, np.empty((2, out.shape[1]), np.float32), out)


@loop
def note_activity(activity: Activity, users: Users, radio: RadioState) -> None:
    """Make this the activity under which `radio` is measured."""
    phones = radio.phone_activity
    copy_rows(activity.phones.array, phones.array)
    for i in range(len(users.present)):
        if not users.present[i]:  # a phone that has left has no channel through which to be heard or harmed
            phones.emission_w[i] = phones.dl_sensitivity[i] = phones.d2d_sensitivity[i] = 0.0
    sites, n_cells = radio.site_activity, len(activity.cells.dl_share)
    for s in range(len(sites.tier)):
        sites.dl_share[s] = activity.cells.dl_share[s] if s < n_cells else 1.0
        sites.ul_sensitivity[s] = activity.cells.ul_sensitivity[s] if s < n_cells else 0.0


@kernel
def measure(p: Params, users: Users, cells: Cells, radio: RadioState) -> None:
    """Under load coupling, set every user's SINRs and φ, and all that `radio` works out from its activity."""
    n, width = len(users.present), radio.site_gain.shape[1]
    phones, sites = radio.phone_activity, radio.site_activity
    work = np.zeros((3, width), np.float32)
    serving, tiers, interference_w = work[0], work[1], work[2]
    for i in range(n):
        serving[i], tiers[i] = users.serving[i], sites.tier[int64(users.serving[i])]
    for s in range(len(sites.tier)):
        gain, own, tier = radio.site_gain[s], float32(s), float32(sites.tier[s])
        watts = float32(p.site_w[int64(tier)] * sites.dl_share[s])
        for u in range(width):
            interference_w[u] += watts * gain[u] * float32((serving[u] != own) & (tiers[u] == tier))
    for k in range(len(cells.prbs)):
        gain, tier = radio.site_gain[k], cells.tier[k]
        sites.ul_noise_w[k] = p.noise_ul_w + _from_outside(phones.emission_w, gain, radio, k, tier)
        # A cell that already uses its whole band cannot interfere more.
        per_prb = p.site_w[int64(tier)] / cells.prbs[k] * (sites.dl_share[k] < 1 - 1e-9)
        sites.dl_spill[k] = per_prb * _from_outside(phones.dl_sensitivity, gain, radio, k, tier)
    for i in range(n):
        if users.present[i]:
            users.sinr_dl[i] = p.site_w[int64(tiers[i])] * users.gain[i] / (p.noise_dl_w + interference_w[i])
            users.sinr_ul[i] = users.ul_power_w[i] * users.gain[i] / sites.ul_noise_w[int64(serving[i])]
    links.price_links(p, users)
    _spread(cells, radio, phones.emission_w, boolean(False), radio.interference_w)
    _spread(cells, radio, phones.d2d_sensitivity, boolean(True), radio.harm)


@kernel
def gains_of(radio: RadioState) -> Gains:
    """The reported gains, for use in the place of the true ones."""
    return Gains(radio.site_gain, radio.d2d_gain, radio.site_activity.tier)


_PHONE_ROWS, _SITE_ROWS = PhoneActivity.n_rows, SiteReports.n_rows


@kernel
def measured_under(p: Params, truth: Truth, activity: Activity) -> tuple[Users, RadioState]:
    """What would be measured over the true gains under this activity, in new arrays."""
    users, gains = Users(truth.users.array.copy()), truth.gains
    n_sites, width = gains.site_gain.shape
    radio = RadioState(
        gains.site_gain,
        gains.d2d_gain,
        PhoneActivity(np.empty((_PHONE_ROWS, width), np.float32)),
        SiteReports(np.zeros((_SITE_ROWS, n_sites))),
        np.empty((len(truth.cells.prbs), width), np.float32),
        np.empty((len(truth.cells.prbs), width), np.float32),
    )
    copy_row(gains.site_tier, radio.site_activity.tier)
    note_activity(activity, users, radio)
    measure(p, users, truth.cells, radio)
    return users, radio


@formula
@hot
def from_others(
    by_cell: np.ndarray,
    of_phones: np.ndarray,
    radio: RadioState,
    k: int,
    tier: float,
    u: int,
    peer: int,
    gain: float,
) -> float:
    """`radio.interference_w` or `radio.harm` at phone u for a link of cell k. `of_phones` is the row that it sums.

    The link's other end, `peer`, is left out: once the link forms it uses cell k's PRBs, and no longer disturbs u.
    """
    counted = (radio.phone_activity.link_cell[peer] != k) & (radio.phone_activity.link_tier[peer] == tier)
    rest = by_cell[k, u] - counted * of_phones[peer] * gain
    return rest if rest > 0 else 0.0


@formula
def ul_spill(users: Users, cells: Cells, radio: RadioState, i: int) -> float:
    """The extra PRBs that other cells need for each PRB that present user i sends to its site."""
    k = int64(users.serving[i])
    return users.ul_power_w[i] * radio.harm[k, i] / cells.prbs[k]


@formula
@hot
def _moved_prbs(
    p: Params, users: Users, i: int, j: int, band: int, limit: float, head_limit: float
) -> tuple[float, float]:
    """The cellular PRBs of one band that i no longer takes when it joins j, and those that j takes more."""
    bps, phi = users.rate_bps[band], users.phi[band]
    if not p.phone_limits:
        return bps[i] * phi[i], bps[i] * phi[j]
    added = smaller((bps[i] + bps[j]) * phi[j], head_limit) - smaller(bps[j] * phi[j], limit)
    return smaller(bps[i] * phi[i], limit), added


@formula
@hot
def relief_prbs(p: Params, users: Users, cells: Cells, radio: RadioState, i: int, j: int) -> float:
    """The PRBs that other cells save when i's traffic takes j's cellular links in place of its own."""
    spill = radio.site_activity.dl_spill
    freed, added = _moved_prbs(p, users, i, j, int64(0), p.max_prbs_dl, p.max_prbs_head_dl)
    down = freed * spill[int64(users.serving[i])] - added * spill[int64(users.serving[j])]
    freed, added = _moved_prbs(p, users, i, j, int64(1), p.max_prbs_ul, p.max_prbs_head_ul)
    return down + freed * ul_spill(users, cells, radio, i) - added * ul_spill(users, cells, radio, j)


@formula
@hot
def harm_prbs(
    users: Users, cells: Cells, radio: RadioState, i: int, j: int, head_w: float, member_w: float
) -> float:
    """The extra PRBs that other cells need when head j and member i radiate these watts on their D2D link."""
    k, gain = int64(users.serving[j]), radio.d2d_gain[i, j]
    of_head = from_others(
        radio.harm, radio.phone_activity.d2d_sensitivity, radio, k, cells.tier[k], j, i, gain
    )
    of_member = from_others(
        radio.harm, radio.phone_activity.d2d_sensitivity, radio, k, cells.tier[k], i, j, gain
    )
    return (head_w * of_head + member_w * of_member) / cells.prbs[k]
