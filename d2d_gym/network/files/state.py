"""What file traffic adds to the truth, the history, the reports and a result.

A *flow* is one user's files in one direction, and serves them in the order of their arrival. Of N users, flow i is user
i's download and flow N + i its upload. Times are seconds since the episode began.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import Row, Span, Table
from d2d_gym.scenario import Scenario


class Arrivals(NamedTuple):
    """The recent files of each flow. Its k-th file of the episode arrived at `arrived_s[flow, k % capacity]`."""

    arrived_s: np.ndarray  # (2 N, capacity)
    n_files: np.ndarray  # (2 N,)


class Queues(Table):
    """How far each flow has got with its files."""

    ended = Row()  # how many were delivered or dropped; the next is the oldest that waits
    sent_bits = Row()  # of that file


class Sessions(Table):
    """Each user's source of files."""

    active = Row()  # 1 during a session
    change_s = Row()  # when that next changes
    next_file_s = Row()  # if the session lasts until then


class FileTruth(NamedTuple):
    """The arrivals reach to the end of the coming step, and so do the queues of the twin without clusters."""

    arrivals: Arrivals
    queues: Queues
    twin_queues: Queues
    twin_waited_s: np.ndarray  # (N,) in the coming step
    in_session: np.ndarray  # (N,) as that step begins
    sessions: Sessions
    streams: np.ndarray  # (N, 1) the state of each user's random numbers


class Waits(Table):
    """Each user's waiting since the episode began."""

    waited_s, direct_waited_s = Row(), Row()  # the second is the twin's


class FileHistory(NamedTuple):
    """What the files so far have left behind."""

    waits: Waits
    busy_share: np.ndarray  # (C,) of the last step, in which a cell had something to send in the downlink
    arrived_bits: np.ndarray  # (2, N) in the last step, down and up


class Backlog(Table):
    """What the network knows of each user's files as the coming step begins."""

    queued_dl_bits, queued_ul_bits = Row(), Row()
    arrived_dl_bits, arrived_ul_bits = Row(), Row()  # in the last step
    oldest_dl_s = Row()  # how long its oldest download has waited

    queued_bits = Span(queued_dl_bits, queued_ul_bits)
    arrived_bits = Span(arrived_dl_bits, arrived_ul_bits)


class FileReports(NamedTuple):
    """The files that wait, and a copy of the history."""

    backlog: Backlog
    waiting: Arrivals  # with each flow's oldest waiting file first
    queues: Queues  # to go with `waiting`
    history: FileHistory


class UserService(Table):
    """What each user got and spent while files were served."""

    waited_s = Row()  # summed over its files, with the charge for those that were dropped
    dl_bits, ul_bits = Row(), Row()  # delivered
    air_s = Row()  # its air time, θ, times seconds
    radiated_j = Row()
    emission_j = Row()  # `PhoneActivity.emission_w` times seconds

    bits = Span(dl_bits, ul_bits)


class CellService(Table):
    """What each cell did while files were served."""

    dl_prb_s, ul_prb_s = Row(), Row()  # used
    sending_s = Row()  # the share of its downlink band that it gave out, times seconds
    busy_s = Row()  # with a download to send

    prb_s = Span(dl_prb_s, ul_prb_s)


class EndedFiles(Table):
    """Files that were delivered or dropped."""

    flow, bits, arrived_s, ended_s, dropped = Row(), Row(), Row(), Row(), Row()


class FileResult(NamedTuple):
    """What serving the files did."""

    queues: Queues
    users: UserService
    cells: CellService
    ended: EndedFiles  # of length 0 if the caller does not need them
    n_ended: np.ndarray  # (1,)


def empty_files(s: Scenario, size: int) -> tuple[FileTruth, FileHistory, FileReports]:
    """The state of a batch."""
    n = s.n_users

    def arrivals() -> Arrivals:
        return Arrivals(np.zeros((size, 2 * n, s.queue_capacity)), np.zeros((size, 2 * n), np.int64))

    def history() -> FileHistory:
        return FileHistory(Waits.zeros(n, size), np.zeros((size, s.n_cells)), np.zeros((size, 2, n)))

    truth = FileTruth(
        arrivals=arrivals(),
        queues=Queues.zeros(2 * n, size),
        twin_queues=Queues.zeros(2 * n, size),
        twin_waited_s=np.zeros((size, n)),
        in_session=np.zeros((size, n)),
        sessions=Sessions.zeros(n, size),
        streams=np.zeros((size, n, 1), np.uint64),
    )
    return (
        truth,
        history(),
        FileReports(Backlog.zeros(n, size), arrivals(), Queues.zeros(2 * n, size), history()),
    )
