"""What an agent sees: arrays in [-1, 1], each quantity x shown as s / (1 + |s|) with s = x / scale."""

from typing import Any

import numpy as np
from gymnasium import spaces

from d2d_gym.jit import formula, loop
from d2d_gym.network import energy
from d2d_gym.network import rows as R
from d2d_gym.network.demand import clustering_gain
from d2d_gym.network.params import Params
from d2d_gym.network.radio import distance_m2
from d2d_gym.scenario import Scenario

Observation = dict[str, np.ndarray]

# Column names and scales. A scale of None marks a column that is in [0, 1] as it stands; those come last.
# Energies are divided by the episode's length, so they are in watts too.
USER_FEATURES: dict[str, float | None] = {
    "x_m": 250.0,  # from the centre of the area
    "y_m": 250.0,
    "vx_mps": 1.0,
    "vy_mps": 1.0,
    "rate_dl_bps": 500e3,
    "rate_ul_bps": 500e3,
    "phi_dl": 5e-6,
    "phi_ul": 5e-6,
    "phi_dl_trend": 0.05,
    "sinr_dl": 4.0,
    "sinr_ul": 4.0,
    "ul_power_w": 0.002,
    "cell_load_dl": 1.0,
    "cell_load_ul": 1.0,
    "direct_power_w": 0.1,
    "direct_energy_w": 0.1,
    "allowance_w": 0.005,
    "present": None,
    "covered_dl": None,
    "covered_ul": None,
    "small_cell": None,
    "was_head": None,
    "was_member": None,
    "cell": None,  # (index + 1) / cells
}
CANDIDATE_FEATURES: dict[str, float | None] = {
    "gain_prbs": 2.0,
    "phi_d2d": 5e-6,
    "head_extra_w": 0.05,
    "member_saved_w": 0.05,
    "head_allowance_w": 0.005,
    "index": None,  # (index + 1) / users; 0 in an empty slot
}
CELL_FEATURES: dict[str, float | None] = {"load_dl": 1.0, "load_ul": 1.0, "prbs": 50.0, "small": None}
FEATURES = {"users": USER_FEATURES, "candidates": CANDIDATE_FEATURES, "cells": CELL_FEATURES}

_USER_SCALES, _CANDIDATE_SCALES, _CELL_SCALES = (
    np.array([scale for scale in features.values() if scale], np.float32) for features in FEATURES.values()
)


def columns(scenario: Scenario) -> dict[str, tuple[str, ...]]:
    """The column names of "users", "candidates" and "cells" in this scenario's observation, in order."""
    return {key: tuple(features) for key, features in FEATURES.items()}


def column(key: str, name: str) -> int:
    """Where a column stands, such as `column("users", "phi_dl")`. It is the same in every scenario."""
    return list(FEATURES[key]).index(name)


def column_scale(key: str, name: str) -> float | None:
    """The scale by which a column is shown, or None if it is shown as it stands."""
    return FEATURES[key][name]


def observation_space(scenario: Scenario, n_choices: int) -> spaces.Dict:
    n, k = scenario.n_users, scenario.n_candidates
    return spaces.Dict(
        {
            "action_mask": spaces.Box(0, 1, (n, n_choices), np.int8),
            "candidates": spaces.Box(-1, 1, (n, k, len(CANDIDATE_FEATURES)), np.float32),
            "cells": spaces.Box(0, 1, (scenario.n_cells, len(CELL_FEATURES)), np.float32),
            "time": spaces.Box(0, 1, (2,), np.float32),  # the share of the episode left, and of one step
            "users": spaces.Box(-1, 1, (n, len(USER_FEATURES)), np.float32),
        }
    )


def feature(observation: Observation, key: str, name: str) -> np.ndarray:
    """One column in its own unit, such as `feature(obs, "candidates", "gain_prbs")`. Batches work too."""
    scale = FEATURES[key][name]
    shown = np.asarray(observation[key])[..., list(FEATURES[key]).index(name)].astype(float)
    return shown if scale is None else scale * shown / np.maximum(1 - np.abs(shown), 1e-8)


def candidate_index(observation: Observation) -> np.ndarray:
    """(..., N, K): the user in each candidate slot, -1 in an empty one."""
    shown = feature(observation, "candidates", "index")
    return np.rint(shown * shown.shape[-2]).astype(np.int64) - 1


