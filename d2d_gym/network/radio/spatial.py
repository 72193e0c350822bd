"""The part of the 3GPP channels that is drawn for each episode: who is indoors, line of sight and shadowing.

The last two are random fields over the plane.
A field is a sum of plane waves with random phases. It has unit variance, is close to normal, is defined everywhere,
and its correlation falls as exp(−distance / d0), as TR 38.901, 7.6.3, asks. Wave vectors are in turns for each d0.
"""

import math

import numpy as np

from d2d_gym.jit import float32, formula, kernel, loop, single
from d2d_gym.network import draws
from d2d_gym.network import state as S
from d2d_gym.network.radio import tr36843, tr38901
from d2d_gym.network.radio.link_budget import larger, smaller
from d2d_gym.network.radio.math32 import normal_cdf
from d2d_gym.scenario import Scenario

LOS_STATE, LOS_SHADOW, NLOS_SHADOW, FIELDS = range(4)  # each mast has these three
WAVES, D2D_WAVES = 16, 8  # in a field. Phones have many more links than masts, so theirs must be cheaper.
# The shortest waves, which hold this share of the power, are lengthened to keep a field smooth.
_SPECTRUM_CUT = 0.03
_DEEPEST_M, _FLOOR_M, _HAND_M = 25.0, 3.0, 1.5  # TR 38.901, tables 7.2-1 and 7.4.3-2


def empty_surroundings(
    antennas: np.ndarray, size: int, width: int, given: tuple[int, int, int] = (0, 0, 0)
) -> S.Surroundings:
    """For `size` networks of `width` phones, all outdoors. `given` has the rows of the last three arrays."""
    phone = np.zeros((size, S.PHONE_ROWS, width), np.float32)
    phone[:, S.HEIGHT] = _HAND_M
    return S.Surroundings(
        np.tile(antennas, (size, 1, 1)),
        phone,
        np.zeros((size, FIELDS, WAVES, 2), np.float32),
        np.zeros((size, len(antennas), FIELDS * WAVES * 2), np.float32),
        np.zeros((size, 2 * D2D_WAVES, 3), np.float32),
        np.zeros((size, given[0], width), np.float32),
        np.zeros((size, given[1], width), np.float32),
        np.zeros((size, given[2], width), np.uint8),
    )


@loop
def _wave_vector(state: np.ndarray, m: int, count: int) -> tuple[float, float]:
    """A wave vector from the m-th of `count` slices of the spectrum of an exponential correlation in the plane."""
    above = larger(1 - (m + draws.uniform(state)) / count, _SPECTRUM_CUT)
    turns, heading = math.sqrt(1 / above**2 - 1) / math.tau, math.tau * draws.uniform(state)
    return turns * math.cos(heading), turns * math.sin(heading)


@kernel
def _draw_fields(seed: int, around: S.Surroundings) -> None:
    state = draws.stream(seed, draws.CHANNEL)
    for m in range(2 * D2D_WAVES):
        # A D2D field is read at the sum of both positions, so one end that moves by d0 decorrelates it.
        x, y = _wave_vector(state, m % D2D_WAVES, D2D_WAVES)
        scale_m = float(tr38901.LOS_STATE_M) if m < D2D_WAVES else tr36843.SHADOW_M
        around.d2d_waves[m, 0], around.d2d_waves[m, 1] = x / scale_m, y / scale_m
        around.d2d_waves[m, 2] = draws.uniform(state)
    for field in range(FIELDS):
        for m in range(WAVES):
            around.waves[field, m, 0], around.waves[field, m, 1] = _wave_vector(state, m, WAVES)
    for amplitudes in around.amplitudes:
        for m in range(FIELDS * WAVES):
            phase = math.tau * draws.uniform(state)
            amplitudes[2 * m] = math.sqrt(2 / WAVES) * math.cos(phase)
            amplitudes[2 * m + 1] = math.sqrt(2 / WAVES) * math.sin(phase)


@kernel
def _draw_buildings(
    seed: int, n: int, shares: np.ndarray, walls_db: np.ndarray, modern: bool, phone: np.ndarray
) -> None:
    """`shares` and `walls_db` are for the users outdoors, behind low-loss walls and behind high-loss walls."""
    state = draws.stream(seed, draws.BUILDINGS)
    kinds = draws.deal(state, shares, n)
    for i in range(n):
        indoor, depth, other = kinds[i] > 0, draws.uniform(state), draws.uniform(state)
        depth_m = indoor * _DEEPEST_M * (smaller(depth, other) if modern else depth)
        floors = 4 + int(5 * draws.uniform(state))
        phone[S.HEIGHT, i] = _HAND_M + indoor * _FLOOR_M * int(floors * draws.uniform(state))
        phone[S.INDOOR, i], phone[S.DEPTH, i], inside_db = indoor, depth_m, tr36843.DB_PER_M_INDOORS * depth_m
        phone[S.WALL_DB, i] = walls_db[kinds[i], 0] + walls_db[kinds[i], 1] * draws.normal(state) + inside_db
        phone[S.D2D_WALL_DB, i] = indoor * tr36843.WALL_LOSS_DB + inside_db
        phone[S.DRAW, i], phone[S.DRAW_STEP, i] = draws.uniform(state), draws.uniform(state)


def draw_surroundings(seed: int, s: Scenario, around: S.Surroundings) -> None:
    """Fill one network's surroundings for the episode `seed`."""
    _draw_fields(seed, around)
    high = s.indoor_share * s.high_loss_share
    shares = np.array([1 - s.indoor_share, s.indoor_share - high, high])
    walls_db = np.array([(0, 0), tr38901.wall_db(s.carrier_ghz, False), tr38901.wall_db(s.carrier_ghz, True)])
    _draw_buildings(
        seed, s.n_users, shares, walls_db, s.carrier_ghz >= tr38901.MODERN_WALLS_GHZ, around.phone
    )


@formula
@single
def line_of_sight(probability: float, field: float) -> float:
    """1 where the field's quantile is below the probability and 0 above it, with a short ramp between.

    The ramp keeps a channel from jumping as a phone walks. It holds at most 5% of the links, and keeps the mean.
    """
    ramp = 0.2 * probability * (1.0 - probability)
    weight = 0.5 + (probability - normal_cdf(field)) / larger(ramp, 1e-9)
    return smaller(larger(weight, float32(probability >= 1.0)), 1.0)
