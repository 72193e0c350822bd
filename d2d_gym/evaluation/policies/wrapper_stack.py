"""Playing a policy inside its wrappers.

Wrappers may change observations and actions, keep state, and take several steps for one. So the policy plays a
second copy of the episode inside its real wrappers. The actions that reach that copy's simulator are then applied
to the episode that is scored. A stack is the list of a policy's wrappers.
"""

import inspect
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from d2d_gym.env.observation import Observation
from d2d_gym.env.simulator import ACTION_MODES
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.errors import InputError
from d2d_gym.evaluation.policies.actors import PredictActor, without_state
from d2d_gym.evaluation.policies.fingerprint import fingerprint
from d2d_gym.evaluation.policies.wrapped import Wrapper
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario

# A limit for one step: a wrapper may ask user by user, but must step the network in the end.
_DECISIONS_PER_USER = 1000


class Stack(NamedTuple):
    """How to build the environment that a policy plays in."""

    action_mode: str
    wrappers: tuple[Wrapper, ...] = ()  # the innermost first
    batch: bool = False  # they start from a batch of one network, not from a single environment

    def base(self, scenario: Scenario) -> D2DClusterEnv | D2DVectorEnv:
        """The environment without its wrappers."""
        if self.batch:
            return D2DVectorEnv(1, scenario, self.action_mode, n_threads=1)
        return D2DClusterEnv(scenario, self.action_mode)

    def around(self, env: Any) -> Any:
        """`env` inside the wrappers, whose running statistics are frozen."""
        for wrapper in self.wrappers:
            try:
                env = wrapper(env)
            except InputError:
                raise
            except Exception as error:
                raise InputError(f"cannot apply a wrapper: {type(error).__name__}: {error}") from error
            if not hasattr(env, "step"):
                raise InputError(f"a wrapper must return an environment, got {env!r:.80}")
        for layer in normalisers(env):
            setattr(layer, "training" if is_vec_env(layer) else "update_running_mean", False)
        return env

    def build(self, scenario: Scenario) -> Any:
        """The wrapped environment. If the wrappers need another action mode, the `InputError` names it."""
        base = self.base(scenario)
        try:
            return self.around(base)
        except InputError as error:
            if not (modes := [stack.action_mode for stack in self.in_possible_modes(scenario)]):
                raise
            choices = " or ".join(f'action_mode="{mode}"' for mode in modes)
            raise InputError(
                f'{error}. The wrappers do not take action_mode="{self.action_mode}": '
                f"give Wrapped(policy, wrappers=..., {choices})"
            ) from error

    def in_possible_modes(self, scenario: Scenario) -> Iterator["Stack"]:
        """This stack in each action mode in which its wrappers can be applied."""
        for mode in ACTION_MODES:
            stack = self._replace(action_mode=mode)
            try:
                stack.around(stack.base(scenario))
            except InputError:
                continue
            yield stack

    def under(self, *wrappers: Wrapper) -> "Stack":
        """This stack with more wrappers around it."""
        return self._replace(wrappers=self.wrappers + wrappers)


def stack_of(wrappers: tuple[Wrapper, ...], action_mode: str) -> Stack:
    """The stack of wrappers that a caller listed."""
    first = getattr(wrappers[0], "func", wrappers[0]) if wrappers else None  # also of a functools.partial
    return Stack(action_mode, wrappers, inspect.isclass(first) and issubclass(first, VectorEnv))


def is_vec_env(env: Any) -> bool:
    """Whether this is one of SB3's `VecEnv`s, without importing SB3."""
    return any(parent.__name__ == "VecEnv" for parent in type(env).__mro__)


def layers(env: Any) -> Iterator[Any]:
    """An environment and each one inside it, the outermost first. Of a list of them, the first stands for all."""
    while env is not None:
        yield env
        inside = (vars(env).get(name) for name in ("venv", "env", "users", "envs"))
        found = (part[0] if isinstance(part, list) and part else part for part in inside)
        env = next((part for part in found if hasattr(part, "step")), None)


def normalisers(env: Any) -> list[Any]:
    """The layers that normalise observations by running statistics."""
    return [layer for layer in layers(env) if "obs_rms" in vars(layer)]


