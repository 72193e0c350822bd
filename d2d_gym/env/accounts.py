"""The history: how it begins, what each step adds to it, and its copy in the reports."""

import numpy as np

from d2d_gym.env.outcome import UserOutcome
from d2d_gym.jit import formula, int64, loop
from d2d_gym.network.energy import energy_after_j
from d2d_gym.network.params import Model, Params
from d2d_gym.network.result import Result
from d2d_gym.network.rows import (
    CellHistory,
    Cells,
    Users,
    clear,
    copy_row,
    copy_rows,
    was_link,
)
from d2d_gym.network.state import Episode, History, Reports, Truth


@loop
def _note_loads(cells: Cells, load: np.ndarray, last: CellHistory) -> None:
    copy_rows(load, last.load)
    copy_rows(cells.direct_load, last.direct_load)
    for k in range(len(cells.prbs)):
        last.signalling[k] = 0.0


@loop
def begin(model: Model, truth: Truth, history: History) -> None:
    """No energy is spent yet, and the step before the first is taken to have been this one without clusters."""
    clear(history.users.array)
    _note_loads(truth.cells, truth.cells.direct_load, history.cells)


@loop
def commit(p: Params, t: int, truth: Truth, result: Result, per_user: UserOutcome, history: History) -> None:
    """Book step t's energy, and remember its links, roles and loads."""
    users, past, now = truth.users, history.users, result.users
    _note_loads(truth.cells, result.load.array, history.cells)
    for i in range(len(result.head) if p.setup_prbs else 0):
        j = result.head[i]
        if j != i and not was_link(past, i, j):
            history.cells.signalling[int64(users.serving[j])] += p.setup_prbs
    for i in range(len(result.head)):
        past.energy_j[i] = energy_after_j(p, past.energy_j[i], now.power_w[i])
        past.direct_energy_j[i] = energy_after_j(p, past.direct_energy_j[i], users.direct_power_w[i])
        past.potential[i] = t * per_user.cost_share[i]
        past.role[i] = now.role[i]
        past.link_age[i] = (result.head[i] != i) + past.link_age[i] * was_link(past, i, result.head[i])
        past.last_link[i] = result.head[i] + 1 if result.head[i] != i else 0
        past.phi_dl[i] = now.phi_dl[i] * now.covered_dl[i]


@formula
def copy_history(history: History, reports: Reports) -> None:
    """The network knows at once and exactly what it did itself."""
    users, past = reports.users, history.users
    copy_rows(past.account, users.account)
    copy_row(past.last_link, users.last_link)
    copy_row(past.link_age, users.link_age)
    cells, last = reports.cells, history.cells
    copy_rows(last.load, cells.last_load)
    copy_row(last.covered_dl_bps, cells.last_covered_dl_bps)
    copy_rows(last.direct_load, cells.last_direct_load)
    copy_row(last.signalling, cells.last_signalling)


@formula
def copy_state(truth: Truth, history: History, reports: Reports) -> None:
    """Make the reports' tables say what the truth and the history do."""
    copy_rows(truth.users.array, reports.users.array)
    copy_rows(truth.cells.array, reports.cells.array)
    copy_history(history, reports)


@loop
def note_trend(last_phi: np.ndarray, users: Users) -> None:
    """The relative change of the downlink's φ since the last step; 0 after outage."""
    for i in range(len(users.present)):
        users.phi_dl_trend[i] = users.phi_dl[i] / last_phi[i] - 1 if last_phi[i] > 0 else 0.0


@formula
def report_exactly(
    model: Model, episode: Episode, t: int, truth: Truth, history: History, reports: Reports
) -> None:
    """`measure` for a network in which every cost is known."""
    copy_state(truth, history, reports)
    note_trend(history.users.phi_dl, reports.users)
