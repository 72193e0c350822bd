"""Finding the stack that an SB3 model was trained in, from what the model itself records.

A model keeps its spaces and the last observation of its training. Stacks that could have given them are built for
real and compared with those. A model that fits none is refused: any guess would give a wrong score.
"""

import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import FlattenObservation, FrameStackObservation
from stable_baselines3.common.vec_env import VecFrameStack

from d2d_gym.agents.general.graph_policy import GraphPolicy
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.evaluation.policies.sb3 import vec_envs
from d2d_gym.evaluation.policies.sb3.vec_normalize import could_give, with_statistics
from d2d_gym.evaluation.policies.wrapped import Wrapped, Wrapper, listed
from d2d_gym.evaluation.policies.wrapper_copies import shapes
from d2d_gym.evaluation.policies.wrapper_stack import Stack, check_statistics, layers, stack_of
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers import PerUser

_HAND_OVER = "hand them over, as in d2d_gym.evaluation.Wrapped(model, wrappers=[...])"


class Misfit(InputError):
    """The model's spaces are not those of the task."""


def fitting_stack(model: Any, scenario: Scenario, given: Wrapped, file: Path | None) -> Stack:
    """The stack that `given` describes, completed from the model and from the files beside its `file`."""
    wrappers, vec_wrappers = listed(given.wrappers), listed(given.vec_wrappers)
    mode = given.action_mode or getattr(model, "action_mode", None)
    stacks = [_listed_stack(model, scenario, wrappers, mode)] if wrappers else _guesses(model, scenario, mode)
    misfit, fitting = None, []
    for stack in stacks:
        stack = stack.under(vec_envs.as_vec_env, *vec_wrappers) if vec_wrappers else stack
        env = stack.build(scenario)
        frames = _frames(model, _space(env, "observation_space"))
        if frames > 1:
            stack = stack.under(vec_envs.as_vec_env, functools.partial(VecFrameStack, n_stack=frames))
            env = stack.build(scenario)
        if problem := why_misfit(model, env):
            same_shape = shapes(model.observation_space) == shapes(_space(env, "observation_space"))
            misfit = problem if same_shape or not misfit else misfit
        else:
            fitting.append((stack, env))
    if not fitting:
        raise Misfit(f"{misfit}; if it was trained under wrappers, {_HAND_OVER}")
    # Two ways to stack and flatten frames give one space. The last observation tells them apart.
    seen, original = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if isinstance(original, np.ndarray) and original.shape == getattr(seen, "shape", None):
        seen = original  # from before a VecNormalize
    shown = [(stack, env) for stack, env in fitting if len(fitting) > 1 and could_give(env, seen)]
    stack, env = (shown or fitting)[0]
    if getattr(model, "num_timesteps", 1):
        check_statistics(env)
    stack = with_statistics(model, scenario, stack, given.vecnormalize, file)
    guess = "VecFrameStack" if len(shown or fitting) > 1 else None
    if not wrappers and any(isinstance(layer, FrameStackObservation) for layer in layers(env)):
        guess = 'FrameStackObservation with padding_type="reset"'
    if guess:
        message = f"the model is taken to stack frames by {guess}; if its wrappers were others, {_HAND_OVER}"
        warnings.warn(message, InputWarning, stacklevel=2)
    return stack


def why_misfit(model: Any, env: Any) -> str | None:
    """What keeps the model from playing in this environment, if anything does."""
    expected, offered = model.observation_space, _space(env, "observation_space")
    if _takes_any_size(model) and isinstance(offered, spaces.Dict):
        keys = ("users", "candidates")
        wanted, given = ({key: shapes(space)[key][-1] for key in keys} for space in (expected, offered))
        if wanted != given:
            return f"the model observes {wanted} columns, but the scenario gives {given}"
        wanted, given = (shapes(space).get("time") for space in (expected, offered))
        if wanted and wanted != given:  # as when frames are stacked along a new axis
            return f"the model observes a time of shape {wanted}, but the scenario gives {given}"
        return None
    if model.action_space != (actions := _space(env, "action_space")):
        users = [len(getattr(space, "nvec", ())) for space in (model.action_space, actions)]
        if all(users) and users[0] != users[1]:
            return f"the model was made for {users[0]} users, but the scenario has {users[1]} users"
        return f"the model acts in {model.action_space!s:.120}, but the scenario takes {actions!s:.120}"
    if shapes(expected) != shapes(offered):
        return f"the model observes {shapes(expected)}, but the scenario gives {shapes(offered)}"
    flat: list[Any] = [spaces.flatten_space(space) for space in (expected, offered)]
    if not np.array_equal([flat[0].low, flat[0].high], [flat[1].low, flat[1].high]):
        return (
            "the model's observations have other bounds than the scenario's, as under NormalizeObservation, whose "
            "statistics only the training environment holds: give that, as in Wrapped(model, env=env)"
        )
    return None


