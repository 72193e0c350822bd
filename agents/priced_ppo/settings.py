"""The hyperparameters of `ppo`. Each is also a flag of `d2d-gym train`."""

from dataclasses import dataclass

from d2d_gym.agents.algorithm import SharedSettings
from d2d_gym.agents.priced_ppo.agent import AgentConfig
from d2d_gym.fields import setting
from d2d_gym.scenario import Scenario


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    """`d2d-gym train --help` describes each field."""

    learning_rate: float = setting(4e-3, "of the actor; falls linearly to 0", low=0, high=1)
    actor_steps: int = setting(
        256, "steps of an iteration that the actor learns from, if they are independent", low=1
    )
    batch_size: int = setting(32, "environment steps in one update", low=2)
    epochs: int = setting(1, "passes of PPO over an iteration", low=1, high=1000)
    clip_range: float = setting(0.2, "PPO's bound on the change of a probability", low=0.001, high=10)
    entropy_coef: float = setting(0.0, "weight of the entropy bonus", low=0, high=10)
    gamma: float = setting(
        0.9, "discount, for own rewards and role changes; otherwise the prices hold the future", low=0, high=1
    )
    gae_lambda: float = setting(0.9, "trace of the advantages and of the price targets", low=0, high=1)
    price_learning_rate: float = setting(3e-3, "of the price network; falls linearly to 0", low=0, high=1)
    caution: float = setting(
        1.0, "factor on the price of energy; more keeps more users in budget", low=0, high=1000
    )
    width: int = setting(64, "of the price network", low=1, high=4096)
    actor_width: int = setting(32, "of the actor", low=2, high=4096)


@dataclass(frozen=True, kw_only=True)
class PPOSettings(Hyperparameters, SharedSettings):
    """All that a run of `ppo` reads."""

    def agent_config(self, scenario: Scenario) -> AgentConfig:
        """The config of the "ppo" agent that these settings train on this scenario."""
        slope = 0.0 if scenario.reward else self.caution * scenario.energy_weight / reward_unit(scenario)
        return AgentConfig(self.width, self.actor_width, self.actor_width // 2, slope, scenario.energy_budget)


def reward_unit(scenario: Scenario) -> float:
    """The reward for saving every PRB, roughly."""
    return 1.0 if scenario.reward else scenario.saving_weight + scenario.throughput_weight or 1.0
