"""An observation in the units that the networks read. Nothing here depends on the number of users.

PRBs are in multiples of the mean user's direct demand. Energy is a share of what the user is expected to consume
in the whole episode without clustering. The other numbers here only bring inputs to about unit size; they are
part of the trained weights.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.agents.columns import RELEASED
from d2d_gym.jit import float32, formula, kernel, loop


def _places(key: str, names: str) -> tuple[int, ...]:
    return tuple(list(RELEASED[key]).index(name) for name in names.split())


# `read` is given the layout RELEASED, whatever the observation's own: `Agent` selects the columns by name.
_USER_SCALES, _CANDIDATE_SCALES, _CELL_SCALES = (
    np.array([scale or 0.0 for scale in RELEASED[key].values()]) for key in ("users", "candidates", "cells")
)
_X, _Y, _VX, _VY = _places("users", "x_m y_m vx_mps vy_mps")
_RATE_DL, _RATE_UL, _PHI_DL, _PHI_UL = _places("users", "rate_dl_bps rate_ul_bps phi_dl phi_ul")
_POWER, _ENERGY, _ALLOWANCE = _places("users", "direct_power_w direct_energy_w allowance_w")
_PRESENT, _WAS_HEAD, _WAS_MEMBER = _places("users", "present was_head was_member")
_GAIN_PRBS, _PHI_D2D, _INDEX = _places("candidates", "gain_prbs phi_d2d index")
_HEAD_EXTRA, _MEMBER_SAVED = _places("candidates", "head_extra_w member_saved_w")
_LOAD_DL, _LOAD_UL, _PRBS = _places("cells", "load_dl load_ul prbs")
TIME_LEFT, TIME_STEP = 0, 1  # the entries of the observation's "time"
_SHOWN = _places(  # passed on as observed
    "users",
    "rate_dl_bps rate_ul_bps phi_dl phi_ul phi_dl_trend sinr_dl sinr_ul ul_power_w cell_load_dl cell_load_ul "
    "direct_power_w covered_dl covered_ul small_cell",
)
_N_IN_UNITS = int(np.flatnonzero(_USER_SCALES)[-1]) + 1  # no later column of a user has a scale to undo
# A user's distance from the centre is predicted this far ahead, assuming that it keeps its course.
_LOOKAHEAD_S = (0.0, 30.0, 100.0, 250.0)
_TEST_PRICES = (0.03, 0.12, 0.5)  # prices of energy at which the demand for each head is an input

# Columns of `Inputs.user`: the share of the episode left, the user's own state, its predicted place, observed columns,
# who would join it, whom it could join, and last its allowance and role. The price network reads only the first
# N_CONTEXT, since its output is a curve over the allowance.
LEFT, ROOT_LEFT = 0, 1
_OWN, _AHEAD, _OBSERVED = 2, 9, 13
_AS_HEAD = _OBSERVED + len(_SHOWN)
_AS_MEMBER = _AS_HEAD + 2 * len(_TEST_PRICES)
N_CONTEXT = _AS_MEMBER + 5
N_USER_INPUTS = N_CONTEXT + 4
N_PAIR_INPUTS = 8  # the last two are filled in once prices are known
MOVED = slice(3, 5)  # the columns of `Inputs.pair` with the PRBs taken in each band

GAIN, EXTRA, SAVED = range(3)  # rows of `Inputs.terms`
PRESENT, ALLOWANCE, PER_WATT = range(3)  # rows of `Inputs.account`


class Inputs(NamedTuple):
    """B networks of N users with K candidates each."""

    user: np.ndarray  # (B, N, N_USER_INPUTS)
    pair: np.ndarray  # (B, N, K, N_PAIR_INPUTS)
    head: np.ndarray  # (B, N, K); the user itself in an empty slot
    terms: np.ndarray  # (B, 3, N, K) PRBs saved, the head's extra energy, the member's energy saved
    account: np.ndarray  # (B, 3, N) 1 if present, allowance until the end, energy of a watt for one step


@formula
def squash(x: float) -> float:
    """Close to x for small values and to its signed root for large ones, so that no input swamps the others."""
    return x / math.sqrt(float32(1) + abs(x))


@formula
def _in_units(shown: np.ndarray, scales: np.ndarray, column: int) -> float:
    """Undo the observation's scaling, as `d2d_gym.env.observation.feature` does."""
    return scales[column] * shown[column] / max(1 - abs(shown[column]), 1e-7)


@loop
def _read_user(
    shown: np.ndarray, left: float, step: float, budget: float, own: np.ndarray, out: np.ndarray
) -> tuple[float, float]:
    """Fill `own` with a user's columns in their units and `out` with its inputs. Return ALLOWANCE and PER_WATT."""
    for column in range(len(own)):
        own[column] = _in_units(shown, _USER_SCALES, column)
    so_far = own[_ENERGY] + step * own[_POWER]
    future_w = 0.5 * (own[_POWER] + so_far / (1 - left))
    mean_w = max(so_far + left * future_w, 1e-9)
    allowance = (own[_ALLOWANCE] + budget * (step * own[_POWER] + left * future_w)) / mean_w
    out[LEFT], out[ROOT_LEFT] = left, math.sqrt(left)
    for k, value in enumerate((3 * left + 0.02, 10 * mean_w, own[_POWER] / mean_w, 2e5 * own[_PHI_DL])):
        out[_OWN + k] = math.log(float32(max(value, 0.01)))
    for k, ahead_s in enumerate(_LOOKAHEAD_S):
        distance_m = math.sqrt((own[_X] + ahead_s * own[_VX]) ** 2 + (own[_Y] + ahead_s * own[_VY]) ** 2)
        out[_AHEAD + k] = min(distance_m, 500.0) / 80 - 2
    for k, column in enumerate(_SHOWN):
        out[_OBSERVED + k] = 2 * shown[column]
    out[N_CONTEXT], out[N_CONTEXT + 1] = squash(5 * allowance), squash(allowance / (0.2 * left + 0.02))
    out[N_CONTEXT + 2], out[N_CONTEXT + 3] = shown[_WAS_HEAD], shown[_WAS_MEMBER]
    return allowance, step / mean_w


