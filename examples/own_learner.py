"""Train any Stable-Baselines3 or sb3-contrib algorithm with a run folder, a curve, resuming and a final table.

d2d-gym train --algo examples/own_learner.py:A2C_ROWS --set learning_rate=1e-3
"""

import tempfile
from pathlib import Path
from typing import Any

from stable_baselines3 import A2C
from torch import nn

from d2d_gym import Scenario, compare
from d2d_gym.agents import LEARNERS, Learner, Settings
from d2d_gym.training import Run


def a2c_settings(rows: int) -> dict[str, Any]:
    """A2C's keywords. `rows` is the number of SB3 environments: here, the users of all networks."""
    return {
        "n_steps": 2,
        "gamma": 0.0,
        "learning_rate": 2e-3,
        "ent_coef": 0.02,
        "policy_kwargs": {"activation_fn": nn.ReLU},
    }


A2C_ROWS = Learner(
    "A2C on a row for each user",
    steps=24_000,
    n_envs=4,
    algorithm=A2C,
    policy="MlpPolicy",
    settings=a2c_settings,
    per_user=True,
)

if __name__ == "__main__":  # the same from Python, with a small budget
    LEARNERS["a2c"] = A2C_ROWS
    task, settings = Scenario(), Settings(algo="a2c", steps=7200, validations=1, validation_episodes=2)
    with tempfile.TemporaryDirectory() as folder:
        Run(Path(folder), task, settings).train(progress=False)
        agents = {name: f"{folder}/{name}.safetensors" for name in ("untrained", "last")}
        result = compare(agents, range(3), scenario=task, workers=1, progress=False)
    for name in agents:
        print(f"{name}: {result.values(name).mean():.3f}")
