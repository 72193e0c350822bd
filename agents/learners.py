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
    """

    doc: str
    steps: int
    n_envs: int
    algorithm: str
    policy: str
    settings: Callable[[int], dict[str, Any]]
    per_user: bool = False
    action_mode: str = "candidates"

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

        from d2d_gym.agents.graph_policy import GraphPolicy
        from d2d_gym.wrappers.sb3 import SB3VecEnv

        envs = D2DVectorEnv(
            self.n_envs if n_envs is None else n_envs, scenario, self.action_mode, n_threads=1
        )
        venv = SB3VecEnv(PerUser(envs) if self.per_user else envs)
        policy = GraphPolicy if self.policy == "GraphPolicy" else self.policy
        algorithm = getattr(stable_baselines3, self.algorithm)
        return algorithm(policy, venv, seed=sb3_seed(seed), device=device, **self.settings(venv.num_envs))


def sb3_seed(seed: int) -> int:
    """The `seed=` for Stable-Baselines3 that stands for a training seed.

    SB3 gives its seed to the environments too, so a small one would train on the evaluation episodes. It also
    gives it to NumPy, which takes none of 2³² or more.
    """
    return int(np.random.default_rng(check_seed(seed)).integers(limits.FIRST_TRAINING_SEED, 2**32))


def _ppo_mlp(rows: int) -> dict[str, Any]:
    return {"n_steps": 32, "batch_size": 4 * rows, "n_epochs": 4, "gamma": 0.5, "learning_rate": 1e-3}


def _ppo_graph(rows: int) -> dict[str, Any]:
    return {"n_steps": 32, "batch_size": 4 * rows, "n_epochs": 2, "gamma": 0.5, "learning_rate": 3e-3}


def _dqn(rows: int) -> dict[str, Any]:
    return {"gamma": 0.5, "batch_size": 256, "train_freq": 1, "buffer_size": 200_000, "learning_rate": 1e-3}


def _sac(rows: int) -> dict[str, Any]:
    return {"gamma": 0.5, "batch_size": 64, "buffer_size": 10_000, "policy_kwargs": {"net_arch": [64, 64]}}


LEARNERS: dict[str, Learner] = {
    "ppo-mlp": Learner(
        "PPO with an MLP, on a row for each user", 60_000, 4, "PPO", "MlpPolicy", _ppo_mlp, per_user=True
    ),
    "ppo-graph": Learner(
        "PPO with GraphPolicy, on the whole network", 1_000_000, 32, "PPO", "GraphPolicy", _ppo_graph
    ),
    "dqn": Learner(
        "DQN with an MLP, on a row for each user", 40_000, 4, "DQN", "MlpPolicy", _dqn, per_user=True
    ),
    "sac": Learner(
        "SAC with an MLP, on the whole network's scores",
        20_000,
        8,
        "SAC",
        "MultiInputPolicy",
        _sac,
        action_mode="scores",
    ),
}