@loop
def _read_pairs(
    shown: np.ndarray, own: np.ndarray, i: int, per_prb: float, step: float, x: Inputs, b: int
) -> None:
    """Fill in member i's pairs, and add them to the inputs of i as a member and of each candidate as a head."""
    user, account, terms, n = x.user[b], x.account[b], x.terms[b], len(own)
    dl, ul, per_step = per_prb * own[i, _RATE_DL], per_prb * own[i, _RATE_UL], 1 / step
    user[i, _OWN + 4] = squash(dl * own[i, _PHI_DL] + ul * own[i, _PHI_UL])
    for k in range(len(shown)):
        j = min(int(shown[k, _INDEX] * n + 0.5), n) - 1
        if j < 0:
            continue
        gain = per_prb * _in_units(shown[k], _CANDIDATE_SCALES, _GAIN_PRBS)
        phi = _in_units(shown[k], _CANDIDATE_SCALES, _PHI_D2D)
        extra = _in_units(shown[k], _CANDIDATE_SCALES, _HEAD_EXTRA) * account[PER_WATT, j]
        saved = _in_units(shown[k], _CANDIDATE_SCALES, _MEMBER_SAVED) * account[PER_WATT, i]
        x.head[b, i, k], terms[GAIN, i, k], terms[EXTRA, i, k], terms[SAVED, i, k] = j, gain, extra, saved
        dx, dy = own[j, _X] - own[i, _X], own[j, _Y] - own[i, _Y]
        parting = dx * (own[j, _VX] - own[i, _VX]) + dy * (own[j, _VY] - own[i, _VY])
        parting /= math.sqrt(dx * dx + dy * dy + 1)
        prbs_dl, prbs_ul = dl * own[j, _PHI_DL], ul * own[j, _PHI_UL] + (dl + ul) * phi
        load, relief, weight = extra * per_step, saved * per_step, 1 / (k + 1)
        for f, value in enumerate((gain, load, 2 * relief, prbs_dl, prbs_ul, parting)):
            x.pair[b, i, k, f] = value
        if gain > 0:
            for level, price in enumerate(_TEST_PRICES):
                asked = weight * load * (gain > price * load)
                user[j, _AS_HEAD + 2 * level] += asked
                user[j, _AS_HEAD + 2 * level + 1] += parting * asked
            for f, value in enumerate((gain, relief, parting, np.float64(user[j, N_CONTEXT + 1]), 1.0)):
                user[i, _AS_MEMBER + f] += 0.5 * weight * value


@kernel
def read(
    users: np.ndarray, candidates: np.ndarray, cells: np.ndarray, time: np.ndarray, budget: float
) -> Inputs:
    """The inputs for the arrays of a batch of observations in the layout `RELEASED`."""
    size, n, k, _ = candidates.shape
    x = Inputs(
        np.zeros((size, n, N_USER_INPUTS), np.float32),
        np.zeros((size, n, k, N_PAIR_INPUTS), np.float32),
        np.empty((size, n, k), np.int64),
        np.zeros((size, 3, n, k)),
        np.zeros((size, 3, n)),
    )
    own = np.zeros((n, _N_IN_UNITS))
    for b in range(size):
        step = max(time[b, TIME_STEP], 1e-9)
        left, user, account = min(max(time[b, TIME_LEFT] - step, 0.0), 1 - step), x.user[b], x.account[b]
        left = 0.0 if left < step / 2 else left
        present = pace = demand = 0.0
        for i in range(n):
            x.head[b, i] = i
            if users[b, i, _PRESENT] > 0:
                account[ALLOWANCE, i], account[PER_WATT, i] = _read_user(
                    users[b, i], left, step, budget, own[i], user[i]
                )
                account[PRESENT, i], present, pace = 1, present + 1, pace + user[i, N_CONTEXT + 1]
        for cell in cells[b]:
            load = _in_units(cell, _CELL_SCALES, _LOAD_DL) + _in_units(cell, _CELL_SCALES, _LOAD_UL)
            demand += load * _in_units(cell, _CELL_SCALES, _PRBS)
        per_prb = present / demand if demand > 0 else 0.0
        for i in range(n):
            if account[PRESENT, i]:
                _read_pairs(candidates[b, i], own, i, per_prb, step, x, b)
                user[i, _OWN + 5], user[i, _OWN + 6] = min(2 * per_prb - 1, 2.0), 2 * pace / present
        for i in range(n):
            for f in range(_AS_HEAD, N_CONTEXT):
                user[i, f] = squash(user[i, f])
    pairs = x.pair.reshape(x.pair.size)
    for f in range(len(pairs)):
        pairs[f] = squash(pairs[f])
    return x
