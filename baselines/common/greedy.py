"""Clusters formed pair by pair, the largest gain first."""

import numpy as np

from d2d_gym.jit import loop
from d2d_gym.network.pairs import Pairs


@loop
def _form(
    member: np.ndarray,
    head: np.ndarray,
    order: np.ndarray,
    load: np.ndarray,
    room: np.ndarray,
    pair: np.ndarray,
) -> None:
    """Give each member its `pair`. A direct user has -1 there, and a head -2."""
    for e in order:
        i, j = member[e], head[e]
        fits = pair[i] == -1 and pair[j] < 0
        for row in range(load.shape[1]):
            fits &= load[e, row] <= room[j, row]
        if fits:
            pair[i], pair[j] = e, -2
            for row in range(load.shape[1]):
                room[j, row] -= load[e, row]


def largest_first(pairs: Pairs, live: np.ndarray, load: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The pairs among `live` that form if each may whose member is still direct and whose head is no member.

    In every row, the `load` (pairs, rows) of a head's pairs must fit into its `room` (users, rows).
    """
    order, pair = live[np.argsort(-pairs.gain[live], kind="stable")], np.full(len(room), -1)
    _form(
        np.ascontiguousarray(pairs.member), np.ascontiguousarray(pairs.head), order, load, room.copy(), pair
    )
    return pair[pair >= 0]
