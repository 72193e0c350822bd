"""Serving the files, from one event to the next: an arrival, a delivery, a drop, or the end of a change of path.

Rates are constant between events, so there is no sub-step and no error of discretisation.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.jit import Row, Table, formula, hot, int64, kernel, loop
from d2d_gym.network.delivery import air_time
from d2d_gym.network.files.sharing import Sharing, add_route, empty_sharing, share
from d2d_gym.network.files.state import Arrivals, CellService, EndedFiles, FileResult, Queues, UserService
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger, smaller
from d2d_gym.network.rows import Cells, Users
from d2d_gym.network.state import Gains


class Paths(NamedTuple):
    """Which users are served, and how."""

    users: np.ndarray  # those whose files are served
    via: np.ndarray  # (N,) the phone whose cellular links each takes
    role: np.ndarray  # (N,) by `via`
    stopped_until_s: np.ndarray  # (N,) after a change of path
    background: np.ndarray  # (S,) the share of its band on which a site sends besides


class Oldest(Table):
    """The oldest file of each route. All are inf if it has none."""

    arrived_s = Row()
    ready_s = Row()  # from when it can be sent
    done_s = Row()  # when it would be delivered at the present rate


class Server(NamedTuple):
    """The arrays that `serve` works in."""

    sharing: Sharing
    oldest: Oldest


_ROWS = Oldest.n_rows, Queues.n_rows, UserService.n_rows, CellService.n_rows, EndedFiles.n_rows


@kernel
def empty_server(n_users: int, n_cells: int) -> Server:
    """Room for every flow."""
    return Server(empty_sharing(n_users, n_cells), Oldest(np.empty((_ROWS[0], 2 * n_users))))


@kernel
def empty_file_result(n_users: int, n_cells: int, most_ended: int) -> FileResult:
    """A result of nothing served."""
    return FileResult(
        Queues(np.zeros((_ROWS[1], 2 * n_users))),
        UserService(np.zeros((_ROWS[2], n_users))),
        CellService(np.zeros((_ROWS[3], n_cells))),
        EndedFiles(np.empty((_ROWS[4], most_ended))),
        np.zeros(1, np.int64),
    )


@formula
def _take_next(arrivals: Arrivals, paths: Paths, queues: Queues, server: Server, r: int) -> None:
    routes, oldest = server.sharing.routes, server.oldest
    flow = routes.flow[r]
    k = int64(queues.ended[flow])
    arrived_s = (
        arrivals.arrived_s[flow, k % arrivals.arrived_s.shape[1]] if k < arrivals.n_files[flow] else math.inf
    )
    oldest.arrived_s[r], oldest.done_s[r] = arrived_s, math.inf
    oldest.ready_s[r] = (
        larger(arrived_s, paths.stopped_until_s[routes.user[r]]) if routes.cell[r] >= 0 else math.inf
    )


@loop
@hot
def _send(p: Params, s: Sharing, counts: tuple[int, int, int], seconds: float, out: FileResult) -> None:
    """Let the sending flows run for so long."""
    routes, hops, rates, users, cells = s.routes, s.hops, s.rates, out.users, out.cells
    count, n_busy, n_senders = counts
    for a in range(count):
        r = s.sending[a]
        i, j, k, uplink = routes.user[r], routes.carrier[r], routes.cell[r], routes.uplink[r]
        bits = rates.sent_bps[a] * seconds
        out.queues.sent_bits[routes.flow[r]] += bits * rates.covered[a]
        users.bits[uplink, i] += bits * rates.covered[a]
        prb_s = bits * rates.cellular_phi[a]
        cells.prb_s[uplink, k] += prb_s
        users.radiated_j[j] += prb_s * hops.cellular_w[r]
        users.air_s[j] += seconds * air_time(p, s.carriers.time_dl[j], s.carriers.time_ul[j])
        s.carriers.time_dl[j] = s.carriers.time_ul[j] = 0.0  # so that its other flows do not count them again
        if j != i:
            prb_s = bits * rates.sidelink_phi[a]
            cells.ul_prb_s[k] += prb_s
            users.radiated_j[i if uplink else j] += prb_s * hops.sidelink_w[r]
            users.air_s[i] += prb_s * hops.sidelink_time[r]
    for c in range(n_busy):
        k = s.busy_cells[c]
        cells.busy_s[k] += seconds
        cells.sending_s[k] += seconds * s.bands.dl_share[k]
    for h in range(n_senders):
        users.emission_j[s.senders[0, h]] += seconds * s.emission_w[h]


@loop
def _end_file(p: Params, start_s: float, now_s: float, server: Server, r: int, out: FileResult) -> None:
    """A file that is dropped counts as having waited `file_drop_s` more for the share that was not delivered."""
    routes, arrived_s = server.sharing.routes, server.oldest.arrived_s[r]
    flow, dropped = routes.flow[r], server.oldest.done_s[r] > now_s
    bits = smaller(out.queues.sent_bits[flow], p.file_bits) if dropped else p.file_bits
    out.users.waited_s[routes.user[r]] += (
        now_s - larger(arrived_s, start_s) + p.file_drop_s * (1 - bits / p.file_bits)
    )
    out.queues.ended[flow] += 1
    out.queues.sent_bits[flow] = 0.0
    if len(out.ended.flow):
        e = out.n_ended[0]
        out.ended.flow[e], out.ended.bits[e], out.ended.dropped[e] = flow, bits, dropped
        out.ended.arrived_s[e], out.ended.ended_s[e] = arrived_s, now_s
        out.n_ended[0] += 1


@loop
@hot
def serve(
    p: Params,
    users: Users,
    cells: Cells,
    gains: Gains,
    arrivals: Arrivals,
    paths: Paths,
    start_s: float,
    end_s: float,
    server: Server,
    out: FileResult,
) -> None:
    """Serve the files from `start_s` to `end_s`. This takes `out.queues` further, and adds to the rest of `out`."""
    s, oldest, queues, n = server.sharing, server.oldest, out.queues, len(users.present)
    n_routes = int64(0)
    for i in paths.users:
        for flow in (i, n + i):
            if queues.ended[flow] < arrivals.n_files[flow]:
                add_route(p, users, gains, flow, paths.via[i], paths.role, paths.background, s, n_routes)
                _take_next(arrivals, paths, queues, server, n_routes)
                n_routes += 1

    now_s = start_s
    while now_s < end_s:
        next_s, count = end_s, int64(0)
        for r in range(n_routes):
            sends = oldest.ready_s[r] <= now_s
            s.sending[count] = r
            count += sends
            next_s = smaller(next_s, oldest.arrived_s[r] + p.file_drop_s)
            next_s = next_s if sends else smaller(next_s, oldest.ready_s[r])
        n_busy, n_senders = share(p, cells, gains, s, count)
        for a in range(count):
            r = s.sending[a]
            left_bits = larger(p.file_bits - queues.sent_bits[s.routes.flow[r]], 0.0)
            oldest.done_s[r] = now_s + left_bits / s.rates.sent_bps[a] if s.rates.covered[a] else math.inf
            next_s = smaller(next_s, oldest.done_s[r])
        next_s = larger(next_s, now_s)
        _send(p, s, (count, n_busy, n_senders), next_s - now_s, out)
        now_s = next_s
        for r in range(n_routes):
            if smaller(oldest.done_s[r], oldest.arrived_s[r] + p.file_drop_s) <= now_s:
                _end_file(p, start_s, now_s, server, r, out)
                _take_next(arrivals, paths, queues, server, r)

    for r in range(n_routes):
        flow = s.routes.flow[r]
        for k in range(int64(queues.ended[flow]), arrivals.n_files[flow]):
            arrived_s = arrivals.arrived_s[flow, k % arrivals.arrived_s.shape[1]]
            out.users.waited_s[s.routes.user[r]] += larger(end_s - larger(arrived_s, start_s), 0.0)
