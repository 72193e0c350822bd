"""What it takes to be an algorithm: `Algorithm`, with its `Trainer` and its agent. See docs/how-to/training.md."""

import dataclasses
import importlib
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from d2d_gym import limits
from d2d_gym.agents.checkpoint import Tensors
from d2d_gym.agents.overrides import checked
from d2d_gym.fields import setting
from d2d_gym.scenario import Scenario


@dataclass(frozen=True, kw_only=True)
class SharedSettings:
    """The fields of `Settings` that every algorithm has."""

    algo: str = setting("ppo", "the algorithm")
    seed: int = setting(0, "fixes the first weights, the episodes and the exploration", low=0, high=2**32 - 1)
    steps: int = setting(None, "environment steps, rounded up to whole iterations", low=1, high=10**15)
    n_envs: int = setting(None, "episodes in one iteration", low=1, high=limits.MAX_ENVS)
    validations: int = setting(10, "times the agent is validated after the start", low=1)
    validation_episodes: int = setting(24, "episodes in one validation", low=1, high=limits.MAX_ENVS)
    overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict, hash=False)


class StoredAgent(Protocol):
    """An agent that a checkpoint can hold: `config` is a dict of JSON values, and `weights` are float arrays."""

    action_mode: str
    config: Any
    weights: Tensors

    @property
    def fingerprint(self) -> str:
        """Changes with the weights. An own agent may leave it out."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """The action for the environment's own observation, and `state`."""


class Trainer(Protocol):
    """One run of an algorithm, which advances an iteration at a time."""

    steps_per_iteration: int

    @property
    def logged(self) -> tuple[str, ...]:
        """The names in the result of `iterate`. "score" is drawn in the learning curve."""

    def iterate(self, first_seed: int, budget_left: float) -> dict[str, float]:
        """Train on the episodes from `first_seed` on. `budget_left` falls from 1 to 0 over the run."""

    def agent(self) -> StoredAgent:
        """An agent with a copy of the present weights."""

    def state(self) -> Tensors:
        """What training needs to go on, besides the agent: float or int64 arrays."""

    def restore(self, stored: Tensors) -> None:
        """Go on from the arrays of `state` and the agent's weights, whose names here start with "agent."."""


@dataclass(frozen=True)
class Algorithm:
    """Something that `d2d-gym train --algo` can train. A subclass defines at least `trainer` and `load`.

    Attributes:
        doc: One line that describes it.
        steps: Its default budget, in steps of one network.
        n_envs: The networks that it steps together by default.
        hyperparameters: A dataclass with a default for each field. `--set` changes them.
        flags: The hyperparameters that are also fields of `Settings`, and so flags of the command.
    """

    doc: str
    steps: int
    n_envs: int
    hyperparameters: ClassVar[type] = dataclasses.make_dataclass("NoHyperparameters", ())
    flags: ClassVar[tuple[str, ...]] = ()

    def trainer(self, scenario: Scenario, settings: Any, device: str) -> Any:
        """A new `Trainer` for these `Settings`. Raise `InputError` for a scenario that it cannot learn."""
        raise NotImplementedError(f"{type(self).__name__} must define trainer(scenario, settings, device)")

    def load(self, config: dict[str, Any], weights: Tensors, scenario: Scenario | None) -> Any:
        """The agent that had this config and these weights. `scenario` is the task that it will play, if known."""
        raise NotImplementedError(f"{type(self).__name__} must define load(config, weights, scenario)")

    def configured(self, overrides: Mapping[str, Any]) -> Any:
        """The hyperparameters with `settings.overrides` applied. A wrong key or value raises `InputError`."""
        return self.hyperparameters(**checked(overrides, typing.get_type_hints(self.hyperparameters)))

    def describe(self, agent: Any) -> dict[str, Any]:
        """The JSON values that a checkpoint holds beside the agent's weights. `load` gets the "config"."""
        return {"config": agent.config}

    def bytes_per_user_step(self, scenario: Scenario) -> int:
        """Roughly the memory that an iteration keeps for each step of each user: by default, the observation."""
        return 200 + 50 * scenario.n_candidates

    def suits(self, scenario: Scenario) -> bool:
        """Whether to train it on this scenario when no algorithm is named."""
        return False

    def following(self, agent: Any, scenario: Scenario) -> Any:
        """A shipped agent, adapted to the terms of the scenario that it will play."""
        return agent


@dataclass(frozen=True)
class Deferred(Algorithm):
    """Stands for the algorithm at `place`, "MODULE:NAME", whose module loads torch and so is imported on first use."""

    place: str
    default_for: Callable[[Scenario], bool]

    @property
    def algorithm(self) -> Algorithm:
        """What it stands for."""
        module, name = self.place.split(":")
        return getattr(importlib.import_module(module), name)

    def trainer(self, scenario: Scenario, settings: Any, device: str) -> Any:
        """The algorithm's."""
        return self.algorithm.trainer(scenario, settings, device)

    def load(self, config: dict[str, Any], weights: Tensors, scenario: Scenario | None) -> Any:
        """The algorithm's."""
        return self.algorithm.load(config, weights, scenario)

    def configured(self, overrides: Mapping[str, Any]) -> Any:
        """The algorithm's."""
        return self.algorithm.configured(overrides)

    def suits(self, scenario: Scenario) -> bool:
        """Whether `default_for` holds."""
        return self.default_for(scenario)

    def following(self, agent: Any, scenario: Scenario) -> Any:
        """The algorithm's."""
        return self.algorithm.following(agent, scenario)
