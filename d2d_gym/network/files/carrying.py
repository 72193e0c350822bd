"""One step of file traffic as a `Result`: the files served, and the PRBs and power that they took."""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import int64, kernel, loop
from d2d_gym.network.files.service import Paths, empty_server, serve
from d2d_gym.network.files.state import FileResult, Queues
from d2d_gym.network.params import Params
from d2d_gym.network.result import Result, find_roles
from d2d_gym.network.rows import Cells, Users, clear, copy_rows
from d2d_gym.network.state import Truth


class FileStep(NamedTuple):
    """What a `Result` holds besides under file traffic."""

    served: FileResult
    stopped_until_s: np.ndarray  # (N,) `grant` sets it for a user whose path changes
    start_s: np.ndarray  # (1,) of the step


@loop
def _as_means(p: Params, users: Users, cells: Cells, result: Result) -> None:
    """The step's sums as rates and powers. The PRBs needed are those used, since a queue has no other demand."""
    served, out = result.files.served, result.users
    copy_rows(users.phi, out.phi)
    copy_rows(users.covered, out.covered)
    for k in range(len(cells.prbs)):
        result.used[0, k] = result.load.dl_prbs[k] = served.cells.dl_prb_s[k] / p.step_s
        result.used[1, k] = result.load.ul_prbs[k] = served.cells.ul_prb_s[k] / p.step_s
        result.load.covered_dl_bps[k] = 0.0
    for i in range(len(result.via)):
        out.served_dl_bps[i] = served.users.dl_bits[i] / p.step_s
        out.served_ul_bps[i] = served.users.ul_bits[i] / p.step_s
        out.air_time[i] = served.users.air_s[i] / p.step_s
        out.radiated_w[i] = served.users.radiated_j[i] / p.step_s
        out.power_w[i] = users.present[i] * (p.idle_w + p.active_w * out.air_time[i] + out.radiated_w[i])
        result.load.covered_dl_bps[int64(users.serving[result.via[i]])] += out.served_dl_bps[i]


@loop
def _note_activity(p: Params, users: Users, cells: Cells, result: Result) -> None:
    served, phones = result.files.served, result.activity.phones
    clear(phones.array)
    for k in range(len(cells.prbs)):
        result.activity.cells.dl_share[k] = served.cells.sending_s[k] / p.step_s
        result.activity.cells.ul_sensitivity[k] = 0.0
    for i in range(len(result.via)):
        k = int64(users.serving[result.via[i]])
        phones.emission_w[i] = served.users.emission_j[i] / p.step_s
        phones.link_cell[i], phones.link_tier[i] = k, cells.tier[k]


@kernel
def carry_files(p: Params, truth: Truth, queues: Queues, result: Result) -> None:
    """Serve one step over the paths `result.via`, from these queues on. They are only read."""
    users, cells, gains, files = truth
    n, n_cells, step = len(result.via), len(cells.prbs), result.files
    everyone, background = np.empty(n, np.int64), np.empty(len(gains.site_tier))
    for i in range(n):
        everyone[i] = i
    for s in range(len(background)):
        background[s] = s >= n_cells  # a site that serves nobody here is taken to be full
    find_roles(result.via, result.users.role)
    copy_rows(queues.array, step.served.queues.array)
    clear(step.served.users.array)
    clear(step.served.cells.array)
    step.served.n_ended[0] = 0
    paths = Paths(everyone, result.via, result.users.role, step.stopped_until_s, background)
    start_s, server = step.start_s[0], empty_server(n, n_cells)
    serve(p, users, cells, gains, files.arrivals, paths, start_s, start_s + p.step_s, server, step.served)
    _as_means(p, users, cells, result)
    if len(result.activity.phones.emission_w):
        _note_activity(p, users, cells, result)
