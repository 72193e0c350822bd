"""`what_if`: the true outcome of a clustering in the coming step, without taking it."""

import copy
from typing import Any

import numpy as np

from d2d_gym.env import accounts
from d2d_gym.env import outcome as O
from d2d_gym.env.actions import checked_choices
from d2d_gym.env.own_reward import apply_own_reward
from d2d_gym.errors import InputError
from d2d_gym.network.snapshot import Snapshot

_NO_CANDIDATES = np.zeros((0, 0), np.int64)


def what_if(snapshot: Snapshot, head: Any) -> dict[str, Any]:
    """What this clustering would cost in the coming step, by the simulator's own model. Nothing is changed.

    It knows the interference that the clustering would cause, which a real network does not, but no later step.
    A policy that calls it should say so beside its score.

    Args:
        snapshot: the environment's own `snapshot()`.
        head: (N,) each user's head, or its own index: an `assignment` action. Requests are rejected as in `step`.

    Returns:
        The `info` that `step` would give, and its reward under the key "reward". An own reward that keeps state
        is asked as it stood at the start of the episode.

    Raises:
        InputError: if `head` is no assignment, or the snapshot was rebuilt from an observation and lacks the gains.
    """
    s, n = snapshot.scenario, snapshot.n_users
    if s.needs_gains and snapshot.air is None:
        raise InputError(
            "what_if needs the environment's own snapshot: an observation lacks this scenario's gains"
        )
    action = checked_choices([head], (1, n), n, "assignment")[0]
    user, cell, p = snapshot.user.copy(), snapshot.cell.copy(), snapshot.params[0]
    batch = O.empty_outcome(1, n, cell.shape[1])
    O.read_requests(_NO_CANDIDATES, action, True, batch.head[0])
    if (air := snapshot.air) is None:
        accounts.apply(p, snapshot.model.tables, snapshot.step + 1, user, cell, batch, 0)
    else:
        air = air._replace(
            **{name: getattr(air, name).copy() for name in ("activity", "busy", "heard", "harm")}
        )
        accounts.apply_coupled(p, snapshot.step + 1, user, cell, air, batch, 0)
    if s.reward is not None:
        apply_own_reward(copy.deepcopy(s.reward), snapshot, batch, 0)
    return batch.info(0) | {"reward": batch.totals.item(O.REWARD), "episode_seed": snapshot.episode_seed}
