"""Training speed of stock PPO on the whole network, with GraphPolicy and with MultiInputPolicy.

    python benchmarks/policy_speed.py

Each figure is network steps per CPU second of one thread, over one rollout and its updates, after a warm-up.
"""

import time
from typing import Any

import torch
from stable_baselines3 import PPO

from d2d_gym import SB3VecEnv
from d2d_gym.agents.general.graph_policy import GraphPolicy
from d2d_gym.agents.general.learners import LEARNERS
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.limits import FIRST_TRAINING_SEED

RECIPE = LEARNERS["ppo-graph"]
SETTINGS = {
    "the recipe of ppo-graph": RECIPE.settings(RECIPE.n_envs),
    "SB3's defaults": {"n_steps": 32},  # a shorter rollout than its 2,048 steps costs the same for each step
}


def steps_per_second(policy: Any, settings: dict[str, Any]) -> float:
    """Of `PPO(policy, **settings)`."""
    envs = SB3VecEnv(D2DVectorEnv(RECIPE.n_envs, n_threads=1))
    PPO(policy, envs, n_steps=4, batch_size=4 * RECIPE.n_envs, n_epochs=1).learn(1)
    model = PPO(policy, envs, seed=FIRST_TRAINING_SEED, device="cpu", **settings)
    start = time.process_time()
    return model.learn(1).num_timesteps / (time.process_time() - start)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| PPO's settings | `GraphPolicy` | `MultiInputPolicy` | ratio |\n|---|---|---|---|")
    for name, settings in SETTINGS.items():
        graph, flat = (steps_per_second(policy, settings) for policy in (GraphPolicy, "MultiInputPolicy"))
        print(f"| {name} | {graph:,.0f} | {flat:,.0f} | {graph / flat:.1f} |")
