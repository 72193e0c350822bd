"""The gain from each site to each phone, in a scenario that `needs_gains`. `geometry.py` explains `work`."""

import math

import numpy as np

from d2d_gym.jit import float32, int64, kernel, loop, single
from d2d_gym.network import layout
from d2d_gym.network import rows as R
from d2d_gym.network import state as S
from d2d_gym.network.params import UMA, Params
from d2d_gym.network.radio import shadowing, tr38901
from d2d_gym.network.radio.geometry import CHUNK, X, Y, nearest_copy, place
from d2d_gym.network.radio.link_budget import channel_gain, larger, smaller
from d2d_gym.network.radio.math32 import atan2_deg, from_db, off_whole, sin_turns
from d2d_gym.network.radio.spatial import FIELDS, LOS_SHADOW, LOS_STATE, NLOS_SHADOW, WAVES, line_of_sight
from d2d_gym.network.rows import Users

_GROUND, _BEARING, _DOWN, _COLUMN, _GAIN_DB, _SCALE, _PHONE = (row * CHUNK for row in range(2, 9))
_FIELD = _PHONE + S.PHONE_ROWS * CHUNK
_WAVE = _FIELD + FIELDS * CHUNK
_WORK = _WAVE + 2 * FIELDS * WAVES * CHUNK


@loop
@single
def _sample_waves(law: tr38901.Law, waves: np.ndarray, width: int, work: np.ndarray) -> None:
    for field in range(FIELDS):
        outdoors_m = (tr38901.LOS_STATE_M, law.los_shadow_m, law.nlos_shadow_m)[field]
        indoors_m = tr38901.INDOOR_SHADOW_M if field == NLOS_SHADOW else outdoors_m
        for u in range(width):
            work[_SCALE + u] = 1.0 / (indoors_m if work[_PHONE + S.INDOOR * CHUNK + u] else outdoors_m)
        for m in range(WAVES):
            kx, ky = waves[field, m, 0], waves[field, m, 1]
            out = work[_WAVE + 2 * (field * WAVES + m) * CHUNK :]
            for u in range(width):
                turns = off_whole(work[_SCALE + u] * (kx * work[X + u] + ky * work[Y + u]))
                out[u], out[CHUNK + u] = sin_turns(turns + 0.25), sin_turns(turns)


@loop
@single
def _sum_waves(amplitudes: np.ndarray, width: int, work: np.ndarray) -> None:
    for field in range(FIELDS):
        out = work[_FIELD + field * CHUNK :]
        for u in range(width):
            out[u] = 0.0
        for m in range(2 * field * WAVES, 2 * (field + 1) * WAVES, 4):  # two waves at a time
            a, b, c, d = amplitudes[m], amplitudes[m + 1], amplitudes[m + 2], amplitudes[m + 3]
            runs = work[_WAVE + m * CHUNK :]
            for u in range(width):
                out[u] += (a * runs[u] + b * runs[CHUNK + u]) + (
                    c * runs[2 * CHUNK + u] + d * runs[3 * CHUNK + u]
                )


@loop
@single
def _look_from(p: Params, site: np.ndarray, height_m: float, width: int, work: np.ndarray) -> None:
    """Each phone's ground distance and angles from a mast, and the gain of its antenna array towards the phone."""
    x, y = float32(site[0] - p.centre_x), float32(site[1] - p.centre_y)
    wrap_x, wrap_y, floor_m2 = float32(p.wrap_x), float32(p.wrap_y), float32(p.floor_m2[int64(site[2])])
    elements, tilt_deg = float32(p.antenna_elements), float32(p.downtilt_deg)
    for u in range(width):
        dx, dy = nearest_copy(work[X + u] - x, work[Y + u] - y, wrap_x, wrap_y)
        ground_m2 = larger(dx * dx + dy * dy, floor_m2)
        drop_m = height_m - work[_PHONE + S.HEIGHT * CHUNK + u]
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


@loop
@single
def _behind_walls(around: S.Surroundings, gain: np.ndarray) -> None:
    """The given gains, less each phone's wall."""
    for s in range(len(gain)):
        given, wall_db, out = around.site_gain[s], around.phone[S.WALL_DB], gain[s]
        for u in range(len(out)):
            out[u] = larger(given[u] * from_db(-wall_db[u]), 1e-24)


@kernel
def site_gains(
    p: Params,
    tables: np.ndarray,
    sites: np.ndarray,
    field: np.ndarray,
    around: S.Surroundings,
    users: Users,
    gain: np.ndarray,
) -> None:
    """Fill `gain`, (S, W). Small cells follow the urban micro law under either 3GPP channel."""
    if len(around.site_gain):
        _behind_walls(around, gain)
        return
    work, law_gain, spare = np.empty(_WORK, np.float32), np.empty(CHUNK), np.empty(CHUNK)
    for first in range(0, gain.shape[1], CHUNK):
        width = smaller(int64(CHUNK), gain.shape[1] - first)
        place(p, users, first, width, work)
        for row in range(S.PHONE_ROWS):
            for u in range(width):
                work[_PHONE + row * CHUNK + u] = around.phone[row, first + u]
        paper_waves = shadowing.waves_at(field, users, first, width)
        for tier in range(2):
            law = tr38901.URBAN_MACRO if p.channel == UMA and tier == R.MACRO else tr38901.URBAN_MICRO
            last_mast, last_m = -1, float32(0)
            for s in range(len(sites)):
                if sites[s, 2] != tier:
                    continue
                mast = int64(around.antennas[s, layout.MAST])
                height_m = float32(around.antennas[s, layout.MAST_HEIGHT])
                if mast != last_mast or height_m != last_m:  # a mast's sectors differ in their antennas alone
                    _look_from(p, sites[s], height_m, width, work)
                    if p.by_law[tier]:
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
                for u in range(width if p.by_law[tier] else 0):
                    out[u] *= law_gain[u]
