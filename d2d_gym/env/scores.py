"""`action_mode="scores"`: from a score for every candidate pair to clusters."""

import numpy as np

from d2d_gym.jit import kernel
from d2d_gym.network.grants import grant_in_order


@kernel
def _grant(order: np.ndarray, scores: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    size, n, n_candidates = candidates.shape
    actions, member = np.zeros((size, n), np.int64), np.arange(n * n_candidates) // n_candidates
    no_load, no_room = np.empty((len(member), 0)), np.empty((n, 0))
    for b in range(size):
        head, wanted, count = candidates[b].reshape(len(member)), order[b], 0
        for e in wanted:
            if not scores[b, e] > 0:
                break
            wanted[count] = e
            count += head[e] >= 0
        for i, e in enumerate(grant_in_order(wanted[:count], member, head, no_load, no_room)):
            actions[b, i] = e - i * n_candidates + 1 if e >= 0 else 0
    return actions


def grant_from_the_top(scores: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """(B, N) `candidates` actions from (B, N · K) scores and the (B, N, K) candidates.

    Pairs with a positive score are granted from the highest down, equal ones in the order of their users and slots.
    A pair is passed over if its member is already in a cluster or its head is a member, so none is rejected.
    """
    scores = np.array(scores, float, order="C")
    return _grant(np.argsort(-scores, axis=1, kind="stable"), scores, np.ascontiguousarray(candidates))
