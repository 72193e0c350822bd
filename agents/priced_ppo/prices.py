"""The critic: the price of a user's energy, learnt as the chance that the user ends over its budget.

The price is the PRBs that one more unit of a user's energy is worth. The penalty is linear beyond the budget, so the
price is the penalty's slope times that chance. A network predicts how the chance falls with the allowance left: this
is the price curve of `agents/energy_prices.py`.
"""

import math

import numpy as np

from d2d_gym.agents.energy_prices import CENTRE, PARTS, WEIGHT, WIDTH, excess_at
from d2d_gym.agents.priced_ppo.inputs import ALLOWANCE, EXTRA, GAIN, SAVED, Inputs, squash
from d2d_gym.jit import boolean, float32, kernel, loop
from d2d_gym.network.radio.link_budget import larger

MASKED = -1e4  # the worth of an empty slot


@loop
def expected_excess(curve: np.ndarray, allowance: float) -> float:
    """How far over its budget a user is expected to end: the integral of that chance."""
    return excess_at(curve, allowance, boolean(True))


@loop
def added_excess(curve: np.ndarray, allowance: float, spent: float) -> float:
    """How much further over its budget a user is expected to end if it spends this much now."""
    return expected_excess(curve, allowance - spent) - expected_excess(curve, allowance)


@kernel
def appraise(x: Inputs, curves: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's worth and crowding, both (B, N, K). It also writes them into the last two pair inputs.

    The worth is the PRBs saved less the cost of the energy. The crowding is what that energy costs more if all who
    prefer the same head join it too. `slopes` (B,) is the cost of a unit of excess, in PRBs for one step.
    """
    size, n, n_candidates = x.head.shape
    worth, crowding = np.full(x.head.shape, MASKED, np.float32), np.zeros(x.head.shape, np.float32)
    price, asked, excess, best = np.empty(n), np.empty(n), np.empty(n), np.empty(n, np.int64)
    alone = np.empty((n, n_candidates))  # the head's added excess without rivals
    for b in range(size):
        allowance, terms, curve, slope = x.account[b, ALLOWANCE], x.terms[b], curves[b], slopes[b]
        for i in range(n):
            price[i], asked[i], excess[i] = 0.0, 0.0, expected_excess(curve[i], allowance[i])
            for part in range(PARTS):
                above = (allowance[i] - curve[i, CENTRE, part]) / curve[i, WIDTH, part]
                price[i] += slope * curve[i, WEIGHT, part] / (1 + math.exp(float32(above)))
        for i in range(n):
            best[i], top = -1, 0.0
            for k in range(n_candidates):
                j, extra, saved = x.head[b, i, k], terms[EXTRA, i, k], terms[SAVED, i, k]
                if j == i:
                    continue
                value = terms[GAIN, i, k] + price[i] * saved - price[j] * extra
                if value > 0:  # Costs are convex, so a pair that loses by this linear estimate truly loses.
                    alone[i, k] = expected_excess(curve[j], allowance[j] - extra) - excess[j]
                    spared = excess[i] - expected_excess(curve[i], allowance[i] + saved)
                    value = terms[GAIN, i, k] - slope * (alone[i, k] - spared)
                worth[b, i, k] = max(value, -50.0)
                if value > top:
                    best[i], top = k, value
            if best[i] >= 0:
                asked[x.head[b, i, best[i]]] += terms[EXTRA, i, best[i]]
        for i in range(n):
            for k in range(n_candidates):
                j, extra = x.head[b, i, k], terms[EXTRA, i, k]
                rivals = asked[j] - (extra if k == best[i] else 0.0)
                if worth[b, i, k] > 0 and rivals > 1e-12:
                    added = slope * (added_excess(curve[j], allowance[j] - rivals, extra) - alone[i, k])
                    crowding[b, i, k] = min(added, 2 * worth[b, i, k])
                    x.pair[b, i, k, -1] = squash(float32(2) * crowding[b, i, k])
                x.pair[b, i, k, -2] = squash(float32(2) * larger(worth[b, i, k], float32(-2)))
    return worth, crowding
