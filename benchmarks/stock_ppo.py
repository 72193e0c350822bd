"""Score the snippet that opens docs/how-to/learning.md, or the same with all of Stable-Baselines3's defaults.

python benchmarks/stock_ppo.py [--defaults] [--seeds 0,1,2]
"""

import argparse
import time
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO

from d2d_gym import SB3VecEnv
from d2d_gym.agents.general.learners import sb3_seed
from d2d_gym.cli.compare import parse_seeds
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.wrappers import PerUser

SNIPPET: dict[str, Any] = {
    "n_steps": 120,
    "batch_size": 960,
    "n_epochs": 1,
    "gamma": 0.5,
    "learning_rate": 3e-3,
}
TIMESTEPS = 1_500_000


def score(model: PPO) -> float:
    """On seeds 0 to 99, played as one batch."""
    users = PerUser(D2DVectorEnv(100, n_threads=1))
    rows, rewards = users.reset(seed=0)[0], []
    for _ in range(users.scenario.n_steps):
        rows, _, _, _, infos = users.step(model.predict(rows, deterministic=True)[0])
        rewards.append(infos["team_reward"].mean())
    return float(np.mean(rewards))


def main() -> None:
    """Train and score a model for each training seed."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--defaults", action="store_true", help="no hyperparameters, and a single rollout")
    parser.add_argument("--seeds", default="0,1,2", help="the training seeds")
    args = parser.parse_args()
    torch.set_num_threads(1)
    for seed in parse_seeds(args.seeds):
        envs = SB3VecEnv(PerUser(D2DVectorEnv(4, n_threads=1)))
        model = PPO("MlpPolicy", envs, seed=sb3_seed(seed), device="cpu", **{} if args.defaults else SNIPPET)
        untrained, start = score(model), time.process_time()
        model.learn(1 if args.defaults else TIMESTEPS)
        seconds = time.process_time() - start
        print(
            f"seed {seed}: {untrained:.3f} untrained, {score(model):.3f} after {seconds:.0f} CPU s",
            flush=True,
        )


if __name__ == "__main__":
    main()
