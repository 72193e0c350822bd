"""Random valid clusters."""

import math

import numpy as np

from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.fields import check_number
from d2d_gym.jit import kernel
from d2d_gym.network.pairs import d2d_row, row_buffers
from d2d_gym.network.rows import Users
from d2d_gym.network.snapshot import Snapshot


@kernel
def _offers(
    params: np.ndarray, tables: np.ndarray, users: Users, asks: np.ndarray, rank: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each user who `asks`: how many heads it could take, and the one at place `rank` (or else itself)."""
    n = len(asks)
    counts, head, (spare, phi) = np.zeros(n, np.int64), np.arange(n), row_buffers(n)
    for i in range(n):
        if asks[i]:
            d2d_row(params[0], tables, users, i, spare, phi)
            for j in range(n):
                if phi[j] < math.inf and not asks[j]:
                    head[i] = j if counts[i] == rank[i] else head[i]
                    counts[i] += 1
    return counts, head


def _first_ranks(counts: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each user, which of its offers comes first in `order`, a permutation of all; -1 if it has none."""
    rank, ends, block = np.full(len(counts), -1), counts.cumsum(), 16 * len(counts)
    for first in range(0, len(order), block):
        offers = order[first : first + block]
        users, place = np.unique(ends.searchsorted(offers, "right"), return_index=True)
        rank[users] = np.where(rank[users] < 0, offers[place] - (ends - counts)[users], rank[users])
        if ((rank >= 0) == (counts > 0)).all():
            break
    return rank


class RandomClustering(Policy):
    """Each user asks with probability `p` to join, and gets a random head in range who did not ask.

    Args:
        p: The probability of asking.
        seed: The draws depend on this, the episode seed and the step alone.
    """

    def __init__(self, p: float = 0.5, seed: int = 0) -> None:
        self.p = check_number("p", p, 0, 1)
        self.seed = check_number("seed", seed, 0, whole=True)

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head in this step's draw."""
        rng = np.random.default_rng([self.seed, snapshot.episode_seed, snapshot.step])
        asks = rng.random(snapshot.n_users) < self.p
        counts, _ = _offers(*snapshot.model, snapshot.users, asks, np.full(len(asks), -1))
        order = np.arange(counts.sum(), dtype=np.int32)  # at most users² / 4 offers, so 400 MB
        rng.shuffle(order)
        return _offers(*snapshot.model, snapshot.users, asks, _first_ranks(counts, order))[1]
