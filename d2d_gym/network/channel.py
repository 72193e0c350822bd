"""The gain of every link in a world: from each site to each phone, and between all phones.

The 3GPP loops take the phones in chunks, with each quantity a run of CHUNK values in one flat array `work`. Offsets
that are constants let the compiler vectorise a loop that reads dozens of them.
"""

import math

import numpy as np

from d2d_gym.jit import float32, formula, int64, kernel, loop, single
from d2d_gym.network import layout, shadowing, tr36843, tr38901
from d2d_gym.network import rows as R
from d2d_gym.network import state as S
from d2d_gym.network.fastmath import atan2_deg, from_db, off_whole, sin_turns
from d2d_gym.network.params import PAPER, UMA, Params
from d2d_gym.network.radio import channel_gain, larger, smaller
from d2d_gym.network.spatial import (
    D2D_WAVES,
    FIELDS,
    LOS_SHADOW,
    LOS_STATE,
    NLOS_SHADOW,
    WAVES,
    line_of_sight,
)

CHUNK = 240  # whole vectors, but no power of two, which would put all runs in the same sets of the cache
_X, _Y, _GROUND, _BEARING, _DOWN, _COLUMN, _GAIN_DB, _SCALE, _PHONE = (row * CHUNK for row in range(9))
_FIELD = _PHONE + S.PHONE_ROWS * CHUNK
_WAVE = _FIELD + FIELDS * CHUNK
_WORK = _WAVE + 2 * FIELDS * WAVES * CHUNK
_D2D_WALL, _D2D_WAVE = 2 * CHUNK, 3 * CHUNK
_D2D_WORK = _D2D_WAVE + 4 * D2D_WAVES * CHUNK
_D2D_UNIT = float32(math.sqrt(2 / D2D_WAVES))
_SIN_60 = float32(math.sqrt(3) / 2)


@formula
@single
def _shifts(x: float, y: float) -> tuple[tuple[float, float], ...]:
    """A shift between copies of the grid, and the same turned by 60° and by 120°."""
    turned_x, turned_y = 0.5 * x - _SIN_60 * y, _SIN_60 * x + 0.5 * y
    return (x, y), (turned_x, turned_y), (turned_x - x, turned_y - y)


@formula
@single
def nearest_copy(dx: float, dy: float, wrap_x: float, wrap_y: float) -> tuple[float, float]:
    """The offset (dx, dy) or, with wrap-around, the shortest of it and its six copies."""
    best, x, y = 0.5 * (wrap_x * wrap_x + wrap_y * wrap_y), dx, dy
    for shift_x, shift_y in _shifts(wrap_x, wrap_y):
        along = dx * shift_x + dy * shift_y
        sign, nearer = math.copysign(1.0, along), abs(along) > best
        best, x, y = (
            larger(abs(along), best),
            dx - sign * shift_x if nearer else x,
            dy - sign * shift_y if nearer else y,
        )
    return x, y


@formula
@single
def wrapped_m2(dx: float, dy: float, wrap_x: float, wrap_y: float) -> float:
    """The squared length of `nearest_copy`."""
    x, y = nearest_copy(dx, dy, wrap_x, wrap_y)
    return x * x + y * y


@loop
def _place(p: Params, user: np.ndarray, first: int, width: int, work: np.ndarray) -> None:
    """Positions from the area's centre, which keeps `float32` fine. The absent stand there."""
    for u in range(width):
        here = first + u < user.shape[1] and user[R.PRESENT, first + u] > 0
        work[_X + u] = user[R.X, first + u] - p.centre_x if here else 0.0
        work[_Y + u] = user[R.Y, first + u] - p.centre_y if here else 0.0


@loop
@single
def _sample_waves(law: tr38901.Law, waves: np.ndarray, width: int, work: np.ndarray) -> None:
    for field in range(FIELDS):
        outdoors_m = (tr38901.LOS_STATE_M, law.los_shadow_m, law.nlos_shadow_m)[field]
        indoors_m = tr38901.INDOOR_SHADOW_M if field == NLOS_SHADOW else outdoors_m
        for u in range(width):
            work[_SCALE + u] = 1.0 / (indoors_m if work[_PHONE + S.INDOOR * CHUNK + u] else outdoors_m)
        for m in range(WAVES):
            kx, ky, out = (
                waves[field, m, 0],
                waves[field, m, 1],
                work[_WAVE + 2 * (field * WAVES + m) * CHUNK :],
            )
            for u in range(width):
                turns = off_whole(work[_SCALE + u] * (kx * work[_X + u] + ky * work[_Y + u]))
                out[u], out[CHUNK + u] = sin_turns(turns + 0.25), sin_turns(turns)


@loop
@single
def _sum_waves(amplitudes: np.ndarray, width: int, work: np.ndarray) -> None:
    for field in range(FIELDS):
        own, out = amplitudes[2 * field * WAVES :], work[_FIELD + field * CHUNK :]
        waves = work[_WAVE + 2 * field * WAVES * CHUNK :]
        for u in range(width):
            even = odd = 0.0
            for m in range(WAVES):
                even += own[2 * m] * waves[2 * m * CHUNK + u]
                odd += own[2 * m + 1] * waves[(2 * m + 1) * CHUNK + u]
            out[u] = even + odd


