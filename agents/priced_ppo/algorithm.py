"""The registry's entry for `ppo`. Importing this loads no torch."""

import dataclasses
from typing import Any

from d2d_gym.agents.algorithm import Algorithm, Trainer
from d2d_gym.agents.checkpoint import Tensors
from d2d_gym.agents.columns import RELEASED, check_same, checked_layout
from d2d_gym.agents.priced_ppo.agent import Agent, AgentConfig
from d2d_gym.agents.priced_ppo.settings import Hyperparameters
from d2d_gym.errors import InputError
from d2d_gym.scenario import Scenario


class PricedPPO(Algorithm):
    """Its hyperparameters are fields of `Settings`."""

    hyperparameters = Hyperparameters
    flags = tuple(field.name for field in dataclasses.fields(Hyperparameters))

    def trainer(self, scenario: Scenario, settings: Any, device: str) -> Trainer:
        """A `UserPPO`."""
        if scenario.file_traffic:
            raise InputError("'ppo' has the saving in PRBs built in, not file_traffic: use --algo ppo-mlp")
        from d2d_gym.agents.priced_ppo.trainer import UserPPO

        return UserPPO(scenario, settings, device)

    def load(self, config: dict[str, Any], weights: Tensors, scenario: Scenario | None) -> Agent:
        """An `Agent`, if it was trained on the columns that it reads today."""
        check_same(checked_layout(config.pop("columns")), RELEASED)
        return Agent(AgentConfig(**config), weights)

    def describe(self, agent: Agent) -> dict[str, Any]:
        """Its config and its columns."""
        return {"config": dataclasses.asdict(agent.config) | {"columns": RELEASED}}

    def bytes_per_user_step(self, scenario: Scenario) -> int:
        """An iteration keeps the actor's inputs and the price curves."""
        return 800 + 150 * scenario.n_candidates

    def following(self, agent: Agent, scenario: Scenario) -> Agent:
        """An agent that prices energy against the scenario's budget, or not at all if energy is free.

        Any other `energy_weight` leaves the slope as trained: the actor's corrections are fitted to it, and the
        agent scores less with the scenario's own.
        """
        if not agent.config.energy_slope or scenario.reward is not None:
            return agent
        if not scenario.energy_weight:
            return Agent(dataclasses.replace(agent.config, energy_slope=0.0), agent.weights)
        return Agent(dataclasses.replace(agent.config, energy_budget=scenario.energy_budget), agent.weights)


PPO = PricedPPO("our agent, with the task built in", steps=96_000, n_envs=8)
