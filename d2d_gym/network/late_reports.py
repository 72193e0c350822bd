"""Reports that are late and noisy: `report_delay_steps` and `report_noise_db`.

They show the users' positions and all gains as they were so many steps ago, and before step 0 as they were then. Each
gain has a Gaussian error in dB of its own in each step; that of a D2D link is the same both ways.
"""

import math

import numpy as np

from d2d_gym.jit import float32, hot, int64, kernel, loop, single
from d2d_gym.network import draws, links
from d2d_gym.network.interference import coupled
from d2d_gym.network.params import Params
from d2d_gym.network.radio.d2d_channel import mirror
from d2d_gym.network.radio.math32 import from_db, lg, sin_turns
from d2d_gym.network.rows import Users, clear, copy_rows
from d2d_gym.network.state import LANES, Episode, Gains, PastGains, RadioState

_BITS = 24  # of a uniform `float32`
_MASK, _UNIT = np.uint64(2**_BITS - 1), float32(2.0**-_BITS)
_SQUARED_RADIUS_PER_LG = float32(-2 * math.log(10))


@loop
def keep_gains(slot: int, gains: Gains, past: PastGains) -> None:
    """Store the gains of a step, which takes the slot of its number modulo the delay."""
    copy_rows(gains.site_gain, past.site_gain[slot])
    copy_rows(gains.d2d_gain, past.d2d_gain[slot])


@loop
@hot
def _draw_uniform(key: np.uint64, first: int, radius: np.ndarray, angle: np.ndarray) -> None:
    for u in range(len(radius)):
        bits = draws.bits_at(key, first + u)
        radius[u] = np.int32(bits & _MASK)
        angle[u] = np.int32(bits >> np.uint64(64 - _BITS))


@loop
@single
def _with_error(
    sigma_db: float, radius: np.ndarray, angle: np.ndarray, gain: np.ndarray, out: np.ndarray
) -> None:
    """Box and Muller's normal numbers, from two whole uniform ones each."""
    for u in range(len(out)):
        radius[u] = math.sqrt(abs(_SQUARED_RADIUS_PER_LG * lg((radius[u] + 1.0) * _UNIT)))
    for u in range(len(out)):
        out[u] = gain[u] * from_db(sigma_db * radius[u] * sin_turns(angle[u] * _UNIT))


@kernel
def _report_gains(
    p: Params, seed: int, t: int, site_gain: np.ndarray, d2d_gain: np.ndarray, radio: RadioState
) -> None:
    if p.report_noise_db == 0:
        copy_rows(site_gain, radio.site_gain)
        copy_rows(d2d_gain, radio.d2d_gain)
        return
    key = draws.stream(seed, draws.REPORTS + ((t + 1) << 8))[0]
    width, sigma_db = site_gain.shape[1], float32(p.report_noise_db)
    radius, angle = np.empty(width, np.float32), np.empty(width, np.float32)
    for s in range(len(site_gain)):
        _draw_uniform(key, s * width, radius, angle)
        _with_error(sigma_db, radius, angle, site_gain[s], radio.site_gain[s])
    for i in range(len(d2d_gain)):
        end = -(-i // LANES) * LANES
        _draw_uniform(key, (len(site_gain) + i) * width, radius[:end], angle)
        _with_error(sigma_db, radius, angle, d2d_gain[i], radio.d2d_gain[i, :end])
    mirror(radio.d2d_gain)


@loop
def report_channels(
    p: Params, episode: Episode, t: int, gains: Gains, past: PastGains, users: Users, radio: RadioState
) -> None:
    """Fill in the positions and the gains that are reported after t steps, and associate the users by those gains."""
    delay = p.report_delay_steps
    then = max(t - delay, int64(0))
    links.move(p, episode.paths, then, users)
    if delay and then == 0:  # The velocity of step 0 is taken from step 1.
        clear(users.velocity_mps)
    site_gain, d2d_gain = gains.site_gain, gains.d2d_gain
    if delay:
        site_gain, d2d_gain = past.site_gain[t % delay], past.d2d_gain[t % delay]
    _report_gains(p, episode.seed[0], t, site_gain, d2d_gain, radio)
    coupled.associate(p, episode.sites, len(radio.harm), radio.site_gain, users)