def check_statistics(env: Any) -> None:
    """Refuse a normalising wrapper that has never seen an observation."""
    for layer in normalisers(env):
        parts = layer.obs_rms.values() if isinstance(layer.obs_rms, dict) else [layer.obs_rms]
        if all(getattr(part, "count", 1) < 1 for part in parts):
            raise InputError(
                f"a new {type(layer).__name__} lacks the statistics that the policy was trained with: give the "
                "training environment, as in Wrapped(policy, env=env), or set the wrapper's obs_rms"
            )


class StackActor(PredictActor):
    """For an object with `predict` that plays inside a stack of wrappers."""

    def __init__(self, policy: Any, stack: Stack, scenario: Scenario) -> None:
        super().__init__(policy, stack.action_mode)
        self.action_mode, self._stack = stack.action_mode, stack
        self._episode: _WrappedEpisode | None = None
        settings = [
            (type(layer), vars(layer).get("obs_rms"), _scalars(layer))
            for layer in (layers(stack.build(scenario)) if stack.wrappers else ())
        ]
        self._stack_fingerprint = fingerprint(settings)

    @property
    def fingerprint(self) -> str:
        """Changes with the policy, and with the wrappers' classes, settings and statistics."""
        return fingerprint([self.policy, self._stack_fingerprint])

    def reset(self) -> None:
        """Forget the last episode, and the wrappers' state."""
        super().reset()
        self._episode = None

    def _decide(self, observation: Observation, snapshot: Callable[[], Snapshot]) -> Any:
        if not self._stack.wrappers:
            return super()._decide(observation, snapshot)
        start = time.perf_counter()
        if (inner := self._episode) is None:
            inner = self._episode = _WrappedEpisode(self._stack, snapshot().scenario, snapshot().episode_seed)
        inner.simulated_s = time.perf_counter() - start
        for _ in range(_DECISIONS_PER_USER * len(observation["users"])):
            if inner.actions:
                self.simulated_s = inner.simulated_s
                return inner.actions.popleft()
            inner.step(without_state(self._predict(inner.observation, inner.action_masks, inner.n_rows)))
        raise InputError("the policy's wrappers never step the environment")


def _scalars(layer: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(layer).items() if isinstance(value, str | int | float)}


class _WrappedEpisode:
    """An episode inside the wrappers. `actions` gathers what reaches its simulator."""

    def __init__(self, stack: Stack, scenario: Scenario, seed: int) -> None:
        self._base, self._scenario, self._seed = stack.base(scenario), scenario, seed
        self._simulator, self._simulate = self._base.simulator, self._base.simulator.step
        self._simulator.step = self._record  # type: ignore[method-assign]
        self.actions: deque[np.ndarray] = deque()
        self.simulated_s, self._ended, self._steps = 0.0, False, 0
        self._env = stack.around(self._base)
        self.n_rows = 1 if isinstance(self._env, gym.Env) else self._env.num_envs
        if is_vec_env(self._env):
            self._env.seed(seed)
            self.observation = self._env.reset()
        else:
            self.observation = self._env.reset(seed=seed)[0]

    def step(self, action: Any) -> None:
        if self._ended or self._base.simulator is not self._simulator:
            raise self._diverged()
        action = action.detach().cpu().numpy() if hasattr(action, "detach") else action
        self.observation, _, *flags, _ = self._env.step(action)
        self._ended = any(np.any(flag) for flag in flags)

    def action_masks(self) -> np.ndarray:
        if is_vec_env(self._env):
            return np.stack(self._env.env_method("action_masks"))
        return next(layer for layer in layers(self._env) if hasattr(layer, "action_masks")).action_masks()

    def _record(self, actions: Any, *arguments: Any, **options: Any) -> Any:
        worlds, start = self._simulator.worlds, time.perf_counter()
        same = (worlds.seeds[0], worlds.clock[0]) == (self._seed, self._steps)
        if not same or self._base.scenario is not self._scenario:
            raise self._diverged()
        result = self._simulate(actions, *arguments, **options)
        self.actions.append(np.array(actions)[0])
        self._steps += 1
        self.simulated_s += time.perf_counter() - start
        return result

    def _diverged(self) -> InputError:
        return InputError(
            f"the policy's wrappers end the episode or change its seed or scenario, after {self._steps} of "
            f"{self._scenario.n_steps} steps: list the others, as in Wrapped(policy, wrappers=[...])"
        )


class Function:
    """Gives a function of the observation the method `predict`."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def reset(self) -> None:
        """Reset the function, if it has such a method."""
        getattr(self.function, "reset", lambda: None)()

    def predict(self, observation: Any) -> Any:
        """The function's answer."""
        return self.function(observation)