@loop
@single
def _look_from(p: Params, site: np.ndarray, height_m: float, width: int, work: np.ndarray) -> None:
    """Each phone's ground distance and angles from a mast, and the gain of the column towards it."""
    x, y = float32(site[0] - p.centre_x), float32(site[1] - p.centre_y)
    wrap_x, wrap_y, floor_m2 = float32(p.wrap_x), float32(p.wrap_y), float32(p.floor_m2[int64(site[2])])
    elements, tilt_deg = float32(p.antenna_elements), float32(p.downtilt_deg)
    for u in range(width):
        dx, dy = nearest_copy(work[_X + u] - x, work[_Y + u] - y, wrap_x, wrap_y)
        ground_m2, drop_m = (
            larger(dx * dx + dy * dy, floor_m2),
            height_m - work[_PHONE + S.HEIGHT * CHUNK + u],
        )
        ground_m = math.sqrt(ground_m2)
        work[_GROUND + u], work[_BEARING + u] = ground_m, atan2_deg(dx, dy)
        work[_DOWN + u] = atan2_deg(drop_m, ground_m)
        work[_COLUMN + u] = tr38901.column_db(
            -drop_m / math.sqrt(ground_m2 + drop_m * drop_m), elements, tilt_deg
        )
        work[_GAIN_DB + u] = -work[_PHONE + S.WALL_DB * CHUNK + u]


@loop
@single
def _propagate(
    law: tr38901.Law, ghz: float, height_m: float, mast: float, width: int, work: np.ndarray
) -> None:
    """Take path loss and shadowing off the gains."""
    for u in range(width):
        ground_m, phone_m = work[_GROUND + u], work[_PHONE + S.HEIGHT * CHUNK + u]
        chance = tr38901.los_probability(law, ground_m - work[_PHONE + S.DEPTH * CHUNK + u], phone_m)
        los = line_of_sight(chance, work[_FIELD + LOS_STATE * CHUNK + u])
        draw = (
            off_whole(work[_PHONE + S.DRAW * CHUNK + u] + mast * work[_PHONE + S.DRAW_STEP * CHUNK + u]) + 0.5
        )
        clutter_m = tr38901.clutter_height_m(law, ground_m, phone_m, draw)
        seen, hidden = work[_FIELD + LOS_SHADOW * CHUNK + u], work[_FIELD + NLOS_SHADOW * CHUNK + u]
        shadow_db = los * law.los_shadow_db * seen + (1.0 - los) * law.nlos_shadow_db * hidden
        shadow_db = tr38901.INDOOR_SHADOW_DB * hidden if work[_PHONE + S.INDOOR * CHUNK + u] else shadow_db
        work[_GAIN_DB + u] += shadow_db - tr38901.path_loss_db(
            law, ground_m, height_m, phone_m, clutter_m, ghz, los
        )


@loop
@single
def _radiate(azimuth_deg: float, work: np.ndarray, gain: np.ndarray) -> None:
    """Linear gains through one antenna of the mast: a sector, or 0 dBi all round if its azimuth is NaN."""
    for u in range(len(gain)):
        aside_deg = 360.0 * off_whole((work[_BEARING + u] - azimuth_deg) * (1.0 / 360.0))
        antenna_db = tr38901.element_db(work[_DOWN + u], aside_deg) + work[_COLUMN + u]
        gain[u] = from_db(work[_GAIN_DB + u] + (antenna_db if azimuth_deg == azimuth_deg else 0.0))


