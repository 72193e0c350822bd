"""TR 38.901 and TR 36.843 in plain NumPy and float64, in dB. Only the random draws come from the simulator."""

from typing import NamedTuple

import numpy as np
from oracle import World

from d2d_gym.network import state
from d2d_gym.network.radio import spatial

lg = np.log10
# A, B, C, D, E, F, G of the path loss; K of the line of sight; shadowing in dB and in m, with and without it.
LAWS = {
    "uma": (28, 22, 9, 13.54, 39.08, 20, 0.6, 63, (4, 6), (37, 50)),
    "umi": (32.4, 21, 9.5, 22.4, 35.3, 21.3, 0.3, 36, (4, 7.82), (10, 13)),
}


class City(NamedTuple):
    world: World
    offered: np.ndarray  # (steps + 1 or 0, users, 2)
    around: state.Surroundings

    @classmethod
    def of(cls, worlds, b=0):
        around = state.Surroundings(*(part[b].astype(float) for part in worlds.surroundings))
        around = around._replace(phone=around.phone[:, : worlds.scenario.n_users])
        return cls(World.of(worlds, b), worlds.offered[b].copy(), around)


def path_losses_db(law, r, big_h, h, f, e=1.0):
    """With and without line of sight."""
    a, b, c, d, slope, per_f, g = LAWS[law][:7]
    s, breakpoint_m = np.hypot(r, big_h - h), 4 * (big_h - e) * (h - e) * f / 0.3
    far = 40 * lg(s) - c * lg(breakpoint_m**2 + (big_h - h) ** 2)
    los = a + 20 * lg(f) + np.where(r <= breakpoint_m, b * lg(s), far)
    return los, np.maximum(los, d + slope * lg(s) + per_f * lg(f) - g * (h - 1.5))


def height_term(law, r, h):
    c = (np.maximum(h - 13, 0) / 10) ** 1.5 * 1.25 * (r / 100) ** 3 * np.exp(-r / 150)
    return c * (r > 18) * (law == "uma")


def los_probability(law, r, h=1.5):
    r = np.maximum(r, 18)
    return np.minimum(1, (18 / r + (1 - 18 / r) * np.exp(-r / LAWS[law][7])) * (1 + height_term(law, r, h)))


def clutter_m(law, r, h, draw):
    """1 m with probability 1 / (1 + c), else uniform on 12, 15, ..., h − 1.5."""
    low, levels = 1 / (1 + height_term(law, r, h)), (h - 1.5 - 12) / 3 + 1
    return np.where(draw < low, 1, 12 + 3 * np.floor((draw - low) / np.maximum(1 - low, 1e-30) * levels))


def antenna_db(s, zenith_deg, aside_deg):
    vertical, horizontal = (np.minimum(30, 12 * (x / 65) ** 2) for x in (zenith_deg - 90, aside_deg))
    u = np.cos(np.radians(zenith_deg)) - np.cos(np.radians(90 + s.downtilt_deg))
    column = np.abs(sum(np.exp(1j * np.pi * k * u) for k in range(s.antenna_elements))) ** 2
    return 8 - np.minimum(30, vertical + horizontal) + 10 * lg(np.maximum(column / s.antenna_elements, 1e-10))


def d2d_losses_db(r, f):
    """With and without line of sight. WINNER+ B1 has a frequency term for each of three bands."""
    free = 20 * lg(r) + 46.4 + 20 * lg(f / 5)
    far = 40 * lg(r) + 7.56 - 17.3 * lg(0.64) + 2.7 * lg(f)
    los = np.where(r <= 4 * 0.64 * f / 0.3, 22.7 * lg(r) + 27 + 20 * lg(f), far)
    constant, per_f = (16.33, 26.16) if f < 1.5 else (14.78, 34.97) if f <= 2 else (18.38, 23)
    nlos = (44.9 - 6.55 * lg(1.5)) * lg(r) + 5.83 * lg(1.5) + constant + per_f * lg(f) - 5
    return np.maximum(free, los), np.maximum(free, nlos)


def los_weight(p, field):
    """1 where the field's quantile is well below p, 0 well above it, and a ramp 0.2 p (1 − p) wide between."""
    quantile = 1 / (1 + np.exp(-1.5976 * field - 0.070566 * field**3))
    return np.where(p >= 1, 1, np.clip(0.5 + (p - quantile) / np.maximum(0.2 * p * (1 - p), 1e-30), 0, 1))


def offsets(s, to, origin):
    """(to, origin) complex metres; with wrap-around, from the nearest of the grid's seven copies."""
    offset = (to @ (1, 1j))[:, None] - origin @ (1, 1j)
    if not s.wrap_around or s.sites:
        return offset
    turn, (i, j) = np.exp(1j * np.pi / 3), {7: (2, 1), 19: (3, 2)}[s.n_macros]
    copies = offset[..., None] - np.append(0, s.site_distance_m * (i + j * turn) * turn ** np.arange(6))
    return np.take_along_axis(copies, np.abs(copies).argmin(axis=2)[..., None], axis=2)[..., 0]


