"""The action modes: their spaces, and the checks on what a policy hands in."""

from typing import Any

import numpy as np
from gymnasium import spaces

from d2d_gym.env.scores import grant_from_the_top
from d2d_gym.env.transition import first_outside
from d2d_gym.errors import InputError
from d2d_gym.scenario import Scenario

ACTION_MODES = ("candidates", "assignment", "scores")


def n_choices(scenario: Scenario, action_mode: str) -> int:
    """The width of the action mask."""
    return scenario.n_users if action_mode == "assignment" else scenario.n_candidates + 1


def action_space(scenario: Scenario, action_mode: str) -> spaces.Space:
    """The space of one action."""
    if action_mode == "scores":
        return spaces.Box(-1, 1, (scenario.n_users * scenario.n_candidates,), np.float32)
    return spaces.MultiDiscrete(np.full(scenario.n_users, n_choices(scenario, action_mode)))


def _of_shape(actions: Any, shape: tuple[int, ...], kind: str, each: str) -> np.ndarray:
    try:
        given = np.asarray(actions)
    except (TypeError, ValueError) as error:
        raise InputError(f"an action must be an array of {shape[1]} {kind}: {error}") from None
    if given.shape != shape:
        single = shape[0] == 1 and given.ndim > 0 and len(given) == 1
        expected, got = (shape[1:], given.shape[1:]) if single else (shape, given.shape)
        raise InputError(f"the action must have shape {expected}, one entry per {each}, got {got}")
    return given


def checked_choices(actions: Any, shape: tuple[int, ...], choices: int, action_mode: str) -> np.ndarray:
    """The actions as a (B, N) int64 array, or the reason why they are outside the space."""
    given = _of_shape(actions, shape, "integers", "user")
    if given.dtype.kind not in "iu":
        raise InputError(f"the action must hold integers, got {given.dtype}")
    actions = given.astype(np.int64, order="C")
    if (index := first_outside(actions, choices)) >= 0:
        b, i = divmod(index, shape[1])
        raise InputError(
            f"the action of user {i}{f' in environment {b}' if shape[0] > 1 else ''} is {given[b, i]}; "
            f"with action_mode={action_mode!r} it must be from 0 to {choices - 1}"
        )
    return actions


def checked_scores(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """(B, N · K) finite numbers. Only their signs and order count, so they need no clipping to the space."""
    given = _of_shape(actions, shape, "numbers", "user and candidate")
    if given.dtype.kind not in "fiu" or not np.isfinite(given).all():
        raise InputError("with action_mode='scores' the action must hold finite numbers")
    return given


def choices_of(actions: Any, scenario: Scenario, action_mode: str, candidates: np.ndarray) -> np.ndarray:
    """A checked batch of actions as (B, N) integers. Scores become choices among the (B, N, K) `candidates`."""
    size, n = len(candidates), scenario.n_users
    if action_mode == "scores":
        return grant_from_the_top(checked_scores(actions, (size, n * scenario.n_candidates)), candidates)
    return checked_choices(actions, (size, n), n_choices(scenario, action_mode), action_mode)
