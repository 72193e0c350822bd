"""When files arrive: by Poisson during a user's sessions, which last exponentially long, as do the gaps between them.

Each user has a random stream of its own, so the seed fixes every arrival whatever the actions are.
"""

import math

import numpy as np

from d2d_gym.jit import formula, kernel, loop
from d2d_gym.network import draws
from d2d_gym.network.files.state import Arrivals, FileReports, FileTruth, Sessions
from d2d_gym.network.params import Params
from d2d_gym.network.rows import Users, clear


@formula
def _wait_s(stream: np.ndarray, mean_s: float) -> float:
    return -mean_s * math.log(1 - draws.uniform(stream)) if mean_s < math.inf else math.inf


@loop
def enter(p: Params, stream: np.ndarray, active: bool, now_s: float, sessions: Sessions, i: int) -> None:
    """Begin a session of user i, or a gap. Neither has a memory, so this also continues one from any moment."""
    sessions.active[i] = active
    sessions.change_s[i] = now_s + _wait_s(stream, p.session_s if active else p.session_gap_s)
    sessions.next_file_s[i] = now_s + _wait_s(stream, p.file_gap_s) if active else math.inf


@loop
def draw_until(
    p: Params, stream: np.ndarray, end_s: float, present: bool, sessions: Sessions, i: int, arrivals: Arrivals
) -> None:
    """Add user i's files up to `end_s`. Those of an absent user are drawn too, and left out."""
    n, capacity = len(sessions.active), arrivals.arrived_s.shape[1]
    while min(sessions.change_s[i], sessions.next_file_s[i]) < end_s:
        now_s = sessions.next_file_s[i]
        if sessions.change_s[i] <= now_s:
            enter(p, stream, not sessions.active[i], sessions.change_s[i], sessions, i)
            continue
        flow = i + n * (draws.uniform(stream) * (1 + p.upload_share) >= 1)
        sessions.next_file_s[i] += _wait_s(stream, p.file_gap_s)
        count = arrivals.n_files[flow]
        # `Scenario.queue_capacity` makes it all but impossible that the place is still taken.
        free = (
            count < capacity or arrivals.arrived_s[flow, count % capacity] + p.file_drop_s < end_s - p.step_s
        )
        if present and free:
            arrivals.arrived_s[flow, count % capacity] = now_s
            arrivals.n_files[flow] += 1


@kernel
def start(p: Params, seed: int, files: FileTruth) -> None:
    """Empty the queues, and put each user into a session or a gap by their shares of the time."""
    clear(files.queues.array)
    clear(files.twin_queues.array)
    for flow in range(len(files.arrivals.n_files)):
        files.arrivals.n_files[flow] = 0
    for i in range(len(files.streams)):
        stream = files.streams[i]
        stream[0] = draws.stream(seed, draws.FILES + ((i + 1) << 8))[0]
        enter(p, stream, draws.uniform(stream) < p.session_share, 0.0, files.sessions, i)


@loop
def draw_step(p: Params, t: int, users: Users, files: FileTruth) -> None:
    """Draw the files of step t + 1. They are the traffic that the users offer in it."""
    n, count = len(users.present), files.arrivals.n_files
    for i in range(n):
        files.in_session[i] = files.sessions.active[i]
        downloads, uploads = count[i], count[n + i]
        draw_until(
            p, files.streams[i], (t + 1) * p.step_s, users.present[i] > 0, files.sessions, i, files.arrivals
        )
        users.rate_dl_bps[i] = (count[i] - downloads) * p.file_bits / p.step_s
        users.rate_ul_bps[i] = (count[n + i] - uploads) * p.file_bits / p.step_s


@loop
def report_queues(p: Params, t: int, files: FileTruth, reports: FileReports) -> None:
    """Show the files that have arrived in t steps, and none of those to come. `reports.history` is up to date."""
    arrived_s, backlog = files.arrivals.arrived_s, reports.backlog
    n, capacity = len(backlog.oldest_dl_s), arrived_s.shape[1]
    now_s = t * p.step_s
    for flow in range(2 * n):
        way, i = (0, flow) if flow < n else (1, flow - n)
        first, last = np.int64(files.queues.ended[flow]), files.arrivals.n_files[flow]
        while last > first and arrived_s[flow, (last - 1) % capacity] >= now_s:
            last -= 1
        for k in range(first, last):
            reports.waiting.arrived_s[flow, k - first] = arrived_s[flow, k % capacity]
        for k in range(last - first, reports.waiting.n_files[flow]):
            reports.waiting.arrived_s[flow, k] = 0.0
        reports.waiting.n_files[flow] = last - first
        reports.queues.sent_bits[flow] = files.queues.sent_bits[flow]
        backlog.queued_bits[way, i] = (last - first) * p.file_bits - files.queues.sent_bits[flow]
        backlog.arrived_bits[way, i] = reports.history.arrived_bits[way, i]
    for i in range(n):
        backlog.oldest_dl_s[i] = (
            now_s - reports.waiting.arrived_s[i, 0] if reports.waiting.n_files[i] else 0.0
        )


@loop
def expect_traffic(p: Params, reports: FileReports, users: Users) -> None:
    """The rates that the reports show: what waits, and the mean of what arrives. They remember nothing."""
    for i in range(len(users.present)):
        mean_bps = users.present[i] * p.files_per_s * p.file_bits
        users.rate_dl_bps[i] = users.present[i] * reports.backlog.queued_dl_bits[i] / p.step_s + mean_bps
        users.rate_ul_bps[i] = users.present[i] * reports.backlog.queued_ul_bits[i] / p.step_s
        users.rate_ul_bps[i] += p.upload_share * mean_bps
