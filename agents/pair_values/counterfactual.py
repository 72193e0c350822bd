"""Exact credit for single pairs: the simulator's outcome of a step with the pair, less that without it.

Only training uses this. It is `what_if` without the bookkeeping, many times in one call.
"""

import numpy as np

from d2d_gym.jit import boolean, kernel
from d2d_gym.network import delivery, demand
from d2d_gym.network import rows as R
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.network.state import Air


@kernel
def _outcomes(
    params: np.ndarray, user: np.ndarray, cell: np.ndarray, air: Air, heads: np.ndarray, direct_prbs: float
) -> tuple[np.ndarray, np.ndarray]:
    """The PRBs, (Q,), and each user's power, (Q, N), under each of Q valid clusterings.

    Lost service counts as the PRBs that cost as much reward.
    """
    p, (count, n) = params[0], heads.shape
    prbs, watts, d = np.zeros(count), np.zeros((count, n)), delivery.empty_delivery(n, cell.shape[1])
    per_loss = demand.service_charge(p, user) * direct_prbs / p.saving_weight if p.saving_weight else 0.0
    served_dl, served_ul = d.phone[delivery.SERVED_DL], d.phone[delivery.SERVED_UL]
    for q in range(count):
        head = heads[q]
        delivery.deliver(p, user.copy(), cell, air, head, d, boolean(False))
        for k in range(cell.shape[1]):
            prbs[q] += d.load[R.LOAD_DL, k] + d.load[R.LOAD_UL, k]
        for i in range(n):
            prbs[q] += p.setup_prbs * (head[i] != i and user[R.LAST_HEAD, i] != head[i] + 1)
            watts[q, i] = d.phone[delivery.POWER_W, i]
        for i in range(n if per_loss else 0):
            prbs[q] += per_loss * demand.service_loss(user, i, served_dl[i], served_ul[i])
    return prbs, watts


def pair_differences(
    snapshot: Snapshot, clustering: np.ndarray, member: np.ndarray, head: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What each of Q pairs adds to a clustering, once the links that it conflicts with are gone.

    Those are its member's link, its head's link as a member, and the links of its member's own members.

    Args:
        snapshot: The environment's own, of a scenario that `needs_gains`.
        clustering: (N,) each user's head, valid.
        member: (Q,) the pairs' members.
        head: (Q,) their heads, each in range.

    Returns:
        The PRBs that each pair saves, signalling included, (Q,); and the watts that it adds to each user, (Q, N).
    """
    assert snapshot.air is not None
    everyone = np.arange(len(clustering))
    i, j = member[:, None], head[:, None]
    without = np.where((everyone == i) | (everyone == j) | (clustering == i), everyone, clustering)
    both = np.concatenate([without, np.where(everyone == i, j, without)])
    places: dict[bytes, int] = {}  # Many of these clusterings are equal, and are computed once.
    place = np.array([places.setdefault(row.tobytes(), len(places)) for row in both], np.int64)
    distinct = both[np.unique(place, return_index=True)[1]]
    prbs, watts = _outcomes(
        snapshot.params,
        snapshot.user.copy(),
        snapshot.cell.copy(),
        snapshot.air,
        distinct,
        snapshot.prb_direct,
    )
    before, after = place.reshape(2, -1)
    return prbs[before] - prbs[after], watts[after] - watts[before]
