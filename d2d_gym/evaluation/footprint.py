"""How much memory one episode of a comparison needs."""

import sys
from collections.abc import Collection

import numpy as np

from d2d_gym.env.simulator import Simulator
from d2d_gym.evaluation.actors import Actor
from d2d_gym.evaluation.machine import TORCH_BYTES
from d2d_gym.network.worlds import world_bytes
from d2d_gym.scenario import Scenario

_WORLD_COPIES = 2  # the episode's world, and the draws that fill it or the twin that a wrapped model plays
_MASK_BYTES = (
    8  # an entry of the action mask: its space holds four arrays of that shape, and each step makes more
)
_PAIR_BYTES = 20  # two users in D2D range: the baselines take up to 11 for their lists of pairs
_FEW_USERS = 500  # even if all are in range of each other, their pairs take only 5 MB
_COPIES = 3  # of a policy: its pickle as received and as kept, and the episode's own copy


def task_bytes(scenario: Scenario, actors: Collection[Actor], bound: bool, packed_bytes: int) -> int:
    """An estimate for the largest task, beyond what any worker needs."""
    n, observing = scenario.n_users, [actor for actor in actors if actor.observes]
    episode = _WORLD_COPIES * world_bytes(scenario) + _PAIR_BYTES * _pairs_in_range(scenario)
    if any(actor.action_mode == "assignment" for actor in observing):
        episode += _MASK_BYTES * n * n
    if bound:
        from d2d_gym.bound import memory_bytes

        episode = max(episode, memory_bytes(scenario))
    return episode + _COPIES * packed_bytes + (TORCH_BYTES if observing and "torch" in sys.modules else 0)


def _pairs_in_range(scenario: Scenario) -> int:
    """Ordered pairs, at the start of one episode."""
    if scenario.n_users <= _FEW_USERS:
        return scenario.n_users**2
    from scipy.spatial import KDTree

    simulator = Simulator(scenario, masks=False)
    simulator.reset({0: 0})
    position_m = simulator.snapshot().position_m
    tree = KDTree(position_m[np.isfinite(position_m).all(axis=1)])
    return int(tree.count_neighbors(tree, scenario.d2d_range_m))
