"""Cellular links: each user's serving cell, SINRs, uplink power and φ."""

import numpy as np

from d2d_gym.jit import int64, kernel, loop
from d2d_gym.network import rows as R
from d2d_gym.network.params import Params
from d2d_gym.network.radio import shadowing
from d2d_gym.network.radio.link_budget import channel_gain, larger, link_cost, smaller
from d2d_gym.network.radio.math64 import exp2, log2

_FAINT = 1e-200  # the gain from a tier without a serving site
TOTAL, BEST, BEST_SITE, HEARD_ROWS = 0, 2, 4, 6  # rows of `heard`, each followed by that of the second tier


@loop
def move(p: Params, paths: np.ndarray, t: int, user: np.ndarray) -> None:
    """Put users where their paths have them at step t. NaN marks an absent one."""
    later = t if t > 0 else 1
    for i in range(user.shape[1]):
        user[R.PRESENT, i] = paths[t, i, 0] == paths[t, i, 0]
        for axis in range(2):
            user[R.X + axis, i] = paths[t, i, axis]
            speed = (paths[later, i, axis] - paths[later - 1, i, axis]) / p.step_s
            user[R.VX + axis, i] = speed if speed == speed else 0.0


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
    p: Params, tables: np.ndarray, sites: np.ndarray, n_cells: int, field: np.ndarray | None, user: np.ndarray
) -> None:
    """Associate each user and set its links' φ, by distance. Every other site of the tier interferes at full power.

    `field` is the shadowing. If it is None, the code for shadowing is not compiled.
    """
    n = user.shape[1]
    work = np.empty((HEARD_ROWS + 4, -(-n // 16) * 16))  # padded to whole vector registers
    x, y, gain, spare, heard = work[0], work[1], work[2], work[3], work[4:]
    if field is not None:
        waves = shadowing.waves_at(field, user)
    for i in range(len(x)):
        x[i], y[i] = (user[R.X, i], user[R.Y, i]) if i < n else (0.0, 0.0)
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
    remember_phi(user)
    associate(p, heard, user)
    price_links(p, user)
    note_trend(user)


@loop
def associate(p: Params, heard: np.ndarray, user: np.ndarray) -> None:
    """Choose between the strongest macro and the strongest small cell, and set the SINRs under fixed interference.

    The uplink power is eq. (14), capped at the phone's power.
    """
    n, p0_w, xi, most_w = user.shape[1], p.p0_w, p.compensation, p.ul_max_w
    for i in range(n):
        top = -1.0
        for tier in range(2):
            best = heard[BEST + tier, i]
            signal_w = p.site_w[tier] * best
            sinr = signal_w / (p.site_w[tier] * larger(heard[TOTAL + tier, i] - best, 0.0) + p.noise_dl_w)
            merit = sinr if p.by_sinr else signal_w * p.bias[tier]
            if merit > top:
                top, user[R.GAIN, i] = merit, best
                user[R.SERVING, i], user[R.SINR_DL, i] = heard[BEST_SITE + tier, i], sinr
        if not user[R.PRESENT, i]:
            user[R.SERVING, i], user[R.SINR_DL, i], user[R.GAIN, i] = -1.0, 0.0, _FAINT
    gain, power, sinr_ul = user[R.GAIN], user[R.UL_POWER], user[R.SINR_UL]
    for i in range(n):
        power[i] = smaller(p0_w * exp2(-xi * log2(gain[i])), most_w)
    for i in range(n):
        sinr_ul[i] = power[i] * gain[i] / p.noise_ul_w


@loop
def price_links(p: Params, user: np.ndarray) -> None:
    """φ and outage in both bands, from the SINRs."""
    for band in range(2):
        for i in range(user.shape[1]):
            user[R.PHI_DL + band, i] = user[R.SINR_DL + band, i]
            user[R.COVERED_DL + band, i] = user[R.SINR_DL + band, i] >= p.sinr_outage
        link_cost(p, 1.0, user[R.PHI_DL + band])


@loop
def remember_phi(user: np.ndarray) -> None:
    """Park the downlink's φ in the row PHI_DL_TREND, where `note_trend` compares it with the new one."""
    for i in range(user.shape[1]):
        user[R.PHI_DL_TREND, i] = user[R.PHI_DL, i] * user[R.COVERED_DL, i]


@loop
def note_trend(user: np.ndarray) -> None:
    """The relative change of the downlink's φ since `remember_phi`; 0 after outage."""
    for i in range(user.shape[1]):
        before = user[R.PHI_DL_TREND, i]
        user[R.PHI_DL_TREND, i] = user[R.PHI_DL, i] / before - 1 if before > 0 else 0.0
