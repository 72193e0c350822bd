"""Recipes for general learners: unmodified Stable-Baselines3 algorithms. Importing this loads no torch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from d2d_gym import limits
from d2d_gym.agents.algorithm import Algorithm, Trainer
from d2d_gym.agents.checkpoint import Tensors, prefixed, section
from d2d_gym.agents.overrides import checked
from d2d_gym.env.simulator import check_seed
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.errors import InputError
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers import PerUser

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

_VIEW = {
    "per_user": bool,
    "action_mode": str,
    "defer_charges": bool,
    "credit": str,
}  # the fields that `--set` may change
_SET_BY_RUN = ("policy", "env", "seed", "device", "verbose", "tensorboard_log", "_init_setup_model")


@dataclass(frozen=True)
class Learner(Algorithm):
    """An algorithm, the view of the environment that it learns on, and its hyperparameters.

    Its first three arguments are `doc`, `steps` and `n_envs`, as for any `Algorithm`.

    Attributes:
        algorithm: A class of Stable-Baselines3 or sb3-contrib, a subclass of one, or the name of one.
        policy: A policy class, a name that the algorithm knows such as "MlpPolicy", or "GraphPolicy".
        settings: The algorithm's keywords for a given number of rows, that is of SB3 environments.
        per_user: Whether it learns on `PerUser`.
        action_mode: The environment's `action_mode`.
        defer_charges: The option of that name of `PerUser` or `SB3VecEnv`.
        credit: The option of that name of `PerUser`.
    """

    algorithm: str | type
    policy: str | type
    settings: Callable[[int], dict[str, Any]]
    per_user: bool = False
    action_mode: str = "candidates"
    defer_charges: bool = True
    credit: str = "cluster"

    def rows(self, scenario: Scenario) -> int:
        """How many of SB3's timesteps one step of one network makes."""
        return scenario.n_users if self.per_user else 1

    def build(
        self, scenario: Scenario, seed: int = 0, n_envs: int | None = None, device: str = "cpu"
    ) -> "BaseAlgorithm":
        """An untrained model with its environment.

        Args:
            scenario: The task.
            seed: Decides the initial weights, the exploration and the episodes, which are all training episodes.
            n_envs: The networks to step together; by default the learner's own number.
            device: Where torch computes.

        Returns:
            The model. `model.learn(steps * learner.rows(scenario))` trains it for `steps` network steps.
        """
        from d2d_gym.agents.general.classes import algorithm_class, policy_class
        from d2d_gym.wrappers.sb3 import SB3VecEnv

        envs = D2DVectorEnv(
            self.n_envs if n_envs is None else n_envs, scenario, self.action_mode, n_threads=1
        )
        if self.credit != "cluster" and not self.per_user:
            raise InputError(f"credit={self.credit!r} needs per_user=true: a whole network has one reward")
        if self.per_user:
            venv = SB3VecEnv(PerUser(envs, credit=self.credit, defer_charges=self.defer_charges))
        else:
            venv = SB3VecEnv(envs, self.defer_charges)
        algorithm, policy = algorithm_class(self.algorithm), policy_class(self.algorithm, self.policy)
        try:
            return algorithm(policy, venv, seed=sb3_seed(seed), device=device, **self.settings(venv.num_envs))
        except (AssertionError, TypeError, ValueError) as error:
            raise InputError(f"{algorithm.__name__} refuses these settings: {error}") from error

    def configured(self, overrides: Mapping[str, Any]) -> "Learner":
        """This learner with other keywords of its algorithm, of its policy ("policy_kwargs.NAME") or of its view."""
        from d2d_gym.agents.general import classes

        hints = classes.keywords(classes.algorithm_class(self.algorithm), (*_SET_BY_RUN, "policy_kwargs"))
        if section("policy_kwargs", dict(overrides)):
            policy = classes.policy_class(self.algorithm, self.policy)
            inner = classes.keywords(policy, ("observation_space", "action_space", "lr_schedule"))
            hints |= prefixed("policy_kwargs", inner | {"activation_fn": str})
        changes = checked(overrides, hints | _VIEW | {"policy_kwargs.NAME": None})

        def settings(rows: int) -> dict[str, Any]:
            values = self.settings(rows) | {
                key: changes[key] for key in changes if key in hints and "." not in key
            }
            options = (values.get("policy_kwargs") or {}) | section("policy_kwargs", changes)
            return values | {"policy_kwargs": classes.with_activation(options)}

        return replace(self, settings=settings, **{key: changes[key] for key in _VIEW if key in changes})

    def trainer(self, scenario: Scenario, settings: Any, device: str) -> Trainer:
        """A `GeneralTrainer`."""
        from d2d_gym.agents.general.trainer import GeneralTrainer

        return GeneralTrainer(scenario, settings, device)

    def suits(self, scenario: Scenario) -> bool:
        """Whether it has files or links that take time, which our own agents do not have built in."""
        return scenario.file_traffic or scenario.link_setup_steps > 0

    def load(self, config: dict[str, Any], weights: Tensors, scenario: Scenario | None) -> Any:
        """A `GeneralAgent`."""
        from d2d_gym.agents.general.agent import GeneralAgent

        return GeneralAgent(config, weights, scenario, self)

    def describe(self, agent: Any) -> dict[str, Any]:
        """Its config. A built-in learner can load any policy that is made of stock classes, without own code."""
        return {"config": agent.config} | ({} if "own_code" in agent.config else {"loader": "ppo-mlp"})


