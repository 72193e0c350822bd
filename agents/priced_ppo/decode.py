"""From the actor's scores to the deterministic action, none of whose requests is rejected."""

import heapq

import numpy as np

from d2d_gym.agents.energy_prices import Offers, Prices, grant_gaining
from d2d_gym.agents.priced_ppo.inputs import ALLOWANCE, EXTRA, Inputs
from d2d_gym.jit import boolean, kernel


@kernel
def decode(
    x: Inputs, curves: np.ndarray, slopes: np.ndarray, logits: np.ndarray, worth: np.ndarray
) -> np.ndarray:
    """(B, N) actions, from granting the pairs of positive worth one by one.

    First come the pairs whose logit exceeds that of staying direct, by that margin, and then the others, by worth.
    """
    size, n, n_candidates = worth.shape
    action, granted, count = np.zeros((size, n), np.int64), np.empty(n, np.int64), n * n_candidates
    member, order, work = np.empty(count, np.int64), np.empty(count, np.int64), np.empty((2, count))
    no_clash = np.empty((count, 0), np.float32)
    waiting = [(0.0, 0)][:0]  # an empty list whose type Numba can tell
    for b in range(size):
        for i in range(n):
            for k in range(n_candidates):
                e, margin = i * n_candidates + k, np.float64(logits[b, i, k + 1] - logits[b, i, 0])
                member[e] = i
                if worth[b, i, k] > 0:
                    heapq.heappush(waiting, (-margin if margin > 0 else 1 / np.float64(worth[b, i, k]), e))
        gaining = order[: len(waiting)]
        for place in range(len(gaining)):
            gaining[place] = heapq.heappop(waiting)[1]
        head, spent = x.head[b].reshape(count), x.terms[b, EXTRA].reshape(count)
        offers = Offers(member, head, worth[b].reshape(count), spent, no_clash)
        prices = Prices(curves[b], x.account[b, ALLOWANCE], slopes[b])
        grant_gaining(gaining, offers, prices, boolean(True), granted, work)
        for i, e in enumerate(granted):
            action[b, i] = e - i * n_candidates + 1 if e >= 0 else 0
    return action
