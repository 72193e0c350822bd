"""The simplest policy on the observation. It shows what asking blindly for the best-looking link is worth."""

import numpy as np

from d2d_gym.env.observation import Observation


def first_candidate(observation: Observation) -> np.ndarray:
    """Every user who has a candidate asks for its first."""
    return observation["action_mask"][:, 1].astype(int)
