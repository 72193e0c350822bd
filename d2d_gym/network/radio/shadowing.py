"""Log-normal shadowing between sites and users, fixed in space and correlated as exp(−distance / d0).

Each site's field is a sum of plane waves with Gaussian amplitudes, so it is defined everywhere and needs no grid.
"""

import math

import numpy as np

from d2d_gym.jit import int64, kernel, loop
from d2d_gym.network import draws
from d2d_gym.network.radio.math64 import exp2
from d2d_gym.network.rows import Users

SHADOW_WAVES = 64


@kernel
def draw_field(seed: int, sigma_db: float, distance_m: float, field: np.ndarray) -> None:
    """Fill (sites + 1, SHADOW_WAVES, 2): each site's cosine and sine amplitudes, then the shared wave vectors."""
    state = draws.stream(seed, draws.SHADOWING)
    for m in range(SHADOW_WAVES):
        # One wave number from each slice of the spectrum of an exponential correlation in the plane.
        above = 1 - (m + draws.uniform(state)) / SHADOW_WAVES
        number = math.sqrt(1 / max(above, 1e-9) ** 2 - 1) / distance_m
        heading = 2 * math.pi * draws.uniform(state)
        field[-1, m, 0], field[-1, m, 1] = number * math.cos(heading), number * math.sin(heading)
    amplitude = sigma_db * math.log2(10) / 10 / math.sqrt(SHADOW_WAVES)
    for s in range(len(field) - 1):
        for m in range(SHADOW_WAVES):
            field[s, m, 0], field[s, m, 1] = amplitude * draws.normal(state), amplitude * draws.normal(state)


@loop
def _sample(field: np.ndarray, users: Users, first: int, waves: np.ndarray) -> None:
    for m in range(SHADOW_WAVES):
        for u in range(waves.shape[2]):
            i = first + u
            phase = field[-1, m, 0] * users.x_m[i] + field[-1, m, 1] * users.y_m[i]
            phase = phase if users.present[i] else 0.0
            waves[m, 0, u], waves[m, 1, u] = math.cos(phase), math.sin(phase)


@loop
def sample_waves(field: np.ndarray, users: Users, waves: np.ndarray) -> None:
    """Fill (SHADOW_WAVES, 2, users) with the cosine and sine of each wave at each user."""
    _sample(field, users, int64(0), waves)


@kernel
def waves_at(field: np.ndarray, users: Users, first: int = 0, most: int = 2**31) -> np.ndarray:
    """What `sample_waves` fills, for at most so many users from `first` on. It holds none if the field is empty."""
    waves = np.empty((SHADOW_WAVES, 2, min(most, len(users.present) - first) if len(field) else 0))
    if len(field):
        _sample(field, users, first, waves)
    return waves


@loop
def shade(amplitudes: np.ndarray, waves: np.ndarray, log_gain: np.ndarray, gain: np.ndarray) -> None:
    """Multiply one site's channel gains by its shadowing. `log_gain` is scratch."""
    n = waves.shape[2]
    for i in range(n):
        log_gain[i] = 0.0
    for m in range(SHADOW_WAVES):
        cosine, sine = amplitudes[m, 0], amplitudes[m, 1]
        for i in range(n):
            log_gain[i] += cosine * waves[m, 0, i] + sine * waves[m, 1, i]
    for i in range(n):
        gain[i] *= exp2(log_gain[i])
