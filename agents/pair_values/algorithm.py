"""The registry's entry for `pairs`. Importing this loads no torch."""

import dataclasses
from typing import Any

from d2d_gym.agents.algorithm import Algorithm, SharedSettings, Trainer
from d2d_gym.agents.checkpoint import Tensors
from d2d_gym.agents.columns import check_same, checked_layout
from d2d_gym.agents.pair_values.agent import PairAgent, PairConfig
from d2d_gym.agents.pair_values.inputs import LAYOUT
from d2d_gym.agents.pair_values.settings import Recipe, can_observe, models_reward
from d2d_gym.errors import InputError
from d2d_gym.scenario import Scenario


class PairValues(Algorithm):
    """The default wherever it can be trained."""

    hyperparameters = Recipe

    def trainer(self, scenario: Scenario, settings: SharedSettings, device: str) -> Trainer:
        """A `PairTrainer`."""
        from d2d_gym.agents.pair_values.trainer import PairTrainer

        return PairTrainer(scenario, settings, device)

    def load(self, config: dict[str, Any], weights: Tensors, scenario: Scenario | None) -> PairAgent:
        """A `PairAgent`, if it was trained on the columns that it reads today and the scenario shows them."""
        check_same(checked_layout(config.pop("columns")), LAYOUT)
        if scenario is not None and not can_observe(scenario):
            raise InputError('this agent needs a scenario with observation="extended"')
        return PairAgent(PairConfig(**config), weights)

    def describe(self, agent: PairAgent) -> dict[str, Any]:
        """Its config and its columns."""
        return {"config": dataclasses.asdict(agent.config) | {"columns": LAYOUT}}

    def suits(self, scenario: Scenario) -> bool:
        """Whether it can be trained on the scenario."""
        at_once = not (scenario.file_traffic or scenario.link_setup_steps)
        return can_observe(scenario) and models_reward(scenario) and at_once

    def following(self, agent: PairAgent, scenario: Scenario) -> PairAgent:
        """The same weights with the scenario's budget, penalty, signalling and wrap-around."""
        return PairAgent(agent.config.following(scenario), agent.weights)


PAIRS = PairValues("our agent for links that disturb each other", steps=57_600, n_envs=4)
