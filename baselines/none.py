"""No clustering."""

import numpy as np

from d2d_gym.baselines.common.policy import Policy
from d2d_gym.network.snapshot import Snapshot


class NoClustering(Policy):
    """Every user stays direct, which scores 0."""

    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's own index."""
        return np.arange(snapshot.n_users)
