"""`what_if`: the true outcome of a clustering in the coming step, without taking it."""

import copy
import warnings
from typing import Any

import numpy as np

from d2d_gym.env import actions as A
from d2d_gym.env.counterfactual import predicted_outcomes
from d2d_gym.env.outcome import REWARD
from d2d_gym.env.own_reward import apply_own_reward
from d2d_gym.env.requests import read_requests
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.fields import check_choice
from d2d_gym.network.snapshot import Snapshot

_EITHER = (
    "what_if took these values for each user's head, but they are also an action of this environment: "
    'give action_mode="assignment" or "candidates"'
)


def what_if(snapshot: Snapshot, head: Any, action_mode: str | None = None) -> dict[str, Any]:
    """What this clustering would cost in the coming step, by the simulator's own model. Nothing is changed.

    It knows the interference that the clustering would cause, which a real network does not, but no later step.
    A policy that calls it should say so beside its score.

    Args:
        snapshot: the environment's own `snapshot()`.
        head: (N,) each user's head or its own index, or the action that the snapshot's environment takes.
            Requests are rejected as in `step`.
        action_mode: which of these `head` is. By default its values tell. In a network so small that they can
            mean either, they are taken for heads, with a warning.

    Returns:
        The `info` that `step` would give, and its reward under the key "reward". An own reward that keeps state
        is asked as it stood at the start of the episode.

    Raises:
        InputError: if `head` is no such action, or the snapshot was rebuilt from an observation and lacks the gains.
    """
    s, n = snapshot.scenario, snapshot.n_users
    if not snapshot.knows_all_links:
        raise InputError(
            "what_if needs the environment's own snapshot: an observation lacks this scenario's gains"
        )
    if action_mode is not None:
        check_choice("action_mode", action_mode, A.ACTION_MODES)
        return _outcome(snapshot, head, action_mode)
    if snapshot.action_mode == "scores" and np.asarray(head).dtype.kind == "f":
        return _outcome(snapshot, head, "scores")
    if snapshot.action_mode != "candidates":
        return _outcome(snapshot, head, "assignment")
    action = A.checked_choices([head], (1, n), max(n, s.n_candidates + 1), "assignment")[0]
    if action.max() >= n:
        return _outcome(snapshot, action, "candidates")
    as_heads = _outcome(snapshot, action, "assignment")
    if action.max() > s.n_candidates or (action == np.arange(n)).all():
        return as_heads
    # As heads, these values would have every later user join one of the first few.
    if n > s.n_candidates + 1 and (as_heads["rejected"] or not action.any()):
        return _outcome(snapshot, action, "candidates")
    warnings.warn(_EITHER, InputWarning, stacklevel=2)
    return as_heads


def _outcome(snapshot: Snapshot, given: Any, action_mode: str) -> dict[str, Any]:
    s, candidates = snapshot.scenario, snapshot.candidates
    if action_mode != "assignment" and not candidates.size:
        raise InputError(f"action_mode={action_mode!r} needs the environment's own snapshot")
    action = A.choices_of([given], s, action_mode, candidates[None])[0]
    requests = np.empty((1, snapshot.n_users), np.int64)
    read_requests(snapshot.params[0], candidates, action, action_mode == "assignment", requests[0])
    outcome = predicted_outcomes(snapshot, requests, shares=True)
    outcome.warn_if_unsettled()
    if s.reward is not None:
        apply_own_reward(copy.deepcopy(s.reward), snapshot, outcome, 0)
    return outcome.info(0) | {"reward": outcome.totals.item(REWARD), "episode_seed": snapshot.episode_seed}
