"""From an action to the head that each user asks for, and from those requests to clusters."""

import numpy as np

from d2d_gym.jit import formula, loop
from d2d_gym.network.interference import sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import d2d_cost, distance_m2
from d2d_gym.network.rows import Users
from d2d_gym.network.state import Gains


@formula
def _asked(candidates: np.ndarray, action: np.ndarray, by_assignment: bool, i: int) -> int:
    return action[i] if by_assignment else (candidates[i, action[i] - 1] if action[i] else i)


@loop
def read_requests(
    p: Params, candidates: np.ndarray, action: np.ndarray, by_assignment: bool, head: np.ndarray
) -> None:
    """The head that each user asks for; -1 if that slot is empty or that user did not itself choose direct.

    Under `gaining_candidates` most slots are empty, and a user who chose one can still be a head.
    """
    for i in range(len(action)):
        j = _asked(candidates, action, by_assignment, i)
        free = j >= 0 and action[j] == (j if by_assignment else 0)
        if p.gaining and j >= 0 and not free:
            free = _asked(candidates, action, by_assignment, j) < 0
        head[i] = j if free else -1


@loop
def form_clusters(
    p: Params, tables: np.ndarray, users: Users, head: np.ndarray, length_m2: np.ndarray, phi: np.ndarray
) -> int:
    """Grant each request in `head` whose target is in range, and fill in its φ; return how many were rejected."""
    for i in range(len(head)):
        length_m2[i] = distance_m2(users, i, head[i]) if head[i] >= 0 else np.inf
    d2d_cost(p, tables, length_m2, phi)
    rejected = 0
    for i in range(len(head)):
        if head[i] == i or phi[i] == np.inf:
            rejected += head[i] != i
            head[i], phi[i] = i, 0.0
    return rejected


@loop
def form_linked(p: Params, users: Users, gains: Gains, head: np.ndarray) -> int:
    """`form_clusters` for a scenario that `needs_gains`. It leaves φ to the fixed point."""
    rejected = 0
    for i in range(len(head)):
        if head[i] != i and not (head[i] >= 0 and sidelink.linked(p, users, gains, i, head[i])):
            head[i] = i
            rejected += 1
    return rejected
