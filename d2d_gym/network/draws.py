"""Random numbers that depend on the episode seed alone, on every platform and NumPy version.

Each part of the network has its own stream (SplitMix64), so changing one part leaves the others as they were.
"""

import math

import numpy as np

from d2d_gym.jit import formula, int64, kernel, loop

SITES, TRAFFIC, HOTSPOTS, MOVEMENT, SHADOWING, SESSIONS, BUILDINGS, CHANNEL, REPORTS, FILES, ROLLOUTS = range(
    11
)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@formula
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def stream(seed: int, part: int) -> np.ndarray:
    """The state of one part's stream."""
    state = np.empty(1, np.uint64)
    state[0] = _mix(_mix(np.uint64(seed) + _GOLDEN) + np.uint64(part))
    return state


@loop
def uniform(state: np.ndarray) -> float:
    """The next number in [0, 1)."""
    state[0] += _GOLDEN
    return float(_mix(state[0]) >> np.uint64(11)) * 2.0**-53


@formula
def bits_at(key: np.uint64, index: int) -> np.uint64:
    """64 random bits from any place of the stream whose state is `key`, so that a loop can draw many at once."""
    return _mix(key + np.uint64(index + 1) * _GOLDEN)


@loop
def normal(state: np.ndarray) -> float:
    """The next standard normal number."""
    return math.sqrt(-2 * math.log(1 - uniform(state))) * math.cos(2 * math.pi * uniform(state))


@kernel
def deal(state: np.ndarray, shares: np.ndarray, n: int) -> np.ndarray:
    """Assign n users to groups at random; each group gets its share of them, rounded up or down."""
    groups = np.empty(n, np.int64)
    offset, group, edge = uniform(state), 0, shares[0]
    for i in range(n):
        while (i + offset) / n >= edge and group < len(shares) - 1:
            group += 1
            edge += shares[group]
        other = int64(uniform(state) * (i + 1))
        groups[i] = groups[other]
        groups[other] = group
    return groups


@kernel
def dealt(seed: int, part: int, shares: np.ndarray, n: int) -> np.ndarray:
    """`deal` from the start of one part's stream."""
    return deal(stream(seed, part), shares, n)
