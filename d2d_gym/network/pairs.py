"""The (member, head) pairs that a policy chooses from, with what each saves and costs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from d2d_gym.jit import boolean, int64, kernel, loop
from d2d_gym.network import energy
from d2d_gym.network.demand import clustering_gain
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import d2d_cost, distance_m2
from d2d_gym.network.rows import Users

Columns = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # the fields of `Pairs`


class Pairs(NamedTuple):
    """Pairs in D2D range, ordered by member and then by head."""

    start: np.ndarray  # (users + 1,) member i's pairs are start[i]:start[i + 1]
    member: np.ndarray  # (pairs,)
    head: np.ndarray  # (pairs,)
    gain: np.ndarray  # (pairs,) the PRBs saved, G of Lemma 2
    phi: np.ndarray  # (pairs,) the D2D link's cost, in PRBs for each bit/s

    def blocks(self, size: int) -> Iterator["Pairs"]:
        """These pairs, `size` at a time, in at least one block. Each keeps the `start` of the whole list."""
        for first in range(0, max(len(self.head), 1), size):
            yield Pairs(self.start, *(column[first : first + size] for column in self[1:]))


class PairPower(NamedTuple):
    """Power as linear terms, in watts. The columns of a draw are downlink band, uplink band, radiated.

    A direct user or head draws `idle_power_w + max(d[0], d[1]) + d[2]`, where d is its own draw plus the relay
    draw of each member. With half duplex the max is a sum.
    """

    own_draw: np.ndarray  # (users, 3)
    relay_draw: np.ndarray  # (pairs, 3) what the member adds to its head
    member_w: np.ndarray  # (pairs,) the member's whole power


@kernel
def row_buffers(n_users: int) -> tuple[np.ndarray, np.ndarray]:
    """The `spare` and `phi` arguments of `d2d_row`, padded to a multiple of 16 so that its loops vectorise fully."""
    size = -(-n_users // 16) * 16
    return np.zeros(size), np.empty(size)


@loop
def d2d_row(p: Params, tables: np.ndarray, users: Users, i: int, spare: np.ndarray, phi: np.ndarray) -> None:
    """Fill `phi` with the D2D cost from user i to every user, inf out of range and to itself. `spare` is scratch."""
    if p.listed:
        for j in range(len(users.present)):
            phi[j] = tables[i, j]
        return
    for j in range(len(users.present)):
        spare[j] = distance_m2(users, i, j)
    spare[i] = np.inf
    d2d_cost(p, tables, spare, phi)


@kernel
def d2d_matrix(params: np.ndarray, tables: np.ndarray, users: Users) -> np.ndarray:
    """(N, N): `d2d_row` for every user."""
    n = len(users.present)
    phi, spare = np.empty((n, n)), np.empty(n)
    for i in range(n):
        d2d_row(params[0], tables, users, i, spare, phi[i])
    return phi


@kernel
def _grown(old: np.ndarray) -> np.ndarray:
    new = np.empty(2 * len(old), old.dtype)
    for k in range(len(old)):
        new[k] = old[k]
    return new


@kernel
def scan_pairs(
    params: np.ndarray, tables: np.ndarray, users: Users, min_gain: float, lenient: bool, most: int
) -> Columns:
    """The fields of `Pairs` for the pairs in range whose gain exceeds `min_gain`.

    `lenient` judges a pair as if its D2D link were free, and also keeps the links of the last step. If there are
    more than `most` pairs, they are only counted in `start`, and the other fields are empty.
    """
    n = len(users.present)
    start, head = np.zeros(n + 1, np.int64), np.empty(8 * n, np.int64)
    gain, phi, (spare, row) = np.empty(8 * n), np.empty(8 * n), row_buffers(n)
    judged = np.empty(n) if lenient else spare  # what is compared with `min_gain`
    for i in range(n):
        first = count = start[i] if start[i] <= most else 0
        if count + n > len(head):
            head, gain, phi = _grown(head), _grown(gain), _grown(phi)
        offered_bps = users.rate_dl_bps[i] + users.rate_ul_bps[i]
        last = int64(users.last_link[i]) - 1 if lenient else -1
        if offered_bps > 0 or min_gain < 0 or last >= 0:  # Without traffic, every gain is 0.
            d2d_row(params[0], tables, users, i, spare, row)
            for j in range(n):
                spare[j] = clustering_gain(users, i, j, row[j])  # -inf or NaN out of range
            for j in range(n if lenient else 0):
                judged[j] = spare[j] + offered_bps * row[j]
            if last >= 0 and row[last] < np.inf:
                judged[last] = np.inf
            for j in range(n):
                if judged[j] > min_gain:
                    head[count], gain[count], phi[count] = j, spare[j], row[j]
                    count += 1
        start[i + 1] = start[i] + count - first
    count = start[n] if start[n] <= most else 0
    member = np.empty(count, np.int64)
    for i in range(n if count else 0):
        for e in range(start[i], start[i + 1]):
            member[e] = i
    return start, member, head[:count], gain[:count], phi[:count]


@kernel
def find_pairs(params: np.ndarray, tables: np.ndarray, users: Users, min_gain: float) -> Columns:
    """The fields of `Pairs` for all pairs in range whose gain exceeds `min_gain`."""
    return scan_pairs(params, tables, users, min_gain, boolean(False), len(users.present) ** 2)


@kernel
def pair_power(
    params: np.ndarray, users: Users, member: np.ndarray, head: np.ndarray, phi: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `PairPower`."""
    p = params[0]
    own, relay, member_w = np.empty((len(users.present), 3)), np.empty((len(head), 3)), np.empty(len(head))
    for j in range(len(own)):
        own[j, 0], own[j, 1], own[j, 2] = energy.head_draw(p, users, j, j)
    for e in range(len(head)):
        relay[e, 0], relay[e, 1], relay[e, 2] = energy.relay_draw(p, users, member[e], head[e], phi[e])
        member_w[e] = energy.member_power_w(p, users, member[e], phi[e])
    return own, relay, member_w
