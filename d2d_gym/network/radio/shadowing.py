"""Log-normal shadowing between sites and users, fixed in space and correlated as exp(−distance / d0).

Each site's field is a sum of plane waves with Gaussian amplitudes, so it is defined everywhere and needs no grid.
"""

import math

import numpy as np

from d2d_gym.jit import kernel, loop
from d2d_gym.network import draws
from d2d_gym.network import rows as R
from d2d_gym.network.radio.math64 import exp2

WAVES = 64


@kernel
def draw_field(seed: int, sigma_db: float, distance_m: float, field: np.ndarray) -> None:
    """Fill (sites + 1, WAVES, 2): each site's cosine and sine amplitudes, then the shared wave vectors."""
    state = draws.stream(seed, draws.SHADOWING)
    for m in range(WAVES):
        # One wave number from each slice of the spectrum of an exponential correlation in the plane.
        above = 1 - (m + draws.uniform(state)) / WAVES
        number = math.sqrt(1 / max(above, 1e-9) ** 2 - 1) / distance_m
        heading = 2 * math.pi * draws.uniform(state)
        field[-1, m, 0], field[-1, m, 1] = number * math.cos(heading), number * math.sin(heading)
    amplitude = sigma_db * math.log2(10) / 10 / math.sqrt(WAVES)
    for s in range(len(field) - 1):
        for m in range(WAVES):
            field[s, m, 0], field[s, m, 1] = amplitude * draws.normal(state), amplitude * draws.normal(state)


@loop
def sample_waves(field: np.ndarray, user: np.ndarray, waves: np.ndarray) -> None:
    """Fill (WAVES, 2, users) with the cosine and sine of each wave at each user."""
    for m in range(WAVES):
        for i in range(user.shape[1]):
            phase = field[-1, m, 0] * user[R.X, i] + field[-1, m, 1] * user[R.Y, i]
            phase = phase if user[R.PRESENT, i] else 0.0
            waves[m, 0, i], waves[m, 1, i] = math.cos(phase), math.sin(phase)


@kernel
def waves_at(field: np.ndarray, user: np.ndarray) -> np.ndarray:
    """What `sample_waves` fills; it holds no users if the field is empty."""
    waves = np.empty((WAVES, 2, user.shape[1] if len(field) else 0))
    if len(field):
        sample_waves(field, user, waves)
    return waves


@loop
def shade(amplitudes: np.ndarray, waves: np.ndarray, log_gain: np.ndarray, gain: np.ndarray) -> None:
    """Multiply one site's channel gains by its shadowing. `log_gain` is scratch."""
    n = waves.shape[2]
    for i in range(n):
        log_gain[i] = 0.0
    for m in range(WAVES):
        cosine, sine = amplitudes[m, 0], amplitudes[m, 1]
        for i in range(n):
            log_gain[i] += cosine * waves[m, 0, i] + sine * waves[m, 1, i]
    for i in range(n):
        gain[i] *= exp2(log_gain[i])