def sb3_seed(seed: int) -> int:
    """The `seed=` for Stable-Baselines3 that stands for a training seed.

    SB3 gives its seed to the environments too, so a small one would train on the evaluation episodes. It also
    gives it to NumPy, which takes none of 2³² or more.
    """
    return int(np.random.default_rng(check_seed(seed)).integers(limits.FIRST_TRAINING_SEED, 2**32))


def _fading(rate: float) -> Callable[[float], float]:
    """A learning rate that holds for half of the run, then falls to a fiftieth."""
    return lambda left: rate * min(1.0, 0.02 + 2 * max(left, 0.0))


# Once charges are deferred a choice pays within a few steps, so a longer horizon adds more noise than signal.
_PPO: dict[str, Any] = {
    "n_steps": 120,  # the networks run in step, so a shorter rollout would see only one part of the episode
    "n_epochs": 1,  # new samples cost less than a second pass over the old
    "gamma": 0.8,
    "gae_lambda": 0.3,
    "learning_rate": _fading(3e-3),
}


def _ppo_mlp(rows: int) -> dict[str, Any]:
    from torch import nn

    return _PPO | {"batch_size": 4 * rows, "ent_coef": 0.02, "policy_kwargs": {"activation_fn": nn.ReLU}}


def _ppo_graph(rows: int) -> dict[str, Any]:
    # The ratio and the entropy are those of all users' choices together, and so larger than one user's.
    return _PPO | {"batch_size": 120, "clip_range": 0.4, "ent_coef": 0.002}


def _dqn(rows: int) -> dict[str, Any]:
    return {
        "gamma": 0.0,
        "batch_size": 512,
        "train_freq": 1,
        "buffer_size": 200_000,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.02,
        "learning_rate": _fading(2e-3),
    }


def _sac(rows: int) -> dict[str, Any]:
    return {"gamma": 0.5, "batch_size": 64, "buffer_size": 10_000, "policy_kwargs": {"net_arch": [64, 64]}}


def _sac_rows(rows: int) -> dict[str, Any]:
    return {
        "gamma": 0.0,
        "batch_size": 1024,
        "buffer_size": 200_000,
        "ent_coef": 0.02,
        "learning_rate": _fading(2e-3),
        "policy_kwargs": {"net_arch": [64, 64]},
    }


LEARNERS: dict[str, Learner] = {
    "ppo-mlp": Learner(
        "PPO with an MLP, on a row for each user", 48_000, 4, "PPO", "MlpPolicy", _ppo_mlp, per_user=True
    ),
    "ppo-graph": Learner(
        "PPO with GraphPolicy, on the whole network", 144_000, 16, "PPO", "GraphPolicy", _ppo_graph
    ),
    "dqn": Learner(
        "DQN with an MLP, on a row for each user", 9_600, 4, "DQN", "MlpPolicy", _dqn, per_user=True
    ),
    "sac-rows": Learner(
        "SAC with an MLP, on each user's scores",
        9_600,
        4,
        "SAC",
        "MlpPolicy",
        _sac_rows,
        per_user=True,
        action_mode="scores",
    ),
    "sac": Learner(
        "SAC with an MLP, on the whole network's scores",
        4_800,
        8,
        "SAC",
        "MultiInputPolicy",
        _sac,
        action_mode="scores",
    ),
}
