"""A rule of five lines. Score it with: d2d-gym benchmark --policies mine=examples/short_rule.py:act"""

import numpy as np

from d2d_gym.env.observation import Observation, feature


def act(observation: Observation) -> np.ndarray:
    saved = feature(observation, "candidates", "gain_prbs")  # (users, candidates)
    rested = feature(observation, "candidates", "head_allowance_w") >= 0  # the head is within its budget
    worth = saved * rested
    return np.where(worth.max(axis=1) > 1, worth.argmax(axis=1) + 1, 0)  # 0 stays direct
