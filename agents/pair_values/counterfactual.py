"""Exact credit for single pairs: the simulator's outcome of a step with the pair, less that without it.

Only training uses this. It is `what_if` without the bookkeeping, many times in one call.
"""

import numpy as np

from d2d_gym.env.counterfactual import predicted_outcomes
from d2d_gym.network.snapshot import Snapshot


def _costs(snapshot: Snapshot, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The PRBs, (Q,), and each user's power, (Q, N), under each of Q valid clusterings.

    Lost service counts as the PRBs that cost as much reward.
    """
    info = predicted_outcomes(snapshot, heads).infos()
    prbs = info["prb_dl"] + info["prb_ul"] + info["prb_signalling"]
    if weight := snapshot.scenario.saving_weight:
        prbs -= info["reward_service"] * snapshot.prb_direct / weight
    return prbs, info["power_w"]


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
    everyone = np.arange(len(clustering))
    i, j = member[:, None], head[:, None]
    without = np.where((everyone == i) | (everyone == j) | (clustering == i), everyone, clustering)
    both = np.concatenate([without, np.where(everyone == i, j, without)])
    places: dict[bytes, int] = {}  # Many of these clusterings are equal, and are computed once.
    place = np.array([places.setdefault(row.tobytes(), len(places)) for row in both], np.int64)
    distinct = both[np.unique(place, return_index=True)[1]]
    prbs, watts = _costs(snapshot, distinct)
    before, after = place.reshape(2, -1)
    return prbs[before] - prbs[after], watts[after] - watts[before]
