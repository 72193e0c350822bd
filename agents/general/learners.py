"""Recipes for general learners: unmodified Stable-Baselines3 algorithms. Importing this loads no torch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from d2d_gym import limits
from d2d_gym.env.simulator import check_seed
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers import PerUser

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm


@dataclass(frozen=True)
class Learner:
    """An algorithm, the view of the environment that it learns on, and its hyperparameters.

    Attributes:
        doc: One line that describes it.
        steps: Its default budget, in steps of one network.
        n_envs: The networks that it steps together by default.
        algorithm: The name of its class in Stable-Baselines3.
        policy: The name of its policy: one of Stable-Baselines3's, or "GraphPolicy".
        settings: The algorithm's keywords for a given number of rows, that is of SB3 environments.
        per_user: Whether it learns on `PerUser`.
        action_mode: The environment's `action_mode`.
        defer_charges: The option of that name of `PerUser` or `SB3VecEnv`.
    """

    doc: str
    steps: int
    n_envs: int
    algorithm: str
    policy: str
    settings: Callable[[int], dict[str, Any]]
    per_user: bool = False
    action_mode: str = "candidates"
    defer_charges: bool = True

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
        import stable_baselines3

        from d2d_gym.agents.general.graph_policy import GraphPolicy
        from d2d_gym.wrappers.sb3 import SB3VecEnv

        envs = D2DVectorEnv(
            self.n_envs if n_envs is None else n_envs, scenario, self.action_mode, n_threads=1
        )
        if self.per_user:
            venv = SB3VecEnv(PerUser(envs, defer_charges=self.defer_charges))
        else:
            venv = SB3VecEnv(envs, self.defer_charges)
        policy = GraphPolicy if self.policy == "GraphPolicy" else self.policy
        algorithm = getattr(stable_baselines3, self.algorithm)
        return algorithm(policy, venv, seed=sb3_seed(seed), device=device, **self.settings(venv.num_envs))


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
