"""The compiled part of `rollout`. A *trial* serves the files of a few cells for some steps, by the simulator's `serve`.

All other cells go on sending as much as they lately did, and the channels stand still.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import announced, int64, kernel, loop, of_network
from d2d_gym.network import draws
from d2d_gym.network.files import arrivals as A
from d2d_gym.network.files.service import Paths, Server, empty_file_result, empty_server, serve
from d2d_gym.network.files.state import Arrivals, FileReports, FileResult, Sessions
from d2d_gym.network.params import Params
from d2d_gym.network.result import find_roles
from d2d_gym.network.rows import HEAD, copy_row, was_link
from d2d_gym.network.state import Truth

_SESSION_ROWS = Sessions.n_rows


class Future(NamedTuple):
    """What trials are played on."""

    now_s: float
    horizon_s: float  # beyond the set-up of a new link
    arrivals: Arrivals  # a batch of samples
    price: np.ndarray  # (N,) the seconds of waiting that a joule is worth
    busy_share: np.ndarray  # (S,)


class _Work(NamedTuple):
    paths: Paths
    members: np.ndarray  # (N,) how many each user has
    server: Server
    served: FileResult


@announced("rollout's arrivals")
@kernel
def draw_arrivals(
    params: np.ndarray,
    files: FileReports,
    in_session: np.ndarray,
    present: np.ndarray,
    span_s: tuple[float, float],
    seed: int,
    samples: int,
) -> Arrivals:
    """Samples of the waiting files followed by new ones. `seed` is the policy's own, and not the episode's."""
    p, n = params[0], len(in_session)
    start_s, end_s = span_s
    room = p.queue_capacity * (2 + int64((end_s - start_s) / (p.file_drop_s + p.step_s)))
    drawn = Arrivals(np.empty((samples, 2 * n, room)), np.empty((samples, 2 * n), np.int64))
    sessions, stream = Sessions(np.empty((_SESSION_ROWS, n))), draws.stream(seed, int64(draws.ROLLOUTS))
    for sample in range(samples):
        arrivals = of_network(drawn, sample)
        for flow in range(2 * n):
            count = arrivals.n_files[flow] = files.waiting.n_files[flow]
            copy_row(files.waiting.arrived_s[flow], arrivals.arrived_s[flow, :count])
        for i in range(n):
            A.enter(p, stream, in_session[i], start_s, sessions, i)
            A.draw_until(p, stream, end_s, present[i] > 0, sessions, i, arrivals)
    return drawn


@loop
def _cost(
    p: Params, truth: Truth, files: FileReports, future: Future, head: np.ndarray, work: _Work, count: int
) -> float:
    """The mean waiting time of the first `count` of `work.paths.users` under these links, with their energy's price."""
    users, cells, gains, _ = truth
    paths, out, n = work.paths, work.served, len(head)
    paths = Paths(paths.users[:count], paths.via, paths.role, paths.stopped_until_s, paths.background)
    samples, cost = len(future.arrivals.n_files), 0.0
    setup_s = p.link_setup_steps * p.step_s
    for u in paths.users:
        out.users.waited_s[u] = out.users.air_s[u] = out.users.radiated_j[u] = 0.0
    for sample in range(samples):
        for u in paths.users:
            for flow in (u, n + u):
                out.queues.ended[flow], out.queues.sent_bits[flow] = 0.0, files.queues.sent_bits[flow]
            paths.via[u] = users.last_link[u] - 1 if users.link_age[u] > p.link_setup_steps else u
        for start_s, seconds in ((future.now_s, setup_s), (future.now_s + setup_s, future.horizon_s)):
            for u in paths.users:
                up = start_s > future.now_s or not setup_s or was_link(users, u, head[u])
                via = head[u] if up else u
                paths.stopped_until_s[u] = start_s + p.path_switch_s * (via != paths.via[u])
                paths.via[u] = via if seconds else paths.via[u]
            arrivals = of_network(future.arrivals, sample)
            serve(p, users, cells, gains, arrivals, paths, start_s, start_s + seconds, work.server, out)
    for u in paths.users:
        energy_j = (p.active_w * out.users.air_s[u] + out.users.radiated_j[u]) / samples
        energy_j += p.head_standby_w * (setup_s + future.horizon_s) * (paths.role[u] == HEAD)
        cost += out.users.waited_s[u] / samples + future.price[u] * energy_j
    return cost


@loop
def _gain(
    p: Params, truth: Truth, files: FileReports, future: Future, head: np.ndarray, i: int, j: int, work: _Work
) -> float:
    """The cost that is saved if user i takes j for its head, with j = i for direct."""
    serving, paths, before = truth.users.serving, work.paths, head[i]
    played = int64(serving[i]), int64(serving[j]), int64(serving[before])
    copy_row(future.busy_share, paths.background)
    for k in played:
        paths.background[k] = 0.0
    count = int64(0)
    for u in range(len(head)):
        paths.users[count] = u
        k = int64(serving[head[u]])
        count += (k == played[0]) | (k == played[1]) | (k == played[2])
    gain = 0.0
    for sign, choice in ((-1.0, j), (1.0, before)):
        head[i] = choice
        find_roles(head, paths.role)
        gain += sign * _cost(p, truth, files, future, head, work, count)
    return gain


@announced("rollout")
@kernel
def try_links(
    params: np.ndarray,
    truth: Truth,
    files: FileReports,
    future: Future,
    head: np.ndarray,
    moves: np.ndarray,
    least: float,
) -> None:
    """Go through the (moves, 2) members and heads, and change `head` wherever that saves more than `least` seconds."""
    p, n, n_cells = params[0], len(head), len(truth.cells.prbs)
    paths = Paths(
        np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n), np.empty(n), future.busy_share.copy()
    )
    work = _Work(
        paths, np.zeros(n, np.int64), empty_server(n, n_cells), empty_file_result(n, n_cells, int64(0))
    )
    for i in range(n):
        work.members[head[i]] += head[i] != i
    for m in range(len(moves)):
        i, j = moves[m, 0], moves[m, 1]
        allowed = head[i] != j and (j == i or (head[j] == j and work.members[i] == 0))
        if allowed and _gain(p, truth, files, future, head, i, j, work) > least * (j != i):
            work.members[head[i]] -= head[i] != i
            work.members[j] += j != i
            head[i] = j
