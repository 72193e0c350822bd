"""The gain between all phones, in a scenario that `needs_gains`. `geometry.py` explains `work`."""

import math

import numpy as np

from d2d_gym.jit import float32, formula, hot, int64, kernel, loop, single
from d2d_gym.network import rows as R
from d2d_gym.network import state as S
from d2d_gym.network.params import Params
from d2d_gym.network.radio import tr36843, tr38901
from d2d_gym.network.radio.geometry import CHUNK, X, Y, place, wrapped_m2
from d2d_gym.network.radio.link_budget import channel_gain, larger, smaller
from d2d_gym.network.radio.math32 import from_db, off_whole, sin_turns
from d2d_gym.network.radio.spatial import D2D_WAVES, line_of_sight
from d2d_gym.network.rows import Users

_D2D_WALL, _D2D_WAVE = 2 * CHUNK, 3 * CHUNK
_D2D_WORK = _D2D_WAVE + 4 * D2D_WAVES * CHUNK
_D2D_UNIT = float32(math.sqrt(2 / D2D_WAVES))


@loop
@single
def _sample_d2d_waves(waves: np.ndarray, width: int, work: np.ndarray) -> None:
    for m in range(2 * D2D_WAVES):
        kx, ky, phase, out = waves[m, 0], waves[m, 1], waves[m, 2], work[_D2D_WAVE + 2 * m * CHUNK :]
        for u in range(width):
            turns = off_whole(kx * work[X + u] + ky * work[Y + u] + phase)
            out[u], out[CHUNK + u] = sin_turns(turns + 0.25), sin_turns(turns)


@formula
@single
def _d2d_field(own: np.ndarray, others: np.ndarray, u: int, first: int) -> float:
    """Σ cos(a + b) over a field's waves, with a and b their phases at both ends: the same from either end."""
    cosines = sines = 0.0
    for m in range(D2D_WAVES):
        at = _D2D_WAVE + 2 * (first + m) * CHUNK
        cosines += own[at] * others[at + u]
        sines += own[at + CHUNK] * others[at + CHUNK + u]
    return _D2D_UNIT * (cosines - sines)


@loop
@single
def _d2d_run(
    p: Params, own: np.ndarray, others: np.ndarray, seen: np.ndarray, spare: np.ndarray, gain: np.ndarray
) -> None:
    """The gains from the phone at the start of `own` to the first phones of a chunk. `seen` is a map's, or empty.

    It is written as several short loops because the processor pipelines those better than one long loop.
    """
    wrap_x, wrap_y, floor_m2 = float32(p.wrap_x), float32(p.wrap_y), float32(p.floor_m2[R.D2D])
    x, y, wall_db, ghz = own[X], own[Y], own[_D2D_WALL], float32(p.carrier_ghz)
    distance_m, los, shadow_db = spare[0], spare[1], spare[2]
    for u in range(len(gain)):
        distance_m[u] = math.sqrt(
            larger(wrapped_m2(others[X + u] - x, others[Y + u] - y, wrap_x, wrap_y), floor_m2)
        )
    drawn = 0 if len(seen) else len(gain)
    for u in range(len(gain) - drawn):
        los[u] = seen[u]
    for u in range(drawn):
        los[u] = _d2d_field(own, others, u, 0)
    for u in range(len(gain)):
        shadow_db[u] = _d2d_field(own, others, u, D2D_WAVES)
    for u in range(drawn):
        los[u] = line_of_sight(tr38901.street_los_probability(distance_m[u], tr36843.LOS_DECAY_M), los[u])
    for u in range(len(gain)):
        gain[u] = tr36843.SHADOW_DB * shadow_db[u] - tr36843.path_loss_db(distance_m[u], ghz, los[u])
    for u in range(len(gain)):
        gain[u] = from_db(gain[u] - wall_db - others[_D2D_WALL + u])


@loop
def _d2d_run_by_law(
    p: Params, tables: np.ndarray, own: np.ndarray, others: np.ndarray, spare: np.ndarray, gain: np.ndarray
) -> None:
    """The same under the scenario's `d2d_path_loss`."""
    for u in range(len(gain)):
        dx, dy = np.float64(others[X + u]) - own[X], np.float64(others[Y + u]) - own[Y]
        spare[u] = wrapped_m2(dx, dy, p.wrap_x, p.wrap_y)
    channel_gain(p, tables, int64(R.D2D), spare[: len(gain)])
    for u in range(len(gain)):
        gain[u] = spare[u] * from_db(-own[_D2D_WALL] - others[_D2D_WALL + u])


@loop
@single
def _d2d_run_given(own: np.ndarray, others: np.ndarray, given: np.ndarray, gain: np.ndarray) -> None:
    """The same from the scenario's `d2d_gains`."""
    for u in range(len(gain)):
        gain[u] = larger(given[u] * from_db(-own[_D2D_WALL] - others[_D2D_WALL + u]), 1e-24)


@kernel
def d2d_gains(p: Params, tables: np.ndarray, around: S.Surroundings, users: Users, gain: np.ndarray) -> None:
    """Fill `gain`, (N, W). Half of it is computed, and the rest mirrored."""
    n, chunks = len(gain), -(-gain.shape[1] // CHUNK)
    work, spare = np.empty((chunks, _D2D_WORK), np.float32), np.empty(CHUNK)
    stages, seen = np.empty((3, CHUNK), np.float32), around.seen.reshape(around.seen.size)
    for c in range(chunks):
        width = smaller(int64(CHUNK), gain.shape[1] - c * CHUNK)
        place(p, users, c * CHUNK, width, work[c])
        for u in range(width):
            work[c, _D2D_WALL + u] = around.phone[S.D2D_WALL_DB, c * CHUNK + u]
        _sample_d2d_waves(around.d2d_waves, width, work[c])
    for i in range(n):
        own, end = work[i // CHUNK, i % CHUNK :], -(-i // S.LANES) * S.LANES
        for first in range(0, end, CHUNK):
            out = gain[i, first : smaller(first + CHUNK, end)]
            if len(around.d2d_gain):
                _d2d_run_given(own, work[first // CHUNK], around.d2d_gain[i, first:], out)
            elif p.by_law[R.D2D]:
                _d2d_run_by_law(p, tables, own, work[first // CHUNK], spare, out)
            else:
                _d2d_run(p, own, work[first // CHUNK], seen[i * gain.shape[1] + first :], stages, out)
    mirror(gain)


@loop
@hot
def mirror(gain: np.ndarray) -> None:
    """Copy the lower triangle to the upper one, four columns at a time, and clear the diagonal and the padding."""
    n = len(gain)
    for j in range(0, n, 4):
        for i in range(j + 4, n):
            a, b, c, d = gain[i, j], gain[i, j + 1], gain[i, j + 2], gain[i, j + 3]
            gain[j, i], gain[j + 1, i], gain[j + 2, i], gain[j + 3, i] = a, b, c, d
        for i in range(j, smaller(j + 4, n)):
            for k in range(j, i):
                gain[k, i] = gain[i, k]
            gain[i, i] = 0.0
            for k in range(n, gain.shape[1]):
                gain[i, k] = 0.0
