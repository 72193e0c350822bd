"""Cellular links: each user's serving cell, SINRs, uplink power and φ."""

import numpy as np

from d2d_gym.jit import int64, kernel, loop
from d2d_gym.network.params import Params
from d2d_gym.network.radio import shadowing
from d2d_gym.network.radio.link_budget import channel_gain, larger, link_cost, smaller
from d2d_gym.network.radio.math64 import exp2, log2
from d2d_gym.network.rows import Users
from d2d_gym.network.state import LANES

_FAINT = 1e-200  # the gain from a tier without a serving site
TOTAL, BEST, BEST_SITE, HEARD_ROWS = 0, 2, 4, 6  # rows of `heard`, each followed by that of the second tier


@loop
def move(p: Params, paths: np.ndarray, t: int, users: Users) -> None:
    """Put users where their paths have them at step t. NaN marks an absent one."""
    later = t if t > 0 else 1
    for i in range(len(users.present)):
        users.present[i] = paths[t, i, 0] == paths[t, i, 0]
        for axis in range(2):
            users.position_m[axis, i] = paths[t, i, axis]
            speed = (paths[later, i, axis] - paths[later - 1, i, axis]) / p.step_s
            users.velocity_mps[axis, i] = speed if speed == speed else 0.0


@loop
def clear(heard: np.ndarray) -> None:
    """Make `heard`, (HEARD_ROWS, users), say that no site has been heard."""
    for row in range(HEARD_ROWS):
        for i in range(heard.shape[1]):
            heard[row, i] = _FAINT if BEST <= row < BEST_SITE else 0.0


@loop
def hear(gain: np.ndarray, site: int, tier: int, serves: bool, heard: np.ndarray) -> None:
    """Add one site's gains to `heard`: each tier's total gain, and its strongest serving site."""
    total, best, best_site = heard[TOTAL + tier], heard[BEST + tier], heard[BEST_SITE + tier]
    index = np.float64(site)
    for i in range(len(gain)):
        total[i] += gain[i]
    for i in range(len(gain) if serves else 0):
        heard_now, so_far, chosen = np.float64(gain[i]), best[i], best_site[i]
        best_site[i], best[i] = (index if heard_now > so_far else chosen), larger(heard_now, so_far)


@kernel
def connect(
    p: Params, tables: np.ndarray, sites: np.ndarray, n_cells: int, field: np.ndarray | None, users: Users
) -> None:
    """Associate each user and set its links' φ, by distance. Every other site of the tier interferes at full power.

    `field` is the shadowing. If it is None, the code for shadowing is not compiled.
    """
    n = len(users.present)
    work = np.empty((4 + HEARD_ROWS, -(-n // LANES) * LANES))  # one allocation for the five arrays below
    x, y, gain, spare, heard = work[0], work[1], work[2], work[3], work[4:]
    if field is not None:
        waves = shadowing.waves_at(field, users, int64(0), n)
    for i in range(len(x)):
        x[i], y[i] = (users.x_m[i], users.y_m[i]) if i < n else (0.0, 0.0)
    clear(heard)
    for s in range(len(sites)):
        site_x, site_y, tier = sites[s, 0], sites[s, 1], int64(sites[s, 2])
        for i in range(len(gain)):
            gain[i] = (x[i] - site_x) ** 2 + (y[i] - site_y) ** 2
        channel_gain(p, tables, tier, gain)
        if field is not None:  # noqa: SIM102 (Numba drops a branch only for a plain test of None)
            if len(field):
                shadowing.shade(field[s], waves, spare, gain)
        hear(gain, s, tier, s < n_cells, heard)
    associate(p, heard, users)
    price_links(p, users)


@loop
def associate(p: Params, heard: np.ndarray, users: Users) -> None:
    """Choose between the strongest macro and the strongest small cell, and set the SINRs under fixed interference.

    The uplink power is eq. (14), capped at the phone's power.
    """
    n = len(users.present)
    p0_w, xi, most_w = p.p0_w, p.compensation, p.ul_max_w  # read once, so that the loop below is vectorised
    for i in range(n):
        top = -1.0
        for tier in range(2):
            best = heard[BEST + tier, i]
            signal_w = p.site_w[tier] * best
            sinr = signal_w / (p.site_w[tier] * larger(heard[TOTAL + tier, i] - best, 0.0) + p.noise_dl_w)
            merit = sinr if p.by_sinr else signal_w * p.bias[tier]
            if merit > top:
                top, users.gain[i] = merit, best
                users.serving[i], users.sinr_dl[i] = heard[BEST_SITE + tier, i], sinr
        if not users.present[i]:
            users.serving[i], users.sinr_dl[i], users.gain[i] = -1.0, 0.0, _FAINT
    gain, power, sinr_ul = users.gain, users.ul_power_w, users.sinr_ul
    for i in range(n):
        power[i] = smaller(p0_w * exp2(-xi * log2(gain[i])), most_w)
    for i in range(n):
        sinr_ul[i] = power[i] * gain[i] / p.noise_ul_w


@loop
def price_links(p: Params, users: Users) -> None:
    """φ and outage in both bands, from the SINRs."""
    for band in range(2):
        for i in range(len(users.present)):
            users.phi[band, i] = users.sinr[band, i]
            users.covered[band, i] = users.sinr[band, i] >= p.sinr_outage
        link_cost(p, 1.0, users.phi[band])
