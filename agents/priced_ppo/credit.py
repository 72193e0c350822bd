"""Learning signals per user. Arrays are (T, B, N) over a batch of whole episodes unless they say otherwise."""

import numpy as np


def advantages(rewards: np.ndarray, values: np.ndarray, gamma: float, trace: float) -> np.ndarray:
    """Generalised advantage estimates."""
    result, ahead = np.empty_like(rewards), 0.0
    for t in reversed(range(len(rewards))):
        result[t] = rewards[t] + gamma * ahead - values[t]
        ahead = values[t] + trace * result[t]
    return result


def with_neighbours(own: np.ndarray, requested: np.ndarray, candidates: np.ndarray | None) -> np.ndarray:
    """Add to each user's advantage those that its choice affects: of who asked to join it, and its `candidates`."""
    users = np.arange(own.shape[2])
    credit = own.copy()
    t, b, i = np.nonzero(requested != users)
    np.add.at(credit, (t, b, requested[t, b, i]), own[t, b, i])
    if candidates is not None:
        of_heads = np.take_along_axis(own[:, :, None], candidates, axis=3)
        credit += (of_heads * (candidates != users[:, None])).sum(axis=3)
    return credit


def price_targets(
    chances: np.ndarray, present: np.ndarray, ended_over: np.ndarray, trace: float
) -> np.ndarray:
    """TD(λ) targets for the chance of ending over budget; `ended_over` is (B, N)."""
    targets, ahead = np.empty_like(chances), ended_over.astype(chances.dtype)
    for t in reversed(range(len(chances))):
        targets[t] = ahead
        ahead = ahead + (1 - trace) * present[t] * (chances[t] - ahead)
    return targets
