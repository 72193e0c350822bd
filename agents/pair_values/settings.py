"""The hyperparameters of `pairs`, and the scenarios that it can learn."""

from dataclasses import dataclass

from d2d_gym.fields import check_fields, setting
from d2d_gym.scenario import Scenario


@dataclass(frozen=True)
class Recipe:
    """The hyperparameters of `--algo pairs`."""

    width: int = setting(64, "of the hidden layers", low=2, high=4096)
    probes: int = setting(24, "pairs whose difference reward is computed in each step", low=1)
    learning_rate: float = setting(2e-3, "falls linearly to 0", low=0, high=1)
    trace: float = setting(0.9, "λ of the price targets", low=0, high=1)
    price_updates: int = setting(48, "updates of the price network in an iteration", low=0, high=10**4)
    price_batch: int = setting(1024, "steps of users in one such update", low=1, high=10**5)
    value_epochs: int = setting(2, "passes of the value network over an iteration", low=0, high=1000)
    value_batch: int = setting(256, "pairs in one update of the value network", low=1)
    outlier: float = setting(4.0, "the Huber loss is linear beyond this many times a pair's size", low=1e-6)
    worst_prbs: float = setting(400.0, "a larger loss counts as this, so no sample swamps a batch", low=0)
    caution: float = setting(1.5, "factor on the risks, which makes up for that cap", low=0)
    clashes: int = setting(10, "the nearest interfering links that are kept for each probe", low=0, high=1000)

    def __post_init__(self) -> None:
        check_fields(self)


def can_observe(scenario: Scenario) -> bool:
    """Whether the scenario shows the columns that a `PairAgent` reads."""
    return scenario.observation == "extended"


def models_reward(scenario: Scenario) -> bool:
    """Whether the reward consists of the saving, energy and lost service alone."""
    others = scenario.reward is not None or scenario.throughput_weight or scenario.role_change_weight
    return bool(scenario.saving_weight) and not others
