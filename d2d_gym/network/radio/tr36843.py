"""3GPP TR 36.843, annex A.2.1.2, between two phones. Units are those of `tr38901.py`."""

import math

from d2d_gym.jit import float32, formula, single
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.radio.math32 import lg

SHADOW_DB, LOS_DECAY_M = float32(7), float32(36)
# The shadowing's correlation distance is assumed to be urban micro's, whose line-of-sight probability the model takes.
SHADOW_M = 10.0
WALL_LOSS_DB, DB_PER_M_INDOORS = 20.0, 0.5  # at an indoor end; assumed at both ends, if both are indoors

_PHONE_M, _OVER_CLUTTER_M = 1.5, 0.8
_BREAKPOINT_M_PER_GHZ = float32(4 * _OVER_CLUTTER_M**2 / 0.3)
_FREE_DB = float32(46.4 - 20 * math.log10(5))
_FAR_LOS_DB = float32(7.56 - 2 * 17.3 * math.log10(_OVER_CLUTTER_M))
_NLOS_SLOPE = float32(44.9 - 6.55 * math.log10(_PHONE_M))
_NLOS_DB = float32(5.83 * math.log10(_PHONE_M) - 5)


@formula
@single
def path_loss_db(distance_m: float, ghz: float, los: float) -> float:
    """The outdoor loss: WINNER+ B1 with both ends at 1.5 m, 5 dB less without line of sight, never below free space.

    `los` is 1 with line of sight and 0 without; between them the losses are blended. B1 has a frequency term for
    each of three bands, which meet at 1.5 and 2 GHz, and ends at 6 GHz.
    """
    lg_d, lg_f = lg(distance_m), lg(ghz)
    free = 20.0 * lg_d + (_FREE_DB + 20.0 * lg_f)
    near, far = 22.7 * lg_d + (27.0 + 20.0 * lg_f), 40.0 * lg_d + (_FAR_LOS_DB + 2.7 * lg_f)
    seen = larger(near if distance_m <= _BREAKPOINT_M_PER_GHZ * ghz else far, free)
    band = 16.33 + 26.16 * lg_f if ghz < 1.5 else 14.78 + 34.97 * lg_f if ghz <= 2.0 else 18.38 + 23.0 * lg_f
    hidden = larger(_NLOS_SLOPE * lg_d + (_NLOS_DB + band), free)
    return hidden + los * (seen - hidden)
