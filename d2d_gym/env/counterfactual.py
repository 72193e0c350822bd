"""The coming step's outcome under an action, and without each of the links that it forms. Nothing is changed."""

from typing import Any

import numpy as np

from d2d_gym.env import accounts
from d2d_gym.env import outcome as O
from d2d_gym.env.simulator import Simulator
from d2d_gym.jit import announced, boolean, kernel
from d2d_gym.network.params import Model
from d2d_gym.network.state import Air


@announced("the difference rewards")
@kernel
def _play_each(
    model: Model, t: int, user: np.ndarray, cell: np.ndarray, air: Air | None, out: O.Outcome
) -> None:
    """Play step t of one network on each row of requests in `out.head`."""
    for q in range(len(out.head)):
        if air is None:
            accounts.apply(model.params[0], model.tables, t, user.copy(), cell.copy(), out, q)
        else:
            accounts.apply_coupled(model.params[0], t, user.copy(), cell.copy(), air, out, q, boolean(False))


def without_each_link(
    simulator: Simulator, b: int, choices: np.ndarray
) -> tuple[np.ndarray, O.Outcome, O.Outcome]:
    """Network b's M members under these (N,) checked choices, its outcome, and the M outcomes if one stays direct.

    The outcomes have true rewards, powers and overconsumption, but their shares leave out side effects.
    """
    w, n = simulator.worlds, simulator.scenario.n_users
    air = None if w.air is None else Air(*(part[b] for part in w.air))
    network: Any = w.model, int(w.clock[b]) + 1, w.user[b], w.cell[b], air
    whole = O.empty_outcome(1, n, w.cell.shape[2])
    O.read_requests(
        w.model.params[0], w.candidates[b], choices, simulator.action_mode == "assignment", whole.head[0]
    )
    _play_each(*network, whole)  # type: ignore[call-arg]
    members = np.flatnonzero(whole.head[0] != np.arange(n))
    without = O.empty_outcome(len(members), n, w.cell.shape[2])
    without.head[:] = whole.head
    without.head[np.arange(len(members)), members] = members
    _play_each(*network, without)  # type: ignore[call-arg]
    return members, whole, without