def _space(env: Any, name: str) -> Any:
    """A space of a single environment, or of one row of a batch."""
    return getattr(env, f"single_{name}" if isinstance(env, VectorEnv) else name)


def _takes_any_size(model: Any) -> bool:
    policy = getattr(model, "policy", model)
    return isinstance(policy, GraphPolicy) or bool(getattr(policy, "any_size", False))


def _frames(model: Any, offered: spaces.Space) -> int:
    """How many offered observations fill one that the model expects; 1 unless it is a whole number."""
    expected = model.observation_space
    if _takes_any_size(model):  # only the time is of the same size in every network
        if not all(
            isinstance(space, spaces.Dict) and "time" in space.spaces for space in (expected, offered)
        ):
            return 1
        expected, offered = expected["time"], offered["time"]  # type: ignore[index]
    frames, rest = divmod(spaces.flatdim(expected), spaces.flatdim(offered))
    return 1 if rest else max(frames, 1)


def _guesses(model: Any, scenario: Scenario, mode: str | None) -> Iterator[Stack]:
    """The usual ways to show the environment to a model with this action space, the plainest first."""
    if isinstance(model.action_space, spaces.Discrete):
        if (choices := int(model.action_space.n) - 1) > scenario.n_candidates:
            raise InputError(
                f"the model chooses among {choices} candidates, but the scenario offers {scenario.n_candidates}"
            )
        yield Stack("candidates", (functools.partial(PerUser, n_candidates=choices),), batch=True)
        return
    scores = model.action_space.shape if isinstance(model.action_space, spaces.Box) else ()
    if len(scores) == 1 and scores[0] <= scenario.n_candidates and mode in (None, "scores"):
        yield Stack("scores", (functools.partial(PerUser, n_candidates=scores[0]),), batch=True)
        if scenario.n_users > 1:  # A whole network has more scores than that.
            return
    plain = Stack(mode or _mode(model, scenario))
    yield plain
    frames = _frames(model, plain.base(scenario).observation_space)
    stacked = functools.partial(FrameStackObservation, stack_size=frames)
    if frames > 1:
        yield plain.under(stacked)
    if _takes_any_size(model):
        return
    yield plain.under(FlattenObservation)
    if frames > 1:
        yield plain.under(stacked, FlattenObservation)
        yield plain.under(FlattenObservation, stacked)
        yield plain.under(FlattenObservation, stacked, FlattenObservation)


def _listed_stack(model: Any, scenario: Scenario, wrappers: tuple[Wrapper, ...], mode: str | None) -> Stack:
    """The caller's wrappers, around the action mode with which they give the model's action space."""
    if mode:
        return stack_of(wrappers, mode)
    usual = stack_of(wrappers, "candidates")
    possible = list(usual.in_possible_modes(scenario))
    actions = {stack.action_mode: _space(stack.build(scenario), "action_space") for stack in possible}
    if actions.get("candidates") == usual.base(scenario).simulator.action_space:  # they leave actions alone
        return stack_of(wrappers, _mode(model, scenario))
    fitting = [mode for mode, space in actions.items() if space == model.action_space]
    if "candidates" in fitting or len(fitting or actions) != 1:
        return usual
    return stack_of(wrappers, next(iter(fitting or actions)))


def _mode(model: Any, scenario: Scenario) -> str:
    """The action mode that the model's action space stands for."""
    if isinstance(model.action_space, spaces.Box):
        return "scores"
    choices, n = getattr(model.action_space, "nvec", [0]), scenario.n_users
    if _takes_any_size(model) or not choices[0] == len(choices) == n:
        return "candidates"
    if n != scenario.n_candidates + 1:
        return "assignment"
    # Both modes have these spaces. Their masks differ: going direct is the first choice, or the user's own index.
    seen, space = getattr(model, "_last_obs", None), Stack("candidates").base(scenario).observation_space
    if isinstance(seen, np.ndarray) and seen.shape[1:] == (spaces.flatdim(space),):
        seen = {"action_mask": np.stack([spaces.unflatten(space, row)["action_mask"] for row in seen])}
    if isinstance(seen, dict) and (mask := seen.get("action_mask", np.empty(0))).shape[1:] == (n, n):
        first = (mask[:, :, 0] == 1).all() and (np.diff(mask) <= 0).all()  # filled slots come first
        own = (mask.diagonal(0, 1, 2) == 1).all() and (mask == mask.swapaxes(1, 2)).all()  # range is mutual
        if first != own:
            return "candidates" if first else "assignment"
    raise InputError(
        f"with {n} users and {n - 1} candidates both action modes have the same spaces: say which the model was "
        'trained in, as in Wrapped(model, action_mode="assignment") or model.zip:action_mode=assignment'
    )
