"""From distance to channel gain to PRBs per bit/s. Each function converts a whole array in place."""

import math
from typing import TypeVar

import numpy as np

from d2d_gym.jit import formula, hot, int64, loop
from d2d_gym.network import rows as R
from d2d_gym.network.params import CQI_EFFICIENCY, CQI_SINR, TABLE_SIZE, TABLE_STEPS_PER_OCTAVE, Params
from d2d_gym.network.radio.math64 import exp2, log2
from d2d_gym.network.rows import Users

N = TypeVar("N", int, float)


@formula
def larger(a: N, b: N) -> N:
    """max(a, b) as one machine instruction; b if a is NaN."""
    return a if a > b else b


@formula
def smaller(a: N, b: N) -> N:
    """min(a, b) as one machine instruction; b if a is NaN."""
    return a if a < b else b


@formula
def distance_m2(users: Users, i: int, j: int) -> float:
    """The squared distance between two users; NaN if one is absent."""
    return (users.x_m[i] - users.x_m[j]) ** 2 + (users.y_m[i] - users.y_m[j]) ** 2


@loop
@hot
def channel_gain(p: Params, tables: np.ndarray, link: int, values: np.ndarray) -> None:
    """Squared distances become channel gains h (the paper's table of path losses)."""
    floor_m2, at_1m, exponent = p.floor_m2[link], p.gain_at_1m[link], p.gain_exponent[link]
    if p.tabulated[link]:
        for i in range(len(values)):
            place = smaller(
                log2(larger(values[i] / floor_m2, 1.0)) * TABLE_STEPS_PER_OCTAVE, TABLE_SIZE - 1.5
            )
            below = tables[link, int64(place)]
            values[i] = exp2(below + (place - int64(place)) * (tables[link, int64(place) + 1] - below))
    elif exponent == -2:  # 40 dB a decade needs no logarithm
        for i in range(len(values)):
            values[i] = at_1m / larger(values[i], floor_m2) ** 2
    else:
        for i in range(len(values)):
            values[i] = exponent * log2(larger(values[i], floor_m2))
        for i in range(len(values)):
            values[i] = at_1m * exp2(values[i])


@formula
def _shannon_cost(sinr: float, outage: float, cap: float, shannon_hz: float) -> float:
    return 1 / (shannon_hz * log2(1 + smaller(larger(sinr, outage), cap)))


@loop
@hot
def link_cost(p: Params, scale: float, values: np.ndarray) -> None:
    """SINRs (`scale` times the values) become φ = T^s / η, eq. (1). A link in outage costs as at the threshold."""
    outage, cap, shannon_hz = p.sinr_outage, p.sinr_cap, p.shannon_hz
    if p.cqi:
        for i in range(len(values)):
            sinr, level = larger(scale * values[i], outage), 0
            for k in range(1, len(CQI_SINR)):
                level += sinr >= CQI_SINR[k]
            values[i] = 1 / (p.cqi_hz * CQI_EFFICIENCY[level])
    else:
        for i in range(len(values)):
            values[i] = _shannon_cost(scale * values[i], outage, cap, shannon_hz)


@loop
@hot
def d2d_cost(p: Params, tables: np.ndarray, distances_m2: np.ndarray, phi: np.ndarray) -> None:
    """φ of a D2D link at each squared distance, the same both ways; inf out of range."""
    scale, range_m2 = p.d2d_w / p.noise_d2d_w, p.d2d_range_m2
    if (
        p.gain_exponent[R.D2D] == -2 and not p.cqi
    ):  # The paper's law takes one pass in place of the four below.
        floor_m2, at_1m, limits = (
            p.floor_m2[R.D2D],
            p.gain_at_1m[R.D2D],
            (p.sinr_outage, p.sinr_cap, p.shannon_hz),
        )
        for i in range(len(phi)):
            cost = _shannon_cost(scale * (at_1m / larger(distances_m2[i], floor_m2) ** 2), *limits)
            phi[i] = cost if distances_m2[i] <= range_m2 else math.inf
        return
    for i in range(len(phi)):
        phi[i] = distances_m2[i]
    channel_gain(p, tables, int64(R.D2D), phi)
    link_cost(p, scale, phi)
    for i in range(len(phi)):
        phi[i] = phi[i] if distances_m2[i] <= range_m2 else math.inf