def to_candidate_action(head: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """An assignment as a `candidates` action. A user whose head is not among its candidates stays direct."""
    match = candidates == np.asarray(head)[..., None]
    return np.where(match.any(axis=-1), match.argmax(axis=-1) + 1, 0)


def to_assignment(action: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """A `candidates` action as an assignment. A user who chose an empty slot stays direct."""
    chosen = np.take_along_axis(candidates, np.maximum(action - 1, 0)[..., None], axis=-1)[..., 0]
    return np.where((action > 0) & (chosen >= 0), chosen, np.arange(action.shape[-1]))


@formula
def _show(out: np.ndarray, scales: np.ndarray, scaled: Any, plain: Any) -> None:
    for f in range(len(scaled)):
        value = np.float32(scaled[f])
        out[f] = value / (scales[f] + abs(value))
    for f in range(len(plain)):
        out[len(scaled) + f] = plain[f]


@loop
def observe_users(p: Params, user: np.ndarray, cell: np.ndarray, out: np.ndarray) -> None:
    per_s = 1 / (p.n_steps * p.step_s)
    for i in range(user.shape[1]):
        k, here = int(user[R.SERVING, i]), user[R.PRESENT, i]
        per_prb = here / cell[R.PRBS, k]
        scaled = (
            user[R.X, i] - p.centre_x if here else 0.0,
            user[R.Y, i] - p.centre_y if here else 0.0,
            user[R.VX, i],
            user[R.VY, i],
            user[R.RATE_DL, i],
            user[R.RATE_UL, i],
            here * user[R.PHI_DL, i],
            here * user[R.PHI_UL, i],
            here * user[R.PHI_DL_TREND, i],
            user[R.SINR_DL, i],
            user[R.SINR_UL, i],
            here * user[R.UL_POWER, i],
            cell[R.DIRECT_DL, k] * per_prb,
            cell[R.DIRECT_UL, k] * per_prb,
            user[R.DIRECT_POWER, i],
            user[R.DIRECT_ENERGY, i] * per_s,
            energy.allowance_j(p, user, i) * per_s,
        )
        plain = (
            here,
            user[R.COVERED_DL, i],
            user[R.COVERED_UL, i],
            here * cell[R.TIER, k],
            1.0 if user[R.ROLE, i] == R.HEAD else 0.0,
            1.0 if user[R.ROLE, i] == R.MEMBER else 0.0,
            (k + 1) / cell.shape[1],
        )
        _show(out[i], _USER_SCALES, scaled, plain)


@loop
def observe_candidates(
    p: Params, user: np.ndarray, index: np.ndarray, phi: np.ndarray, out: np.ndarray
) -> None:
    n, per_s = len(index), 1 / (p.n_steps * p.step_s)
    for i in range(n):
        for k in range(index.shape[1]):
            j, link = index[i, k], phi[i, k]
            scaled = (0.0, 0.0, 0.0, 0.0, 0.0)
            if j >= 0:
                draw = energy.add(energy.cellular_draw(p, user, j, j), energy.relay_draw(p, user, i, j, link))
                scaled = (
                    clustering_gain(user, i, j, link),
                    link,
                    energy.power_w(p, draw) - user[R.DIRECT_POWER, j],
                    user[R.DIRECT_POWER, i] - energy.member_power_w(p, user, i, link),
                    energy.allowance_j(p, user, j) * per_s,
                )
            _show(out[i, k], _CANDIDATE_SCALES, scaled, ((j + 1) / n,))


@loop
def observe_cells(cell: np.ndarray, out: np.ndarray) -> None:
    for k in range(cell.shape[1]):
        prbs = cell[R.PRBS, k]
        scaled = (cell[R.DIRECT_DL, k] / prbs, cell[R.DIRECT_UL, k] / prbs, prbs)
        _show(out[k], _CELL_SCALES, scaled, (cell[R.TIER, k],))


@loop
def observe_mask(
    p: Params, user: np.ndarray, index: np.ndarray, by_assignment: bool, out: np.ndarray
) -> None:
    """Direct is always allowed, and so is each user in range."""
    range_m2 = p.d2d_range_m2
    for i in range(len(index)):
        if by_assignment:
            for j in range(len(index)):
                out[i, j] = distance_m2(user, i, j) <= range_m2
            out[i, i] = 1
        else:
            out[i, 0] = 1
            for k in range(index.shape[1]):
                out[i, k + 1] = index[i, k] >= 0
