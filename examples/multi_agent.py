"""Let each phone decide alone, from what it sees. Needs the `multiagent` extra."""

import numpy as np

from d2d_gym.wrappers.multiagent import parallel_env

env = parallel_env("D2DCluster-v0")


def decide(seen: dict[str, np.ndarray]) -> int:
    """Ask the best candidate that saves PRBs and has energy to spare; failing that, stay direct."""
    value = dict(zip(env.observation_names, seen["observation"], strict=True))  # scaled, with signs kept
    for k in np.flatnonzero(seen["action_mask"])[1:]:
        if value[f"candidate_{k}.gain_prbs"] > 0 and value[f"candidate_{k}.head_allowance_w"] > 0:
            return int(k)
    return 0


if __name__ == "__main__":
    observations = env.reset(seed=0)[0]
    returns = dict.fromkeys(env.agents, 0.0)
    while env.agents:
        actions = {agent: decide(observations[agent]) for agent in env.agents}
        observations, rewards = env.step(actions)[:2]
        for agent, reward in rewards.items():
            returns[agent] += reward
    print(f"team score: {sum(returns.values()) / env.scenario.n_steps:.3f}")
    print(f"agents that gained: {sum(value > 0 for value in returns.values())}")
