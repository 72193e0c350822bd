"""What an agent sees, and how to read it: arrays in [-1, 1], whose columns have names."""

import numpy as np
from gymnasium import spaces

from d2d_gym.env.columns import (
    CANDIDATE_FEATURES,
    CELL_FEATURES,
    CONFLICT_FEATURES,
    EXTENDED_FEATURES,
    FEATURES,
    FILE_FEATURES,
    LIMIT_FEATURES,
    USER_FEATURES,
    UnknownColumn,
    column,
    column_scale,
    columns,
)
from d2d_gym.scenario import Scenario

__all__ = [
    "CANDIDATE_FEATURES",
    "CELL_FEATURES",
    "CONFLICT_FEATURES",
    "EXTENDED_FEATURES",
    "FEATURES",
    "FILE_FEATURES",
    "LIMIT_FEATURES",
    "USER_FEATURES",
    "Observation",
    "candidate_index",
    "column",
    "column_scale",
    "columns",
    "conflict_choices",
    "feature",
    "observation_space",
    "to_assignment",
    "to_candidate_action",
]

Observation = dict[str, np.ndarray]


def observation_space(scenario: Scenario, n_choices: int) -> spaces.Dict:
    """The space of one observation. With `n_choices` 0 it has no mask."""
    n, k = scenario.n_users, scenario.n_candidates
    width = {key: len(names) for key, names in columns(scenario).items()}
    mask = {"action_mask": spaces.Box(0, 1, (n, n_choices), np.int8)} if n_choices else {}
    rows = n * scenario.conflicts_per_user
    conflicts = {"conflicts": spaces.Box(0, 1, (rows, len(CONFLICT_FEATURES)), np.float32)} if rows else {}
    return spaces.Dict(
        {
            **mask,
            "candidates": spaces.Box(-1, 1, (n, k, width["candidates"]), np.float32),
            "cells": spaces.Box(0, 1, (scenario.n_cells, width["cells"]), np.float32),
            **conflicts,
            "time": spaces.Box(0, 1, (2,), np.float32),  # the share of the episode left, and of one step
            "users": spaces.Box(-1, 1, (n, width["users"]), np.float32),
        }
    )


def feature(observation: Observation, key: str, name: str) -> np.ndarray:
    """One column in its own unit, such as `feature(obs, "candidates", "gain_prbs")`.

    Args:
        observation: one observation or a batch.
        key: "users", "candidates", "cells" or "conflicts".
        name: the column.

    Returns:
        (..., N), (..., N, K), (..., C) or (..., rows) floats.

    Raises:
        InputError: if this observation has no such column.
    """
    scale, place = column_scale(key, name), column(key, name)
    if key == "conflicts" and key not in observation:
        raise UnknownColumn('the array "conflicts" needs a scenario with conflicts_per_user')
    values = np.asarray(observation[key])
    if place >= values.shape[-1]:
        if name in FILE_FEATURES[key]:
            raise UnknownColumn(f"the column {name!r} needs a scenario with file_traffic")
        more = " and phone_limits=True" if name in LIMIT_FEATURES[key] else ""
        raise UnknownColumn(f'the column {name!r} needs a scenario with observation="extended"{more}')
    shown = values[..., place].astype(float)
    return shown if scale is None else scale * shown / np.maximum(1 - np.abs(shown), 1e-8)


def candidate_index(observation: Observation) -> np.ndarray:
    """(..., N, K): the user in each candidate slot, -1 in an empty one."""
    shown = feature(observation, "candidates", "index")
    return np.rint(shown * shown.shape[-2]).astype(np.int64) - 1


def conflict_choices(observation: Observation) -> tuple[np.ndarray, np.ndarray]:
    """(..., rows) each: the victim and the source of each conflict, as user · (K + 1) + choice; -1 in an empty row."""
    n, k = observation["candidates"].shape[-3:-1]
    victim, source = (
        feature(observation, "conflicts", name) * (n * (k + 1)) for name in ("victim", "source")
    )
    return np.rint(victim).astype(np.int64) - 1, np.rint(source).astype(np.int64) - 1


def to_candidate_action(head: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """An assignment as a `candidates` action. A user whose head is not among its candidates stays direct."""
    match = candidates == np.asarray(head)[..., None]
    return np.where(match.any(axis=-1), match.argmax(axis=-1) + 1, 0)


def to_assignment(action: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """A `candidates` action as an assignment. A user who chose an empty slot stays direct."""
    chosen = np.take_along_axis(candidates, np.maximum(action - 1, 0)[..., None], axis=-1)[..., 0]
    return np.where((action > 0) & (chosen >= 0), chosen, np.arange(action.shape[-1]))
