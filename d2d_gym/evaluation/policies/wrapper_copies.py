"""Copying the wrappers of a live Gymnasium environment, with their state, to put them around another."""

import functools
import inspect
import io
import pickle
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium import spaces

from d2d_gym.env.observation import columns
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.errors import InputError
from d2d_gym.evaluation.policies.wrapped import Wrapper
from d2d_gym.evaluation.policies.wrapper_stack import Stack, layers
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers import PerUser

# A bystander is a wrapper of Gymnasium or SB3 that changes neither observations nor actions. These are not
# copied, since a policy does not need them and some hold open files.
BYSTANDERS = frozenset(
    [
        "ClipReward",
        "HumanRendering",
        "Monitor",
        "NormalizeReward",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "TimeLimit",
        "TransformReward",
        "VecCheckNan",
        "VecMonitor",
        "VecVideoRecorder",
    ]
)


def is_bystander(layer: Any) -> bool:
    """Whether a wrapper is known to leave observations and actions alone."""
    kind = type(layer)
    return kind.__name__ in BYSTANDERS and kind.__module__.startswith(("gymnasium.", "stable_baselines3."))


def overrides(thing: Any, parent: type, *methods: str) -> bool:
    """Whether the class of `thing` replaces any of these methods of its parent."""
    return any(getattr(type(thing), name, None) is not getattr(parent, name, None) for name in methods)


def shapes(space: spaces.Space) -> Any:
    """A space's shape, or those of its parts by name."""
    if isinstance(space, spaces.Dict):
        return {key: shapes(part) for key, part in space.items()}
    return space.shape


def other_observation(trained: Scenario, scenario: Scenario) -> str:
    """The message for a policy that was trained on other columns than the scenario shows."""
    where = "in the Scenario, or in the TOML file given as --scenario"
    if trained.observation == scenario.observation:
        was, now = ("with", "lacks") if trained.phone_limits else ("without", "has")
        return (
            f"the policy was trained {was} the observation's columns on phone limits, but the scenario {now} them: "
            f"train it on this task, or set phone_limits to {str(trained.phone_limits).lower()} {where}"
        )
    settings = f'observation="{trained.observation}"'
    if trained.observation == "extended" and trained.phone_limits != scenario.phone_limits:
        settings += f" and phone_limits to {str(trained.phone_limits).lower()}"
    return (
        f"the policy was trained with the {trained.observation} observation, but the scenario has the "
        f"{scenario.observation} one: set {settings} {where}"
    )


def copied_stack(env: Any, scenario: Scenario | None = None) -> Stack | None:
    """The stack of a Gymnasium environment or batch; None unless a d2d-gym environment lies inside.

    Raises:
        InputError: Its wrappers cannot be copied, or were built for other spaces than those of `scenario`.
    """
    chain = list(layers(env))
    *outer, base = chain
    if not isinstance(base, D2DClusterEnv | D2DVectorEnv):
        return None
    batch = isinstance(base, D2DVectorEnv)
    if overrides(base, D2DVectorEnv if batch else D2DClusterEnv, "reset", "step"):
        name = type(base).__name__
        raise InputError(f"{name} has its own reset or step: put that change in a wrapper instead")
    wrappers = [_copy(layer, chain[k + 1 :]) for k, layer in enumerate(outer) if not is_bystander(layer)]
    stack = Stack(base.action_mode, tuple(reversed(wrappers)), batch)
    if scenario is not None and wrappers and columns(base.scenario) != columns(scenario):
        raise InputError(other_observation(base.scenario, scenario))
    if scenario is not None and wrappers and not any(isinstance(layer, PerUser) for layer in outer):
        if base.scenario.n_users != scenario.n_users:
            raise InputError(
                f"the policy was made for {base.scenario.n_users} users, but the scenario has {scenario.n_users}"
            )
        trained, given = (shapes(env.simulator.observation_space) for env in (base, stack.base(scenario)))
        if trained != given:
            raise InputError(f"the policy's wrappers observe {trained}, but the scenario gives {given}")
    return stack


def required_stack(stack: Stack | None, env: Any) -> Stack:
    """The stack that was copied from the caller's `env`, or an `InputError` if there was none to copy."""
    if stack is None:
        raise InputError(f"env must be an open d2d-gym environment inside its wrappers, got {env!r:.80}")
    return stack


def _copy(layer: Any, inside: list[Any]) -> Wrapper:
    if isinstance(layer, PerUser):  # it fits itself to the number of users
        changed = overrides(layer, PerUser, "reset", "step", "rows", "network_actions")
        return functools.partial(type(layer) if changed else PerUser, n_candidates=layer.n_candidates)
    if isinstance(layer, gym.vector.SyncVectorEnv):
        return _synced
    return Copy(layer, inside)


def _synced(env: gym.Env) -> gym.vector.VectorEnv:
    return gym.vector.SyncVectorEnv([lambda: env])


class Copy:
    """One wrapper as it is now. Each call puts a new copy of it around an environment.

    Whatever in it points to an environment inside it, be it an attribute or a closure, points to the new one.
    """

    def __init__(self, layer: Any, inside: list[Any]) -> None:
        # References to inner layers are pickled as depths from the base. A bystander has that of the layer it wraps.
        depth, depths = 0, {}
        for env in reversed(inside):
            depth += not is_bystander(env)
            depths[id(env)] = depth
        if hasattr(inside[-1], "simulator"):
            depths[id(inside[-1].simulator)] = 0
        depths[id(layer)] = self._depth = depth + 1
        self._derived = "class_attributes" in vars(layer)  # SB3's wrappers list their class's members
        state = {name: value for name, value in vars(layer).items() if name != "class_attributes"}
        self._kind: Any = type(layer)

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, thing: Any) -> int | None:
                return depths.get(id(thing))

        try:
            Pickler(file := io.BytesIO()).dump(state)
        except Exception as error:  # an object's own __reduce__ can raise anything
            raise InputError(
                f"cannot copy the wrapper {type(layer).__name__} ({error}): list the wrappers instead, as in "
                "Wrapped(policy, wrappers=[...])"
            ) from error
        self._packed = file.getvalue()

    def __call__(self, env: Any) -> Any:
        """A new copy of the wrapper, around `env`."""
        layer, inside = self._kind.__new__(self._kind), list(layers(env))
        parts = dict(enumerate([inside[-1].simulator, *reversed(inside)]))
        parts |= {self._depth - 1: env, self._depth: layer}

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, depth: int) -> Any:
                return parts[depth]

        vars(layer).update(Unpickler(io.BytesIO(self._packed)).load())
        if self._derived:
            layer.class_attributes = dict(inspect.getmembers(self._kind))
        if "num_envs" in vars(layer) and hasattr(env, "num_envs"):
            layer.num_envs = env.num_envs
        return layer