def _antennas(s, world):
    """For each site: its azimuth or None, its height or None, and the site whose fields it shares."""
    if s.sites:
        own = [site for serves in (True, False) for site in s.sites if site.serves == serves]
        azimuths, heights = [site.azimuth_deg for site in own], [site.height_m for site in own]
    else:
        sectors = [(90 - from_east) % 360 for from_east in (30, 150, 270)] if s.sectors == 3 else [None]
        azimuths = (sectors + [None] * s.small_cells_per_macro) * s.n_macros
        heights = [None] * len(azimuths)
    masts = [
        k if azimuth is None else (*world.sites_m[k], world.small[k]) for k, azimuth in enumerate(azimuths)
    ]
    return zip(azimuths, heights, map(masts.index, masts), strict=True)


def _from_centre(s, xy):
    return xy - np.reshape(s.bounds_m, (2, 2)).mean(axis=0)


def _propagation_db(s, around, law, mast, xy, r, big_h):
    phone = around.phone
    h, indoor, (sigma, d0) = phone[state.HEIGHT], phone[state.INDOOR] > 0, LAWS[law][8:]

    def field(which, distance_m):
        phase = 2 * np.pi * (_from_centre(s, xy) @ around.waves[which].T) / np.reshape(distance_m, (-1, 1))
        cosines, sines = around.amplitudes[mast].reshape(spatial.FIELDS, -1, 2)[which].T
        return np.cos(phase) @ cosines + np.sin(phase) @ sines

    los = los_weight(los_probability(law, r - phone[state.DEPTH], h), field(spatial.LOS_STATE, 50))
    draw = (phone[state.DRAW] + mast * phone[state.DRAW_STEP] + 0.5) % 1
    seen, hidden = path_losses_db(law, r, big_h, h, s.carrier_ghz, clutter_m(law, r, h, draw))
    outside = los * sigma[0] * field(spatial.LOS_SHADOW, d0[0])
    outside += (1 - los) * sigma[1] * field(spatial.NLOS_SHADOW, d0[1])
    return np.where(indoor, 7 * field(spatial.NLOS_SHADOW, 7), outside) - los * seen - (1 - los) * hidden


def site_gains_db(s, city, xy):
    """(users, sites)"""
    world, phone, gains = city.world, city.around.phone, []
    offset, shadow_db = offsets(s, xy, world.sites_m), world.shadowing_db(xy)
    for k, (azimuth, height, mast) in enumerate(_antennas(s, world)):
        small = world.small[k]
        law = "umi" if small or s.channel == "umi" else "uma"
        big_h = height or {"uma": 25, "umi": 10}[law]
        r = np.maximum(np.abs(offset[:, k]), s.small_min_distance_m if small else s.macro_min_distance_m)
        if s.channel == "paper":
            gain = -(s.small_path_loss if small else s.macro_path_loss)(r)
            gain += shadow_db[:, mast] if s.shadowing_db else 0
        else:
            gain = _propagation_db(s, city.around, law, mast, xy, r, big_h)
        if azimuth is not None:
            aside = (90 - np.angle(offset[:, k], deg=True) - azimuth + 180) % 360 - 180
            gain += antenna_db(s, 90 + np.degrees(np.arctan((big_h - phone[state.HEIGHT]) / r)), aside)
        gains.append(gain - phone[state.WALL_DB])
    return np.transpose(gains)


def d2d_gains_db(s, city, xy):
    """(users, users). Its two fields are read at the sum of both ends' phases."""
    phone, waves = city.around.phone, city.around.d2d_waves
    r = np.maximum(np.abs(offsets(s, xy, xy)), s.d2d_min_distance_m)
    if s.channel == "paper":
        gain = -s.d2d_path_loss(r)
    else:
        phase = 2 * np.pi * (_from_centre(s, xy) @ waves[:, :2].T + waves[:, 2])
        sight, shadow = (
            np.cos(part[:, None] + part).sum(axis=2) * np.sqrt(2 / part.shape[1])
            for part in np.split(phase, 2, axis=1)
        )
        los, (seen, hidden) = los_weight(los_probability("umi", r), sight), d2d_losses_db(r, s.carrier_ghz)
        gain = 7 * shadow - los * seen - (1 - los) * hidden
    wall = phone[state.INDOOR] * (20 + 0.5 * phone[state.DEPTH])
    return np.where(np.eye(len(xy), dtype=bool), -np.inf, gain - wall[:, None] - wall)
