"""`Settings`: the budget and hyperparameters of a training run. Each is a flag of `d2d-gym train`."""

from dataclasses import dataclass, fields
from typing import Any

from d2d_gym import limits
from d2d_gym.agents.general.learners import LEARNERS
from d2d_gym.agents.priced_ppo.agent import AgentConfig
from d2d_gym.errors import InputError
from d2d_gym.fields import check_choice, check_fields, setting
from d2d_gym.scenario import Scenario

ALGOS = ("ppo", "pairs", *LEARNERS)
# What `train --env ID` trains without --algo, for the ids where that is not "ppo".
DEFAULT_ALGOS = {"D2DUrban-v0": "pairs"}
SHARED = ("algo", "seed", "steps", "n_envs", "validations", "validation_episodes")  # the rest are "ppo"'s own
_BUDGETS = {"ppo": {"steps": 96_000, "n_envs": 8}, "pairs": {"steps": 57_600, "n_envs": 4}}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What to train, and for how long. `d2d-gym train --help` describes each field.

    `steps` and `n_envs` default to the algorithm's own. The fields from `learning_rate` to `actor_width` belong to
    "ppo"; a general learner has its hyperparameters in `d2d_gym.agents.general.learners`, and "pairs" in
    `d2d_gym.agents.pair_values.trainer`.

    Raises:
        InputError: For a value out of range, or one of "ppo"'s hyperparameters given to another algorithm.
    """

    algo: str = setting("ppo", "the algorithm", choices=ALGOS)
    seed: int = setting(0, "fixes the first weights, the episodes and the exploration", low=0, high=2**32 - 1)
    steps: int = setting(None, "environment steps, rounded up to whole iterations", low=1, high=10**15)
    n_envs: int = setting(None, "episodes in one iteration", low=1, high=limits.MAX_ENVS)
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
    validations: int = setting(10, "times the agent is validated after the start", low=1)
    validation_episodes: int = setting(24, "episodes in one validation", low=1, high=limits.MAX_ENVS)

    def __post_init__(self) -> None:
        check_choice("algo", self.algo, ALGOS)
        for name in ("steps", "n_envs"):
            if getattr(self, name) is None:
                budget = _BUDGETS.get(self.algo) or vars(LEARNERS[self.algo])
                object.__setattr__(self, name, budget[name])
        check_fields(self)
        for field in fields(self):
            if not self.uses(field.name) and getattr(self, field.name) != field.default:
                raise InputError(f"{field.name} is a hyperparameter of 'ppo' alone, not of {self.algo!r}")

    def uses(self, name: str) -> bool:
        """Whether the algorithm reads this field."""
        return self.algo == "ppo" or name in SHARED

    def in_use(self) -> dict[str, Any]:
        """The fields that the algorithm reads, as run.json holds them."""
        return {field.name: getattr(self, field.name) for field in fields(self) if self.uses(field.name)}

    def agent_config(self, scenario: Scenario) -> AgentConfig:
        """The config of the "ppo" agent that these settings train on this scenario."""
        slope = 0.0 if scenario.reward else self.caution * scenario.energy_weight / reward_unit(scenario)
        return AgentConfig(self.width, self.actor_width, self.actor_width // 2, slope, scenario.energy_budget)


def reward_unit(scenario: Scenario) -> float:
    """The reward for saving every PRB, roughly."""
    return 1.0 if scenario.reward else scenario.saving_weight + scenario.throughput_weight or 1.0
