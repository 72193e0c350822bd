"""The observation as one flat row for each user."""

from typing import Any

import numpy as np
from gymnasium import spaces

from d2d_gym.env.observation import Observation, column, columns
from d2d_gym.errors import InputError
from d2d_gym.scenario import Scenario

DEFAULT_CANDIDATES = 4
_INDEX = column("candidates", "index")


def row_names(scenario: Scenario, n_candidates: int) -> list[str]:
    """The name of each entry of a row."""
    names = columns(scenario)
    slot = ["filled" if name == "index" else name for name in names["candidates"]]
    slots = [f"candidate_{k}.{name}" for k in range(1, n_candidates + 1) for name in slot]
    return [*names["users"], *slots, "time_left", "time_step"]


def user_rows(observation: Observation, n_candidates: int = DEFAULT_CANDIDATES) -> np.ndarray:
    """One observation as (N, width) rows, or a batch as (B, N, width)."""
    users = observation["users"]
    slots = observation["candidates"][..., :n_candidates, :].copy()
    slots[..., _INDEX] = slots[..., _INDEX] > 0
    time = np.broadcast_to(observation["time"][..., None, :], (*users.shape[:-1], 2))
    return np.concatenate([users, slots.reshape(*users.shape[:-1], -1), time], axis=-1)


def per_user_options(
    observation_space: spaces.Space, action_space: spaces.Space, scenario: Scenario
) -> dict[str, Any] | None:
    """The options of the `PerUser` that a model with these spaces was made for; None if it is no such model."""
    if not isinstance(action_space, spaces.Discrete) or not isinstance(observation_space, spaces.Box):
        return None
    n_candidates = int(action_space.n) - 1
    if n_candidates > scenario.n_candidates:
        raise InputError(
            f"the model chooses among {n_candidates} candidates, but the scenario offers {scenario.n_candidates}"
        )
    shape = (len(row_names(scenario, n_candidates)),)
    if observation_space.shape != shape:
        raise InputError(
            f"the model observes {observation_space.shape}, but this scenario's rows with {n_candidates} "
            f"candidates have shape {shape}"
        )
    return {"n_candidates": n_candidates}