@kernel
def site_gains(
    p: Params,
    tables: np.ndarray,
    sites: np.ndarray,
    field: np.ndarray,
    around: S.Surroundings,
    user: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Fill `gain`, (S, W). Small cells follow the urban micro law under either 3GPP channel."""
    work, law_gain, spare = np.empty(_WORK, np.float32), np.empty(CHUNK), np.empty(CHUNK)
    for first in range(0, gain.shape[1], CHUNK):
        width = smaller(int64(CHUNK), gain.shape[1] - first)
        _place(p, user, first, width, work)
        for row in range(S.PHONE_ROWS):
            for u in range(width):
                work[_PHONE + row * CHUNK + u] = around.phone[row, first + u]
        paper_waves = shadowing.waves_at(field, user[:, first : first + width])
        for tier in range(2):
            law = tr38901.URBAN_MACRO if p.channel == UMA and tier == R.MACRO else tr38901.URBAN_MICRO
            last_mast, last_m = -1, float32(0)
            for s in range(len(sites)):
                if sites[s, 2] != tier:
                    continue
                mast, height_m = (
                    int64(around.antennas[s, layout.MAST]),
                    float32(around.antennas[s, layout.HEIGHT]),
                )
                if mast != last_mast or height_m != last_m:  # a mast's sectors differ in their antennas alone
                    _look_from(p, sites[s], height_m, width, work)
                    if p.channel == PAPER:
                        for u in range(width):
                            law_gain[u] = np.float64(work[_GROUND + u]) ** 2
                        channel_gain(p, tables, tier, law_gain[:width])
                        if len(field):
                            shadowing.shade(field[mast], paper_waves, spare, law_gain)
                    else:
                        if last_mast < 0:
                            _sample_waves(law, around.waves, width, work)
                        _sum_waves(around.amplitudes[mast], width, work)
                        _propagate(law, float32(p.carrier_ghz), height_m, float32(mast), width, work)
                    last_mast, last_m = mast, height_m
                out = gain[s, first : first + width]
                _radiate(float32(around.antennas[s, layout.AZIMUTH]), work, out)
                for u in range(width if p.channel == PAPER else 0):
                    out[u] *= law_gain[u]


@loop
@single
def _sample_d2d_waves(waves: np.ndarray, width: int, work: np.ndarray) -> None:
    for m in range(2 * D2D_WAVES):
        kx, ky, phase, out = waves[m, 0], waves[m, 1], waves[m, 2], work[_D2D_WAVE + 2 * m * CHUNK :]
        for u in range(width):
            turns = off_whole(kx * work[_X + u] + ky * work[_Y + u] + phase)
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
def _d2d_run(p: Params, own: np.ndarray, others: np.ndarray, gain: np.ndarray) -> None:
    """The gains from the phone at the start of `own` to the first phones of a chunk."""
    wrap_x, wrap_y, floor_m2 = float32(p.wrap_x), float32(p.wrap_y), float32(p.floor_m2[R.D2D])
    x, y, wall_db, ghz = own[_X], own[_Y], own[_D2D_WALL], float32(p.carrier_ghz)
    for u in range(len(gain)):
        distance_m = math.sqrt(
            larger(wrapped_m2(others[_X + u] - x, others[_Y + u] - y, wrap_x, wrap_y), floor_m2)
        )
        chance = tr38901.street_los_probability(distance_m, tr36843.LOS_DECAY_M)
        loss_db = tr36843.path_loss_db(distance_m, ghz, line_of_sight(chance, _d2d_field(own, others, u, 0)))
        shadow_db = tr36843.SHADOW_DB * _d2d_field(own, others, u, D2D_WAVES)
        gain[u] = from_db(shadow_db - loss_db - wall_db - others[_D2D_WALL + u])


@loop
def _d2d_run_by_law(
    p: Params, tables: np.ndarray, own: np.ndarray, others: np.ndarray, spare: np.ndarray, gain: np.ndarray
) -> None:
    """The same under the scenario's `d2d_path_loss`."""
    for u in range(len(gain)):
        dx, dy = np.float64(others[_X + u]) - own[_X], np.float64(others[_Y + u]) - own[_Y]
        spare[u] = wrapped_m2(dx, dy, p.wrap_x, p.wrap_y)
    channel_gain(p, tables, int64(R.D2D), spare[: len(gain)])
    for u in range(len(gain)):
        gain[u] = spare[u] * from_db(-own[_D2D_WALL] - others[_D2D_WALL + u])


@kernel
def d2d_gains(
    p: Params, tables: np.ndarray, around: S.Surroundings, user: np.ndarray, gain: np.ndarray
) -> None:
    """Fill `gain`, (N, W). Half of it is computed, and the rest mirrored."""
    n, chunks = len(gain), -(-gain.shape[1] // CHUNK)
    work, spare = np.empty((chunks, _D2D_WORK), np.float32), np.empty(CHUNK)
    for c in range(chunks):
        width = smaller(int64(CHUNK), gain.shape[1] - c * CHUNK)
        _place(p, user, c * CHUNK, width, work[c])
        for u in range(width):
            work[c, _D2D_WALL + u] = around.phone[S.D2D_WALL_DB, c * CHUNK + u]
        _sample_d2d_waves(around.d2d_waves, width, work[c])
    for i in range(n):
        own, end = work[i // CHUNK, i % CHUNK :], -(-i // S.LANES) * S.LANES
        for first in range(0, end, CHUNK):
            out = gain[i, first : smaller(first + CHUNK, end)]
            if p.channel == PAPER:
                _d2d_run_by_law(p, tables, own, work[first // CHUNK], spare, out)
            else:
                _d2d_run(p, own, work[first // CHUNK], out)
    _mirror(gain)


@loop
def _mirror(gain: np.ndarray) -> None:
    """Copy the lower triangle to the upper one, in strips that stay in the cache, and clear the diagonal."""
    n, stride = np.uint64(len(gain)), np.uint64(gain.shape[1])
    for first in range(np.uint64(0), n, np.uint64(CHUNK)):
        last = first + np.uint64(CHUNK) if first + np.uint64(CHUNK) < n else n
        for j in range(last):
            for i in range(first if first > j else j, last):
                gain[j, i] = gain[i, j]
    for i in range(n):
        gain[i, i] = 0.0
        for j in range(n, stride):
            gain[i, j] = 0.0
