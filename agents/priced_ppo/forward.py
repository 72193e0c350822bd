"""The networks of `networks.py`, compiled: for one small network, torch spends most of its time on overhead.

A layer is one (inputs + 1, outputs) matrix whose last row is the bias.
"""

import math

import numpy as np

from d2d_gym.agents.energy_prices import CENTRE, PARTS, WEIGHT, WIDTH
from d2d_gym.agents.priced_ppo.inputs import LEFT, MOVED, ROOT_LEFT, Inputs
from d2d_gym.agents.priced_ppo.prices import MASKED
from d2d_gym.jit import float32, formula, kernel, loop
from d2d_gym.network.radio.link_budget import larger, smaller

SPREAD, LEAST_SPREAD = 0.2, 0.004  # the scale of a price curve: over a whole episode, and in its last step
CORRECTION = 0.05  # the scale of the actor's change to a pair's worth
LARGEST = 6.0  # Exponents are clipped to this size.
_DL, _UL = MOVED.start, MOVED.stop - 1


@kernel
def _dense(x: np.ndarray, layer: np.ndarray, hardswish: bool) -> np.ndarray:
    """Apply a layer to the rows of x, in blocks so small that BLAS stays on one thread."""
    out, block = np.empty((len(x), layer.shape[1]), np.float32), max(8, 250_000 // layer.size)
    for first in range(0, len(x), block):
        np.dot(x[first : first + block], layer[:-1], out[first : first + block])
    for i in range(len(x)):
        for o in range(layer.shape[1]):
            out[i, o] += layer[-1, o]
    values = out.reshape(out.size)
    for v in range(out.size if hardswish else 0):
        gate = values[v] * float32(1 / 6) + float32(0.5)
        values[v] *= smaller(larger(gate, float32(0)), float32(1))
    return out


@formula
def _bounded_exp(x: float) -> float:
    return math.exp(float32(min(max(x, -LARGEST), LARGEST)))


@kernel
def price_curves(user: np.ndarray, first: np.ndarray, second: np.ndarray, last: np.ndarray) -> np.ndarray:
    """`PriceNetwork`: (B, N, 3, PARTS)."""
    curves = np.empty((*user.shape[:2], 3, PARTS), np.float32)
    for b in range(len(user)):
        outputs = _dense(_dense(_dense(user[b], first, True), second, True), last, False)
        for i in range(user.shape[1]):
            own, out, curve, total = user[b, i], outputs[i], curves[b, i], 0.0
            spread = SPREAD * own[ROOT_LEFT] + LEAST_SPREAD
            for part in range(PARTS):
                curve[WEIGHT, part] = _bounded_exp(out[part])
                drift, offset = out[PARTS + part], out[2 * PARTS + part]
                curve[CENTRE, part] = SPREAD * (own[LEFT] * drift + spread * offset)
                curve[WIDTH, part] = spread * _bounded_exp(2 * out[3 * PARTS + part])
                total += curve[WEIGHT, part]
            for part in range(PARTS):
                curve[WEIGHT, part] /= total
    return curves


@loop
def _contest(worth: np.ndarray, head: np.ndarray, work: np.ndarray, logits: np.ndarray) -> None:
    """Fill `logits` with each choice's worth less its opportunity cost, since a member cannot also be a head.

    A user's *claim* on a head is what it would lose by taking its second best. Staying direct is worth the claims
    on oneself, the *support*. Joining j is charged for the pair that j could otherwise form as a member.
    """
    best, second, support = work[0], work[1], work[2]
    for i in range(len(head)):
        best[i] = second[i] = support[i] = 0.0
    for i in range(len(head)):
        for k in range(head.shape[1]):
            best[i], second[i] = max(best[i], worth[i, k]), max(second[i], min(best[i], worth[i, k]))
        for k in range(head.shape[1]):
            support[head[i, k]] += max(worth[i, k] - second[i], 0.0)
    for i in range(len(head)):
        logits[i, 0] = support[i]
        for k in range(head.shape[1]):
            j, claim = head[i, k], max(worth[i, k] - second[i], 0.0)
            logits[i, k + 1] = worth[i, k] - max(best[j] - support[j] + claim, 0.0)


@kernel
def score_pairs(
    x: Inputs,
    priced: np.ndarray,
    crowding: np.ndarray,
    user_layer: np.ndarray,
    ends_layer: np.ndarray,
    pair_layer: np.ndarray,
    correction: np.ndarray,
    crowding_weight: float,
    sharpness: float,
) -> tuple[np.ndarray, np.ndarray]:
    """`Actor`: the logits (B, N, K + 1) and each pair's corrected worth (B, N, K)."""
    (size, n, n_candidates), width = x.head.shape, pair_layer.shape[1]
    logits, worth = np.empty((size, n, n_candidates + 1), np.float32), priced.copy()
    crowded, work = np.empty((n, n_candidates)), np.empty((3, n))
    for b in range(size):
        ends = _dense(_dense(x.user[b], user_layer, True), ends_layer, False)
        pairs = x.pair[b].reshape(n * n_candidates, x.pair.shape[3])
        messages = _dense(pairs, pair_layer, False)
        for i in range(n):
            for k in range(n_candidates):
                message, own, of_head = messages[i * n_candidates + k], ends[i], ends[x.head[b, i, k], width:]
                for h in range(width):
                    message[h] = larger(message[h] + own[h] + of_head[h], float32(0))
        changes = _dense(messages, correction, False)
        for i in range(n):
            for k in range(n_candidates):
                e = i * n_candidates + k
                if priced[b, i, k] > MASKED:
                    moved = pairs[e, _DL] + pairs[e, _UL]
                    worth[b, i, k] += CORRECTION * (changes[e, 0] + 4 * changes[e, 1] * moved)
                crowded[i, k] = worth[b, i, k] - crowding_weight * crowding[b, i, k]
        _contest(crowded, x.head[b], work, logits[b])
        for i in range(n):
            scale = math.exp(min(4 * sharpness + 0.2 * ends[i, -1], LARGEST))
            for k in range(n_candidates + 1):
                logits[b, i, k] *= scale
    return logits, worth
