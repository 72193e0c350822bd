"""3GPP TR 38.901 between a site and a phone: path loss, line of sight, walls and the sector antenna.

Distances and heights are in metres, frequencies in GHz, losses and gains in dB. Each function takes and gives one
number, and can be called from Python.
"""

import math
from typing import NamedTuple

from d2d_gym.jit import float32, formula, single
from d2d_gym.network.radio.link_budget import larger, smaller
from d2d_gym.network.radio.math32 import exp, lg, off_whole, sin_turns


class Law(NamedTuple):
    """The constants of one scenario: tables 7.4.1-1, 7.4.2-1, 7.5-6 and 7.6.3.1-2."""

    los_db: float
    los_slope: float  # up to the breakpoint, for each decade of distance
    breakpoint_slope: float
    nlos_db: float
    nlos_slope: float
    nlos_frequency_slope: float
    nlos_height_slope: float  # for each metre of the phone above 1.5 m
    los_decay_m: float
    high_phones: float  # 1 if a phone above 13 m sees farther
    los_shadow_db: float
    nlos_shadow_db: float
    los_shadow_m: float  # the distances at which correlation falls to 1/e
    nlos_shadow_m: float


URBAN_MACRO = Law(*map(float32, (28, 22, 9, 13.54, 39.08, 20, 0.6, 63, 1, 4, 6, 37, 50)))
URBAN_MICRO = Law(*map(float32, (32.4, 21, 9.5, 22.4, 35.3, 21.3, 0.3, 36, 0, 4, 7.82, 10, 13)))
INDOOR_SHADOW_DB, INDOOR_SHADOW_M, LOS_STATE_M = float32(7), float32(7), float32(50)
MODERN_WALLS_GHZ = 6  # below it, the single-frequency model of table 7.4.3-3 holds


@formula
@single
def path_loss_db(
    law: Law, ground_m: float, site_m: float, phone_m: float, clutter_m: float, ghz: float, los: float
) -> float:
    """Table 7.4.1-1. `los` is 1 with line of sight and 0 without; between them the losses are blended.

    With s the slant distance and the breakpoint b = 4 (H − e)(h − e) f / c, for heights H, h and `clutter_m` e:

        LOS  = A + 20 lg f + (B lg s up to b, and 40 lg s − C lg(b² + (H − h)²) beyond)
        NLOS = max(LOS, D + E lg s + F lg f − G (h − 1.5))
    """
    drop_m2 = (site_m - phone_m) * (site_m - phone_m)
    lg_slant, lg_f = 0.5 * lg(ground_m * ground_m + drop_m2), lg(ghz)
    breakpoint_m = 4.0 / 0.3 * (site_m - clutter_m) * (phone_m - clutter_m) * ghz
    far = 40.0 * lg_slant - law.breakpoint_slope * lg(breakpoint_m * breakpoint_m + drop_m2)
    seen = law.los_db + 20.0 * lg_f + (law.los_slope * lg_slant if ground_m <= breakpoint_m else far)
    hidden = law.nlos_db + law.nlos_slope * lg_slant + law.nlos_frequency_slope * lg_f
    hidden = larger(seen, hidden - law.nlos_height_slope * (phone_m - 1.5))
    return hidden + los * (seen - hidden)


@formula
@single
def _height_bonus(law: Law, ground_m: float, phone_m: float) -> float:
    """C(d, h) of table 7.4.1-1, note 1: (max(h − 13, 0) / 10)^1.5 · 1.25 (d / 100)³ exp(−d / 150) beyond 18 m."""
    above, d = larger(phone_m - 13.0, 0.0) * 0.1, ground_m * 0.01
    bonus = law.high_phones * above * math.sqrt(above) * 1.25 * d * d * d * exp(d * (-1.0 / 1.5))
    return bonus if ground_m > 18.0 else 0.0


@formula
@single
def street_los_probability(outdoor_m: float, decay_m: float) -> float:
    """Table 7.4.2-1 at street level: 18/d + (1 − 18/d) exp(−d / decay), and 1 up to 18 m."""
    near = 18.0 / larger(outdoor_m, 18.0)
    return near + (1.0 - near) * exp(outdoor_m * (-1.0 / decay_m))


@formula
@single
def los_probability(law: Law, outdoor_m: float, phone_m: float) -> float:
    """Table 7.4.2-1, for the part of the ground distance that lies outdoors."""
    street = street_los_probability(outdoor_m, law.los_decay_m)
    return smaller(street * (1.0 + _height_bonus(law, outdoor_m, phone_m)), 1.0)


@formula
@single
def clutter_height_m(law: Law, ground_m: float, phone_m: float, draw: float) -> float:
    """h_E of table 7.4.1-1, note 1, for a `draw` in [0, 1).

    It is 1 m with probability 1 / (1 + C), and otherwise uniform on 12, 15, ..., h − 1.5.
    """
    bonus = _height_bonus(law, ground_m, phone_m)
    level = (draw * (1.0 + bonus) - 1.0) / larger(bonus, 1e-9) * (phone_m - 10.5) * (1.0 / 3.0) - 0.5
    return 12.0 + 3.0 * larger(level - off_whole(level), 0.0) if level > -0.5 and bonus > 0.0 else 1.0


@formula
@single
def column_db(cos_zenith: float, elements: float, tilt_deg: float) -> float:
    """The gain of a column of M elements half a wavelength apart, eq. (7.3-1).

    10 lg(|Σ_k exp(iπk u)|² / M) with u = cos zenith − cos(90° + tilt); the sum is sin(Mπu/2) / sin(πu/2).
    """
    turns = 0.25 * (cos_zenith + sin_turns(tilt_deg * (1.0 / 360.0)))
    one = sin_turns(turns)
    ratio = sin_turns(elements * turns) / one if abs(one) > 1e-6 else elements
    return 10.0 * lg(larger(ratio * ratio / elements, 1e-10))


@formula
@single
def element_db(down_deg: float, aside_deg: float) -> float:
    """Table 7.3-1: 8 dBi, 65° wide both ways, and at most 30 dB down. The angles are from the boresight."""
    return 8.0 - smaller(12.0 / 65.0**2 * (down_deg * down_deg + aside_deg * aside_deg), 30.0)


def wall_db(ghz: float, high_loss: bool) -> tuple[float, float]:
    """The loss through the outer wall and its standard deviation, tables 7.4.3-1 to 7.4.3-3."""
    if ghz < MODERN_WALLS_GHZ:
        return 20.0, 0.0
    glass_share, glass_db, spread_db = (0.7, 23 + 0.3 * ghz, 6.5) if high_loss else (0.3, 2 + 0.2 * ghz, 4.4)
    through = glass_share * 10 ** (-glass_db / 10) + (1 - glass_share) * 10 ** (-(5 + 4 * ghz) / 10)
    return 5 - 10 * math.log10(through), spread_db
