"""CaLB, the paper's Algorithm 2. docs/reference/corrections.md says where it departs from the printed text."""

import math

import numpy as np

from d2d_gym.baselines.common.links import FEWER_PAIRS, MAX_BYTES, link_phi
from d2d_gym.baselines.common.policy import explains_memory
from d2d_gym.baselines.ecore import ECORE
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.jit import formula, int64, kernel, loop
from d2d_gym.network.demand import load_cells, route_prbs
from d2d_gym.network.pairs import d2d_row, row_buffers
from d2d_gym.network.params import Params
from d2d_gym.network.rows import Cells, Load, Users
from d2d_gym.network.snapshot import Snapshot

Queue = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # Q_k: member, head, ΔN^d and ΔN^u of each pair
_FIRST_QUEUE = 2**18  # enough for any cell of up to 700 users
_LONGEST_QUEUE = MAX_BYTES // 24  # a pair takes two int32 and two float64
_TOO_LONG = f"CaLB would need over {MAX_BYTES / 2**30:g} GiB for the pairs of one cell: {FEWER_PAIRS}"

_LOAD_ROWS = Load.n_rows


@formula
def _may_pair(head: np.ndarray, is_head: np.ndarray, i: int, j: int) -> bool:
    return head[i] == i and not is_head[i] and head[j] == j


@kernel
def _queue(
    p: Params, tables: np.ndarray, users: Users, k: int, head: np.ndarray, is_head: np.ndarray
) -> Queue:
    """The pairs of cell k, in D2D range, that would relieve its downlink."""
    direct, n, (spare, phi) = np.empty(len(head), np.int64), 0, row_buffers(len(head))
    for i in range(len(head)):
        direct[n] = i
        n += users.serving[i] == k and head[i] == i
    size = min(n * n // 2, _FIRST_QUEUE)
    while True:  # If the first size was too small, the scan is repeated with the counted one.
        members, heads = np.empty(size, np.int32), np.empty(size, np.int32)
        more_dl, more_ul, count = np.empty(size), np.empty(size), 0
        for i in direct[:n]:
            if is_head[i] or users.rate_dl_bps[i] == 0:
                continue
            d2d_row(p, tables, users, i, spare, phi)
            old = route_prbs(users, i, i, 0.0)
            for j in direct[:n]:
                if users.phi_dl[j] < users.phi_dl[i] and phi[j] < math.inf:
                    if count < size:
                        new = route_prbs(users, i, j, phi[j])
                        members[count], heads[count] = i, j
                        more_dl[count], more_ul[count] = new[0] - old[0], new[1] - old[1]
                    count += 1
        if count <= size:
            return members[:count], heads[:count], more_dl[:count], more_ul[:count]
        if count > _LONGEST_QUEUE:
            raise InputError(_TOO_LONG)
        size = count


@loop
def _first(queue: Queue, head: np.ndarray, is_head: np.ndarray, room_ul: float, member: int, but: int) -> int:
    """The pair left that relieves the downlink most and fits in `room_ul`; -1 if there is none.

    With `member` of 0 or more, only that member's pairs count, except the one with head `but`.
    """
    members, heads, more_dl, more_ul = queue
    best, best_dl = -1, 0.0
    for e in range(len(members)):
        if more_dl[e] < best_dl and more_ul[e] <= room_ul and _may_pair(head, is_head, members[e], heads[e]):
            if member >= 0 and (members[e] != member or heads[e] == but):
                continue
            best, best_dl = e, more_dl[e]
    return best


@loop
def _balance(queue: Queue, head: np.ndarray, is_head: np.ndarray, excess_dl: float, room_ul: float) -> None:
    """The while loop of Algorithm 2, with excess_dl = n^d_min − n^d and room_ul = n^u − n^u_min."""
    members, heads, more_dl, more_ul = queue
    anyone = int64(-1)
    while excess_dl > 0 and room_ul >= 0:
        e = _first(queue, head, is_head, room_ul, anyone, anyone)
        if e < 0:
            return
        i, j, chosen = int64(members[e]), int64(heads[e]), (e, anyone)
        if not is_head[j]:  # Lemma 4: i with j, or each of them with its best other head
            im, jn = _first(queue, head, is_head, room_ul, i, j), _first(queue, head, is_head, room_ul, j, i)
            if im >= 0 and jn >= 0 and more_dl[e] - more_dl[im] - more_dl[jn] > 0:
                chosen = (im, jn)
        for e in chosen:
            if e >= 0 and more_ul[e] <= room_ul and _may_pair(head, is_head, members[e], heads[e]):
                head[members[e]], is_head[heads[e]] = heads[e], True
                excess_dl, room_ul = excess_dl + more_dl[e], room_ul - more_ul[e]


@kernel
def algorithm_2(
    params: np.ndarray,
    tables: np.ndarray,
    users: Users,
    cells: Cells,
    min_free_dl: float,
    min_free_ul: float,
    head: np.ndarray,
) -> None:
    """Add load-balancing clusters to those in `head`."""
    p, n = params[0], len(head)
    is_head, phi = np.zeros(n, np.bool_), link_phi(params, tables, users, np.arange(n), head)
    for i in range(n):
        is_head[head[i]] |= head[i] != i
        phi[i] = phi[i] if head[i] != i else 0.0
    load = Load(np.empty((_LOAD_ROWS, len(cells.prbs))))
    load_cells(users, head, phi, load)
    for k in range(len(cells.prbs)):
        excess_dl = load.dl_prbs[k] - (1 - min_free_dl) * cells.prbs[k]
        room_ul = (1 - min_free_ul) * cells.prbs[k] - load.ul_prbs[k]
        if excess_dl > 0 and room_ul >= 0:
            _balance(_queue(p, tables, users, k, head, is_head), head, is_head, excess_dl, room_ul)


class CaLB(ECORE):
    """After eCORE, moves load from a nearly full downlink to the uplink, even where that takes more PRBs.

    Args:
        n_d_min: A cell is relieved while less than this share of its downlink PRBs is free.
        n_u_min: The share of its uplink PRBs that must stay free.
    """

    def __init__(self, n_d_min: float = 0.2, n_u_min: float = 0.1) -> None:
        self.n_d_min = check_number("n_d_min", n_d_min, 0, 1)
        self.n_u_min = check_number("n_u_min", n_u_min, 0, 1)

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head under Algorithms 1 and 2."""
        head = super().assign(snapshot)
        algorithm_2(*snapshot.model, snapshot.users, snapshot.cells, self.n_d_min, self.n_u_min, head)
        return head
