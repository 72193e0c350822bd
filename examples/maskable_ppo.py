"""Train sb3-contrib's MaskablePPO on a row for each user. Needs `pip install sb3-contrib`.

The run is only long enough to show the wiring: docs/how-to/learning.md has the budgets with which PPO learns.
"""

import gymnasium as gym
import numpy as np
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy

from d2d_gym import SB3VecEnv
from d2d_gym.limits import FIRST_TRAINING_SEED
from d2d_gym.wrappers import PerUser

STEPS = 1024  # of a whole network; each is one of SB3's timesteps for every user

if __name__ == "__main__":
    users = PerUser(gym.make_vec("D2DCluster-v0", num_envs=4))
    envs = SB3VecEnv(users, count_networks=True)
    settings = {"n_steps": 128, "batch_size": 960, "n_epochs": 1, "gamma": 0.5, "learning_rate": 3e-3}
    model = MaskablePPO("MlpPolicy", envs, seed=FIRST_TRAINING_SEED, **settings)  # type: ignore[arg-type]
    model.learn(STEPS * users.n_users)

    envs.seed(0)  # seeds below FIRST_TRAINING_SEED are kept for evaluation
    returns, _ = evaluate_policy(model, envs, n_eval_episodes=4, return_episode_rewards=True)
    print(f"steps: {model.num_timesteps // users.n_users}")
    print(f"score: {np.mean(returns) / users.scenario.n_steps:.3f}")
