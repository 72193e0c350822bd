"""The observation as one flat row for each user."""

from typing import Any

import numpy as np
from gymnasium import spaces

from d2d_gym.env.observation import Observation, column, columns
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.scenario import Scenario

DEFAULT_CANDIDATES = 4  # later ones are seldom worth joining, and each makes a row wider and exploring slower
_INDEX = column("candidates", "index")


def shown_candidates(scenario: Scenario, action_mode: str, asked: int | None) -> int:
    """The number of candidates in a row: `asked` once it is checked, or the default."""
    if action_mode != "candidates":
        raise InputError(f'rows for single users need action_mode="candidates", got {action_mode!r}')
    if asked is None:
        return min(DEFAULT_CANDIDATES, scenario.n_candidates)
    return check_number("the number of candidates in a row", asked, 1, scenario.n_candidates, whole=True)


def row_names(scenario: Scenario, n_candidates: int) -> list[str]:
    """The name of each entry of a row with `n_candidates` slots, such as "candidate_1.gain_prbs"."""
    names = columns(scenario)
    slot = ["filled" if name == "index" else name for name in names["candidates"]]
    slots = [f"candidate_{k}.{name}" for k in range(1, n_candidates + 1) for name in slot]
    return [*names["users"], *slots, "time_left", "time_step"]


def user_rows(observation: Observation, n_candidates: int = DEFAULT_CANDIDATES) -> np.ndarray:
    """Each user's own columns, those of its best candidates, and the time.

    A candidate's `index` means nothing to a single user, so `filled` takes its place: 1, or 0 in an empty slot.

    Args:
        observation: One Dict observation, or a batch of B.
        n_candidates: The slots in a row.

    Returns:
        (N, width) float32 rows, or (B, N, width). `row_names` names the entries.

    Raises:
        InputError: If the observation has fewer candidates.
    """
    users, candidates = observation["users"], observation["candidates"]
    if not 1 <= n_candidates <= candidates.shape[-2]:
        raise InputError(f"n_candidates must be from 1 to {candidates.shape[-2]}, got {n_candidates}")
    slots = candidates[..., :n_candidates, :].copy()
    slots[..., _INDEX] = slots[..., _INDEX] > 0
    time = np.broadcast_to(observation["time"][..., None, :], (*users.shape[:-1], 2))
    return np.concatenate([users, slots.reshape(*users.shape[:-1], -1), time], axis=-1)


def per_user_options(
    observation_space: spaces.Space, action_space: spaces.Space, scenario: Scenario
) -> dict[str, Any] | None:
    """Tell from a model's spaces whether it was made for `PerUser`, and with which options.

    Args:
        observation_space: The model's.
        action_space: The model's.
        scenario: The task that it is to play.

    Returns:
        The keywords for `user_rows` and `PerUser`; None unless the spaces are a Box and a Discrete.

    Raises:
        InputError: If they are, but do not fit this scenario's rows.
    """
    if not isinstance(action_space, spaces.Discrete) or not isinstance(observation_space, spaces.Box):
        return None
    n_candidates = int(action_space.n) - 1
    if not 1 <= n_candidates <= scenario.n_candidates:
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
