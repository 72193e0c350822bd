"""Clusters formed pair by pair, the largest gain first."""

import numpy as np

from d2d_gym.network.grants import grant_in_order
from d2d_gym.network.pairs import Pairs


def largest_first(pairs: Pairs, live: np.ndarray, load: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The pairs that form when those in `live` are granted from the largest gain down.

    For each limit, the `load` (pairs, limits) of a head's pairs must fit into its `room` (users, limits).
    """
    order = live[np.argsort(-pairs.gain[live], kind="stable")]
    granted = grant_in_order(order, pairs.member, pairs.head, load, room)
    return granted[granted >= 0]
