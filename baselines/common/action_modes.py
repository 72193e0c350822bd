"""How `predict`, of a baseline or an agent, finds the environment's action mode and answers in it."""

import warnings
from typing import Any

import numpy as np

from d2d_gym.env.observation import Observation, to_assignment
from d2d_gym.errors import InputError

NOT_AN_OBSERVATION = "predict takes the environment's own Dict observation, or a batch of them"


def env_attribute(env: Any, name: str) -> Any:
    """An attribute of the d2d-gym environment inside any wrappers, single or vectorised."""
    try:
        if hasattr(env, "get_attr"):  # SB3's VecEnv, and Gymnasium's sync and async ones
            return env.get_attr(name)[0]
        inner = env.unwrapped
        return inner.get_attr(name)[0] if hasattr(inner, "get_attr") else getattr(inner, name)
    except AttributeError:
        raise InputError(f"env must be a d2d-gym environment, got {env!r}") from None


def shown_mode(observation: Observation) -> str:
    """The action mode that the mask's width shows. Nothing else shows it, so without a mask this warns."""
    if "action_mask" not in observation:
        warnings.warn(
            'this observation has no mask to show the action mode, so predict assumes "candidates": '
            "call bind(env) on the policy first",
            stacklevel=3,
        )
        return "candidates"
    by_slot = observation["action_mask"].shape[-1] == observation["candidates"].shape[-2] + 1
    return "candidates" if by_slot else "assignment"


def in_mode(action: np.ndarray, candidates: np.ndarray, mode: str) -> np.ndarray:
    """A (..., N) "candidates" action, given the (..., N, K) candidates, as an action of this mode."""
    if mode == "scores":
        chosen = action[..., None] == np.arange(1, candidates.shape[-1] + 1)
        return np.where(chosen, 1, -1).astype(np.float32).reshape(*action.shape[:-1], -1)
    return to_assignment(action, candidates) if mode == "assignment" else action
