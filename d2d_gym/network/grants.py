"""Forming single-hop clusters greedily, one (member, head) pair at a time.

The state is `granted`, (users,): a member's entry is the index of its pair, and any other is UNCLUSTERED or LEADING.
"""

import numpy as np

from d2d_gym.jit import formula, kernel

UNCLUSTERED, LEADING = -1, -2


@formula
def may_join(granted: np.ndarray, i: int, j: int) -> bool:
    """Whether user i is in no cluster yet, and user j is not a member."""
    return granted[i] == UNCLUSTERED and granted[j] < 0


@kernel
def grant_in_order(
    order: np.ndarray, member: np.ndarray, head: np.ndarray, load: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """Go through the pairs in `order`, grant each that may still form, and return `granted`.

    For each limit, the `load` (pairs, limits) of a head's pairs must fit into its `room` (users, limits).
    """
    granted, room = np.full(len(room), UNCLUSTERED), room.copy()
    for e in order:
        i, j = member[e], head[e]
        fits = may_join(granted, i, j)
        for limit in range(load.shape[1]):
            fits &= load[e, limit] <= room[j, limit]
        if fits:
            granted[i], granted[j] = e, LEADING
            for limit in range(load.shape[1]):
                room[j, limit] -= load[e, limit]
    return granted


def assignment(n_users: int, member: np.ndarray, head: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(users,) each user's head, or its own index, once the `chosen` pairs have formed."""
    heads = np.arange(n_users)
    heads[member[chosen]] = head[chosen]
    return heads
