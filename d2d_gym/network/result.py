"""`Result`: what one clustering does in one step. `grant` and `carry` fill it, and `score` and `commit` read it."""

from typing import Any, NamedTuple

import numpy as np

from d2d_gym.jit import Row, Span, Table, kernel, loop
from d2d_gym.network.rows import DIRECT, HEAD, MEMBER, CellActivity, Links, Load, PhoneActivity
from d2d_gym.network.state import Activity


class UserResult(Table):
    """Each user under the clustering. Its traffic goes over its head's cellular links."""

    role = Row()
    phi_dl, phi_ul = Row(), Row()  # of its own cellular links
    covered_dl, covered_ul = Row(), Row()
    served_dl_bps, served_ul_bps = Row(), Row()
    power_w = Row()
    # Where costs follow from distance:
    link_m2 = Row()  # the squared distance to the head that it asked for
    draw_dl_w, draw_ul_w, draw_radiated_w = Row(), Row(), Row()  # as a head; see `energy.py`
    # Where they follow from gains:
    sent_dl, sent_ul = Row(), Row()  # the share of its own traffic that is sent
    time_dl, time_ul, air_time = Row(), Row(), Row()  # its air time in each band, and in all
    radiated_w = Row()

    phi = Span(phi_dl, phi_ul)
    covered = Span(covered_dl, covered_ul)
    served_bps = Span(served_dl_bps, served_ul_bps)
    draw = Span(draw_dl_w, draw_radiated_w)
    sent = Span(sent_dl, sent_ul)


class Result(NamedTuple):
    """It is no state: each step overwrites it, and a caller that only wants to know brings its own."""

    head: np.ndarray  # (N,) each user's head, or its own index
    via: np.ndarray  # (N,) the same for the links that are set up, in a scenario that `has_delays`
    links: Links  # of each member to its head; 0 for other users
    users: UserResult
    load: Load
    used: np.ndarray  # (2, C) PRBs used in each band
    activity: Activity  # under load coupling; it has no phones if the caller does not need it
    files: Any  # `files.carrying.FileStep`, or None


_LINK_ROWS, _USER_ROWS, _LOAD_ROWS = Links.n_rows, UserResult.n_rows, Load.n_rows
_PHONE_ROWS, _CELL_ROWS = PhoneActivity.n_rows, CellActivity.n_rows


@kernel
def empty_links(count: int) -> Links:
    """A table for this many links."""
    return Links(np.empty((_LINK_ROWS, count)))


@kernel
def empty_result(n_users: int, n_cells: int, activity_width: int) -> Result:
    """The arrays of a result. `activity_width` is W, or 0 to leave the activity out."""
    phones = PhoneActivity(np.empty((_PHONE_ROWS, activity_width), np.float32))
    heads = np.empty((2, n_users), np.int64)
    return Result(
        heads[0],
        heads[1],
        empty_links(n_users),
        UserResult(np.empty((_USER_ROWS, n_users))),
        Load(np.empty((_LOAD_ROWS, n_cells))),
        np.empty((2, n_cells)),
        Activity(phones, CellActivity(np.empty((_CELL_ROWS, n_cells)))),
        None,
    )


@loop
def find_roles(head: np.ndarray, role: np.ndarray) -> None:
    """Each user's role in a valid clustering."""
    for i in range(len(head)):
        role[i] = DIRECT if head[i] == i else MEMBER
    for i in range(len(head)):
        if head[i] != i:
            role[head[i]] = HEAD
