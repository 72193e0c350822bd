"""Episodes short enough to run uncompiled. `python tests/short_episodes.py FILE` stores what they give."""

import sys

import gymnasium as gym
import numpy as np
from golden import scrambled

from d2d_gym.evaluation import load_policy

SIZE = {"n_users": 30, "n_steps": 3}
RULES = ("random", "core", "ecore", "calb", "ceea", "cs", "ilp", "priced", "rsrp", "margin", "search")
POLICIES = {
    "D2DCluster-v0": (*RULES, "ppo"),
    "D2DUrban-v0": ("rsrp", "priced", "margin", "search", "ceea", "ppo"),
}


def batch(env_id):
    """Two threads step three networks into their second episode."""
    envs = gym.make_vec(env_id, 3, n_threads=2, **SIZE)
    envs.reset(seed=1)
    action = [scrambled(b, SIZE["n_users"], envs.single_action_space.nvec[0]) for b in range(3)]
    steps = [envs.step(np.array(action)) for _ in range(SIZE["n_steps"] + 2)]
    return {"reward": [step[1] for step in steps], **steps[-1][0]}


def episode(env_id, policy):
    actor = load_policy(policy, gym.make(env_id, **SIZE).unwrapped.scenario)
    env = gym.make(env_id, action_mode=actor.action_mode, **SIZE).unwrapped
    actor.reset()
    (observation, _), rewards, heads = env.reset(seed=1), [], []
    for _ in range(SIZE["n_steps"]):
        observation, reward, _, _, info = env.step(actor.act(observation, env.snapshot))
        rewards.append(reward)
        heads.append(info["head"])
    return {"reward": rewards, "head": heads}


def play_all():
    played = {}
    for env_id, policies in POLICIES.items():
        played |= {f"{env_id}/batch/{key}": value for key, value in batch(env_id).items()}
        for policy in policies:
            played |= {f"{env_id}/{policy}/{key}": value for key, value in episode(env_id, policy).items()}
    return played


if __name__ == "__main__":
    np.savez(sys.argv[1], **play_all())
