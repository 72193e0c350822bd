"""From scores to the deterministic action, which has no request rejected."""

import heapq

import numpy as np

from d2d_gym.agents.priced_ppo.inputs import ALLOWANCE, EXTRA, Inputs
from d2d_gym.agents.priced_ppo.prices import added_excess
from d2d_gym.jit import kernel


@kernel
def decode(
    x: Inputs, curves: np.ndarray, slopes: np.ndarray, logits: np.ndarray, worth: np.ndarray
) -> np.ndarray:
    """(B, N) actions. Pairs come in order: those that outscore staying direct, then any others that gain.

    Each is granted if its member is free, its head is direct, and it is still worth the head's energy.
    """
    size, n, n_candidates = worth.shape
    waiting = [(0.0, 0, 0, 0)][:0]
    for b in range(size):
        for i in range(n):
            for k in range(n_candidates):
                margin = np.float64(logits[b, i, k + 1] - logits[b, i, 0])
                if worth[b, i, k] > 0:
                    heapq.heappush(
                        waiting, (-margin if margin > 0 else 1 / np.float64(worth[b, i, k]), b, i, k)
                    )
    action, leads, spent = np.zeros((size, n), np.int64), np.zeros((size, n), np.bool_), np.zeros((size, n))
    while waiting:
        _, b, i, k = heapq.heappop(waiting)
        j, extra = x.head[b, i, k], x.terms[b, EXTRA, i, k]
        if action[b, i] or action[b, j] or leads[b, i]:
            continue
        curve, allowance, crowding = curves[b, j], x.account[b, ALLOWANCE, j], 0.0
        if leads[b, j]:
            crowding = added_excess(curve, allowance - spent[b, j], extra) - added_excess(
                curve, allowance, extra
            )
        if worth[b, i, k] > slopes[b] * crowding:
            action[b, i], leads[b, j] = k + 1, True
            spent[b, j] += extra
    return action
