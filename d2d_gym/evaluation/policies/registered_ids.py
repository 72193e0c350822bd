"""The task behind an environment id: one of ours, or one that a user registered on top of ours."""

import dataclasses
import os
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from d2d_gym.errors import InputError, InputWarning, suggest
from d2d_gym.evaluation.policies.wrapper_copies import copied_stack, is_bystander
from d2d_gym.evaluation.policies.wrapper_stack import Stack, layers
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.io.scenario_file import load_scenario
from d2d_gym.own_code import imported_digest
from d2d_gym.scenario import PRESETS, Scenario

_CHANGE_REWARD = (gym.RewardWrapper, gym.wrappers.NormalizeReward)


class Registered(NamedTuple):
    """What an id stands for."""

    scenario: Scenario
    stack: Stack | None = None  # the action mode and the wrappers of a user's id


def resolve_id(
    env_id: str, scenario: Scenario | str | os.PathLike | None = None, **changes: Any
) -> Registered:
    """Like `resolve_scenario`, for any id that `gym.make` turns into one of our environments.

    Raises:
        InputError: The id is unknown, is no d2d-gym environment, or changes the task in a way that we cannot score.
    """
    if not isinstance(env_id, str) or env_id in PRESETS:
        return Registered(resolve_scenario(env_id, scenario, **changes))
    env = _make(env_id)
    stack = copied_stack(env)
    if stack is None:
        raise InputError(f"{env_id} is not built on a d2d-gym environment")
    own = env.unwrapped.scenario
    if isinstance(scenario, str | os.PathLike):
        scenario = load_scenario(os.fspath(scenario), base=own)
    task = resolve_scenario(scenario=own if scenario is None else scenario, **changes)
    names = [field.name for field in dataclasses.fields(task)]
    changed = {name: getattr(task, name) for name in names if getattr(task, name) != getattr(own, name)}
    if changed and stack.wrappers:  # they are made for their environment's spaces
        stack = copied_stack(_make(env_id, **changed), task)
    for layer in layers(env):
        if isinstance(layer, gym.wrappers.TimeLimit) and layer._max_episode_steps < task.n_steps:
            raise InputError(
                f"{env_id} cuts episodes of {task.n_steps} steps short by max_episode_steps: register it with "
                f"n_steps={layer._max_episode_steps} instead"
            )
        if isinstance(layer, _CHANGE_REWARD):
            message = (
                f"scores are the scenario's reward, not what {type(layer).__name__} in {env_id} makes of it: "
                "give an own reward as the scenario's `reward`"
            )
            warnings.warn(message, InputWarning, stacklevel=3)
    return Registered(task, stack)


def training_wrappers(env_id: str) -> list[str]:
    """The names of an id's wrappers that change what a learner sees, does or earns."""
    around = [] if env_id in PRESETS else list(layers(_make(env_id)))[:-1]
    return [type(w).__name__ for w in around if isinstance(w, _CHANGE_REWARD) or not is_bystander(w)]


def _make(env_id: str, **changes: Any) -> Any:
    if ":" in env_id and str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))  # for module:id; it stays, because workers import the wrappers
    try:
        env = gym.make(env_id, disable_env_checker=True, **changes)
    except gym.error.UnregisteredEnv:
        hint = suggest(env_id, PRESETS)
        raise InputError(f"unknown environment {env_id!r}: {hint} (name your own as MODULE:ID)") from None
    except Exception as error:  # a user's entry point can raise anything
        raise InputError(f"cannot make {env_id}: {type(error).__name__}: {error}") from error
    if ":" in env_id:
        imported_digest(sys.modules[env_id.partition(":")[0]])  # warns if the module was edited
    return env
