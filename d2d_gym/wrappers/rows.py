"""The observation as one flat row for each user."""

from typing import Any

import numpy as np
from gymnasium import spaces

from d2d_gym.env.observation import Observation, column, column_scale, columns, conflict_choices, feature
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.scenario import Scenario

DEFAULT_CANDIDATES = 4  # later ones are seldom worth joining, and each makes a row wider and exploring slower
_INDEX = column("candidates", "index")
# A row cannot hold the list of conflicts, so each slot gets these sums of their `extra_prbs`: what its link would
# suffer from users who stay direct, from former members who turn direct, and from other links; and what it would cause.
CONFLICT_SUMS = ("from_direct_prbs", "from_members_prbs", "from_links_prbs", "to_links_prbs")


def shown_candidates(scenario: Scenario, action_mode: str, asked: int | None) -> int:
    """The number of candidates in a row: `asked` once it is checked, or the default."""
    if action_mode == "assignment":
        raise InputError(
            f'rows for single users need action_mode="candidates" or "scores", got {action_mode!r}'
        )
    if asked is None:
        return min(DEFAULT_CANDIDATES, scenario.n_candidates)
    return check_number("the number of candidates in a row", asked, 1, scenario.n_candidates, whole=True)


def row_names(scenario: Scenario, n_candidates: int) -> list[str]:
    """The name of each entry of a row with `n_candidates` slots, such as "candidate_1.gain_prbs"."""
    names = columns(scenario)
    slot = ["filled" if name == "index" else name for name in names["candidates"]]
    slot += CONFLICT_SUMS if scenario.conflicts_per_user else ()
    slots = [f"candidate_{k}.{name}" for k in range(1, n_candidates + 1) for name in slot]
    return [*names["users"], *slots, "time_left", "time_step"]


def _conflict_sums(observation: Observation, n_candidates: int) -> np.ndarray:
    """(..., N, n_candidates, CONFLICT_SUMS), shown as `extra_prbs` is."""
    *batch, n, k, _ = observation["candidates"].shape
    victim, source = (choices.reshape(-1, choices.shape[-1]) for choices in conflict_choices(observation))
    b, row = np.nonzero(victim >= 0)
    prbs = feature(observation, "conflicts", "extra_prbs").reshape(victim.shape)[b, row]
    sums = np.zeros((len(victim) * n * (k + 1), len(CONFLICT_SUMS)), np.float32)
    victim, source = victim[b, row] + b * n * (k + 1), source[b, row] + b * n * (k + 1)
    was_member = feature(observation, "users", "was_member").ravel()[source // (k + 1)] > 0
    np.add.at(sums, (victim, np.where(source % (k + 1), 2, was_member)), prbs)
    np.add.at(sums, (source, 3), prbs)
    sums = sums.reshape(*batch, n, k + 1, -1)[..., 1 : n_candidates + 1, :]
    return sums / (np.float32(column_scale("conflicts", "extra_prbs")) + sums)


def user_rows(observation: Observation, n_candidates: int = DEFAULT_CANDIDATES) -> np.ndarray:
    """Each user's own columns, those of its best candidates, and the time.

    A candidate's `index` means nothing to a single user, so `filled` takes its place: 1, or 0 in an empty slot.
    If the observation lists conflicts, each slot also gets the `CONFLICT_SUMS`.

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
    if "conflicts" in observation:
        slots = np.concatenate([slots, _conflict_sums(observation, n_candidates)], axis=-1)
    time = np.broadcast_to(observation["time"][..., None, :], (*users.shape[:-1], 2))
    return np.concatenate([users, slots.reshape(*users.shape[:-1], -1), time], axis=-1)


def row_action_space(action_mode: str, n_candidates: int) -> spaces.Space:
    """What one row may do: choose direct or a candidate, or score each candidate."""
    if action_mode == "scores":
        return spaces.Box(-1, 1, (n_candidates,), np.float32)
    return spaces.Discrete(n_candidates + 1)


def checked_row_scores(actions: Any, shape: tuple[int, int]) -> np.ndarray:
    """The scores of all rows as an array of this shape, or an `InputError`."""
    try:
        scores = np.asarray(actions, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the actions must be an array of scores: {error}") from None
    if scores.shape != shape:
        raise InputError(
            f"the actions must have shape {shape}, a score for each row and candidate, got {scores.shape}"
        )
    return scores


def network_scores(scores: np.ndarray, n_candidates: int) -> np.ndarray:
    """(..., N · K): the `scores` action, from the (..., N, shown) scores of the rows. Later candidates get −1."""
    padded = np.full((*scores.shape[:-1], n_candidates), -1, scores.dtype)
    padded[..., : scores.shape[-1]] = scores
    return padded.reshape(*scores.shape[:-2], -1)


def _scores_one_row(observed: spaces.Box, scores: spaces.Box, scenario: Scenario) -> bool:
    """A whole network has N · K scores, which are more than K unless it has a single user."""
    if len(scores.shape) != 1 or scores.shape[0] > scenario.n_candidates:
        return False
    return scenario.n_users > 1 or observed.shape == (len(row_names(scenario, scores.shape[0])),)


def per_user_options(
    observation_space: spaces.Space, action_space: spaces.Space, scenario: Scenario
) -> dict[str, Any] | None:
    """Tell from a model's spaces whether it was made for `PerUser`, and with which options.

    Args:
        observation_space: The model's.
        action_space: The model's.
        scenario: The task that it is to play.

    Returns:
        The keywords for `user_rows` and `PerUser`; None unless a flat Box is observed, and the action is a Discrete
        or a Box of at most K scores.

    Raises:
        InputError: If they are, but do not fit this scenario's rows.
    """
    if not isinstance(observation_space, spaces.Box):
        return None
    if isinstance(action_space, spaces.Discrete):
        n_candidates = int(action_space.n) - 1
    elif isinstance(action_space, spaces.Box) and _scores_one_row(observation_space, action_space, scenario):
        n_candidates = action_space.shape[0]
    else:
        return None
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
