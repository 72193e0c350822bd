"""The terms of the reward. The step, `what_if`, the credits and `search` all call `score`.

A term that is a sum over users charges each its own part here. `shares.py` splits the others, which are gains of the
whole network.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import Row, Table, formula, loop
from d2d_gym.network import demand
from d2d_gym.network.energy import energy_after_j
from d2d_gym.network.files.state import Waits
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.result import Result, UserResult
from d2d_gym.network.rows import Cells, Load, UserHistory, Users, was_link
from d2d_gym.network.state import History, Truth


class Terms(NamedTuple):
    """The reward is their sum, and `info` shows each as `reward_<name>`. A new term goes last."""

    saving: float
    energy: float
    throughput: float
    role_changes: float
    service: float


class FileTerms(NamedTuple):
    """The terms under file traffic."""

    common: Terms
    waiting: float


class UserOutcome(Table):
    """What `info` says of each user, under these names."""

    overconsumption = Row()
    reward_share, saving_share = Row(), Row()
    power_w = Row()
    served_dl_bps, served_ul_bps = Row(), Row()
    cost_share = Row()
    air_time, radiated_w = Row(), Row()  # only if the scenario `needs_gains`


@formula
def score(p: Params, t: int, truth: Truth, history: History, result: Result, per_user: UserOutcome) -> Terms:
    """The reward of step t. Each user's charges are taken off `per_user.reward_share`."""
    users, past, now = truth.users, history.users, result.users
    return Terms(
        saving=reward_saving(p, truth.cells, past, result.head, result.load),
        energy=reward_energy(p, t, users, past, now, per_user),
        throughput=reward_throughput(p, users, now),
        role_changes=reward_roles(p, users, past, now, per_user),
        service=reward_service(p, users, now, per_user),
    )


@loop
def total(values: np.ndarray) -> float:
    """Their sum, taken in order. Numba compiles `sum` slowly."""
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@formula
def direct_prbs(cells: Cells) -> float:
    """N: the PRBs needed without clusters."""
    return total(cells.direct_dl) + total(cells.direct_ul)


@loop
def new_links(past: UserHistory, head: np.ndarray) -> int:
    """How many members had another head, or none, in the last step."""
    count = 0
    for i in range(len(head)):
        count += (head[i] != i) & (not was_link(past, i, head[i]))
    return count


@loop
def prb_saving(p: Params, cells: Cells, past: UserHistory, head: np.ndarray, load: Load) -> float:
    """1 − Ñ / N, with the signalling for new links in Ñ."""
    signalling = new_links(past, head) * p.setup_prbs if p.setup_prbs else 0.0
    direct = direct_prbs(cells)
    return 1 - (total(load.dl_prbs) + total(load.ul_prbs) + signalling) / direct if direct > 0 else 0.0


@formula
def reward_saving(p: Params, cells: Cells, past: UserHistory, head: np.ndarray, load: Load) -> float:
    """The share of the PRBs that is saved."""
    return p.saving_weight * prb_saving(p, cells, past, head, load)


@loop
def reward_energy(
    p: Params, t: int, users: Users, past: UserHistory, now: UserResult, per_user: UserOutcome
) -> float:
    """Charge Φ_t − Φ_{t−1}, so that the episode's mean reward holds the cost at its end.

    Φ_t = t · cost, and the cost is the mean of max(0, w_i − budget) over the users who have been present so far.
    """
    counted = 0
    for i in range(len(users.present)):
        counted += energy_after_j(p, past.direct_energy_j[i], users.direct_power_w[i]) > 0
    each = 1 / larger(counted, 1)
    term = 0.0
    for i in range(len(users.present)):
        energy_j = energy_after_j(p, past.energy_j[i], now.power_w[i])
        direct_j = energy_after_j(p, past.direct_energy_j[i], users.direct_power_w[i])
        per_user.overconsumption[i] = energy_j / direct_j - 1 if direct_j > 0 else 0.0
        per_user.cost_share[i] = each * larger(per_user.overconsumption[i] - p.energy_budget, 0.0)
        charge = p.energy_weight * (t * per_user.cost_share[i] - past.potential[i])
        per_user.reward_share[i] -= charge
        term -= charge
    return term


@formula
def reward_throughput(p: Params, users: Users, now: UserResult) -> float:
    """The relative gain in downlink throughput."""
    direct_bps = total(users.direct_served_dl_bps) if p.throughput_weight else 0.0
    return p.throughput_weight / direct_bps * (total(now.served_dl_bps) - direct_bps) if direct_bps else 0.0


@formula
def role_changed(users: Users, past: UserHistory, now: UserResult, i: int) -> bool:
    """Whether user i is present, in another role than in the last step."""
    return (now.role[i] != past.role[i]) & (users.present[i] > 0)


@loop
def reward_roles(p: Params, users: Users, past: UserHistory, now: UserResult, per_user: UserOutcome) -> float:
    """Charge the share of the present users whose role changed."""
    if p.role_change_weight == 0:
        return 0.0
    charge = p.role_change_weight / larger(total(users.present), 1.0)
    changes = 0
    for i in range(len(users.present)):
        changed = role_changed(users, past, now, i)
        per_user.reward_share[i] -= changed * charge
        changes += changed
    return 0.0 - changes * charge


@loop
def reward_service(p: Params, users: Users, now: UserResult, per_user: UserOutcome) -> float:
    """Charge each user's `service_loss`. Serving more earns nothing here, since it already shows as fewer PRBs."""
    if p.service_weight == 0:
        return 0.0
    per_loss = demand.service_charge(p, users)
    term = 0.0
    for i in range(len(users.present)):
        charge = per_loss * demand.service_loss(users, i, now.served_dl_bps[i], now.served_ul_bps[i])
        per_user.reward_share[i] -= charge
        term -= charge
    return term


@loop
def reward_waiting(
    p: Params, t: int, before: Waits, waited_s: np.ndarray, direct_waited_s: np.ndarray, per_user: UserOutcome
) -> float:
    """Pay Ψ_t − Ψ_{t−1}, so that the episode's mean reward holds the share of all its waiting time that was saved.

    Ψ_t = t · (1 − W / W̃), with W the waiting time so far and W̃ that of the twin. Each user is paid for its own.
    """
    direct_s = total(before.direct_waited_s)
    per_s_before = p.waiting_weight * (t - 1) / direct_s if direct_s > 0 else 0.0
    direct_s += total(direct_waited_s)
    per_s = p.waiting_weight * t / direct_s if direct_s > 0 else 0.0
    term = 0.0
    for i in range(len(waited_s)):
        saved_s = before.direct_waited_s[i] - before.waited_s[i]
        own = per_s * (saved_s + (direct_waited_s[i] - waited_s[i])) - per_s_before * saved_s
        per_user.saving_share[i] += own
        per_user.reward_share[i] += own
        term += own
    return term
