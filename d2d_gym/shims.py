"""Functions of 0.1.0 and 0.2.0 whose successors take other arguments or do other work. `moved.py` leads here.

Each computes what its release did, and calls none of the simulator's functions, so those may change freely. They need
only the names of rows and parameters, which a program of that release uses too when it builds their arguments.
Nothing in the package imports this module.
"""

from typing import Any

import numpy as np

from d2d_gym.env import outcome as O
from d2d_gym.jit import loop
from d2d_gym.network import rows as R
from d2d_gym.network.interference import fixed_point
from d2d_gym.network.interference.coupled import LOST_DOWN
from d2d_gym.network.interference.sidelink import HEAD_W, MEMBER_W, PHI
from d2d_gym.network.params import Params
from d2d_gym.network.state import DL_SPILL, Air


@loop
def reward_saving(
    p: Params, user: np.ndarray, head: np.ndarray, phi: np.ndarray, totals: np.ndarray, each: np.ndarray
) -> None:
    """0.1.0: weigh the saving that `totals` holds. Each member's share is its own gain."""
    totals[O.REWARD_SAVING] = p.saving_weight * totals[O.SAVING]
    per_prb = p.saving_weight / totals[O.PRB_DIRECT] if totals[O.PRB_DIRECT] > 0 else 0.0
    for i in range(len(head)):
        j, gain = head[i], 0.0
        if j != i:
            for way in range(2):
                gain += user[R.RATE_DL + way, i] * (
                    user[R.PHI_DL + way, i] - user[R.PHI_DL + way, j] - phi[i]
                )
        each[O.SHARE, i] = each[O.SAVING_SHARE, i] = per_prb * gain


@loop
def reward_energy(p: Params, t: int, user: np.ndarray, totals: np.ndarray, each: np.ndarray) -> None:
    """0.1.0: book step t's energy in `user`, and charge Φ_t − Φ_{t−1}, each user its own part."""
    seen = 0
    for i in range(user.shape[1]):
        user[R.ENERGY, i] += each[O.POWER, i] * p.step_s
        user[R.DIRECT_ENERGY, i] += user[R.DIRECT_POWER, i] * p.step_s
        seen += user[R.DIRECT_ENERGY, i] > 0
    per_user = t / max(seen, 1)
    for i in range(user.shape[1]):
        w = user[R.ENERGY, i] / user[R.DIRECT_ENERGY, i] - 1 if user[R.DIRECT_ENERGY, i] > 0 else 0.0
        potential = per_user * max(0.0, w - p.energy_budget)
        charge = p.energy_weight * (potential - user[R.POTENTIAL, i])
        user[R.POTENTIAL, i], each[O.OVERCONSUMPTION, i] = potential, w
        each[O.SHARE, i] -= charge
        totals[O.REWARD_ENERGY] -= charge


@loop
def reward_roles(
    p: Params,
    user: np.ndarray,
    head: np.ndarray,
    role: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
    each: np.ndarray,
) -> None:
    """0.1.0: note each user's role in `user`, and charge the present users whose role changed. `role` is scratch."""
    present = 0.0
    for i in range(len(head)):
        role[i] = R.DIRECT if head[i] == i else R.MEMBER
        present += user[R.PRESENT, i]
    for i in range(len(head)):
        if head[i] != i:
            role[head[i]] = R.HEAD
    charge = p.role_change_weight / max(present, 1.0)
    clusters = members = changes = 0
    for i in range(len(head)):
        changed = (role[i] != user[R.ROLE, i]) & (user[R.PRESENT, i] > 0)
        clusters, members = clusters + (role[i] == R.HEAD), members + (role[i] == R.MEMBER)
        changes += changed
        each[O.SHARE, i] -= changed * charge
        user[R.ROLE, i] = role[i]
    counts[O.CLUSTERS], counts[O.MEMBERS], counts[O.ROLE_CHANGES] = clusters, members, changes
    totals[O.REWARD_ROLES] -= changes * charge


@loop
def drop_outages(link: np.ndarray, totals: np.ndarray, each: np.ndarray) -> None:
    """0.2.0: take the traffic of each D2D link in outage off what was served."""
    for way in range(2):
        for i in range(each.shape[1]):
            if link[LOST_DOWN + way, i]:
                totals[O.THROUGHPUT_DL + way] -= each[O.SERVED_DL + way, i]
                each[O.SERVED_DL + way, i] = 0.0


@loop
def spare_power(p: Params, user: np.ndarray, head: np.ndarray, link: np.ndarray, watts: np.ndarray) -> None:
    """0.2.0: take what power control saves off `watts`, which assume the full D2D power."""
    for i in range(len(head)):
        if head[i] != i:
            full_w = p.d2d_w * link[PHI, i]
            watts[head[i]] -= full_w * user[R.RATE_DL, i] - link[HEAD_W, i]
            watts[i] -= full_w * user[R.RATE_UL, i] - link[MEMBER_W, i]


@loop
def relief_prbs(user: np.ndarray, cell: np.ndarray, air: Air, i: int, j: int) -> float:
    """0.2.0: the PRBs that other cells save when i's traffic takes j's cellular links in place of its own."""
    relief = 0.0
    for u, sign in ((np.int64(i), 1.0), (np.int64(j), -1.0)):
        k = int(user[R.SERVING, u])
        down = user[R.PHI_DL, u] * air.busy[DL_SPILL, k]
        up = user[R.PHI_UL, u] * user[R.UL_POWER, u] * air.harm[k, u] / cell[R.PRBS, k]
        relief += sign * (user[R.RATE_DL, i] * down + user[R.RATE_UL, i] * up)
    return relief


class Band(fixed_point.Band):
    """0.2.0: a band did not hold its number of flows."""

    def __new__(cls, ends: np.ndarray, flow: np.ndarray, gain: np.ndarray, emission: np.ndarray) -> Any:
        """Today's band, with these arrays."""
        return fixed_point.Band(flow.shape[1], ends, flow, gain, emission)
