"""PPO-Lagrangian: save PRBs subject to a limit on `info["cost"]`, with no energy penalty in the reward.

Stock PPO maximises reward − λ · cost on a row for each user, and the multiplier λ follows the excess of the cost.
"""

import argparse

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from d2d_gym import SB3VecEnv
from d2d_gym.limits import FIRST_TRAINING_SEED
from d2d_gym.wrappers import PerUser

COST_LIMIT = 0.005  # for a step's mean cost: the users' mean overconsumption beyond their budget
DUAL_STEP = 0.2  # the most by which log λ changes after an episode


class Lagrangian(VecEnvWrapper):
    """Charges λ for each unit of cost, and takes a step of dual ascent on log λ after each episode."""

    def __init__(self, envs: VecEnv) -> None:
        super().__init__(envs)
        self.multiplier = 1.0
        self._costs: list[float] = []

    def reset(self) -> np.ndarray:
        """Begin an episode in every network."""
        self._costs = []
        return np.asarray(self.venv.reset())

    def step_wait(self) -> tuple:
        """The step, with the cost taken off the reward."""
        rows, rewards, dones, infos = self.venv.step_wait()
        costs = np.array([info["cost"] for info in infos])
        rewards = rewards - self.multiplier * costs
        self._costs.append(costs.mean())
        if dones.all():  # all networks end together
            self.multiplier *= np.exp(DUAL_STEP * min(np.mean(self._costs) / COST_LIMIT - 1, 1))
            self._costs = []
        return rows, rewards, dones, infos


def networks(count: int) -> PerUser:
    """Networks whose reward is the saving in PRBs needed, and nothing else."""
    return PerUser(gym.make_vec("D2DCluster-v0", num_envs=count, energy_weight=0))


def report(name: str, model: PPO, episodes: int) -> None:
    """Print a step's mean saving and cost on the held-out seeds from 0."""
    users, means = networks(episodes), []
    rows, _ = users.reset(seed=0)
    for _ in range(users.envs.scenario.n_steps):
        rows, rewards, _, _, infos = users.step(model.predict(rows, deterministic=True)[0])
        means.append((rewards.mean(), infos["cost"].mean()))
    saving, cost = np.mean(means, axis=0)
    print(f"{name} saving: {saving:.3f}\n{name} cost: {cost:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=12_000, help="steps of a whole network to train for")
    parser.add_argument("--episodes", type=int, default=100, help="held-out episodes to score on")
    args = parser.parse_args()

    users = networks(2)
    envs = Lagrangian(SB3VecEnv(users))
    settings = {"n_steps": 60, "batch_size": 900, "n_epochs": 4, "gamma": 0.5, "learning_rate": 1e-3}
    model = PPO("MlpPolicy", envs, seed=FIRST_TRAINING_SEED, **settings)  # type: ignore[arg-type]
    report("untrained", model, args.episodes)
    model.learn(args.steps * users.n_users)
    report("trained", model, args.episodes)
    print(f"multiplier: {envs.multiplier:.2f}")
