"""`action_mode="scores"`: from a score for every candidate pair to clusters."""

import numpy as np

from d2d_gym.jit import loop


@loop
def _grant(
    order: np.ndarray, scores: np.ndarray, candidates: np.ndarray, leads: np.ndarray, actions: np.ndarray
) -> None:
    n_candidates = candidates.shape[2]
    for b in range(len(order)):
        for pair in order[b]:
            if not scores[b, pair] > 0:
                break
            i, k = pair // n_candidates, pair % n_candidates
            j = candidates[b, i, k]
            if j >= 0 and not (actions[b, i] or leads[b, i] or actions[b, j]):
                actions[b, i], leads[b, j] = k + 1, True


def grant_from_the_top(scores: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """(B, N) `candidates` actions from (B, N · K) scores and the (B, N, K) candidates.

    Pairs with a positive score are granted from the highest down, equal ones in the order of their users and slots.
    A pair is passed over if its member is already in a cluster or its head is a member, so none is rejected.
    """
    scores, shape = np.array(scores, float, order="C"), candidates.shape[:2]
    actions = np.zeros(shape, np.int64)
    _grant(np.argsort(-scores, axis=1, kind="stable"), scores, candidates, np.zeros(shape, bool), actions)
    return actions
