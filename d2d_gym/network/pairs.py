"""The (member, head) pairs that a policy chooses from, with what each saves and costs."""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import kernel, loop
from d2d_gym.network import energy
from d2d_gym.network.demand import clustering_gain
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import d2d_cost, distance_m2


class Pairs(NamedTuple):
    """Pairs in D2D range, ordered by member and then by head."""

    start: np.ndarray  # (users + 1,) member i's pairs are start[i]:start[i + 1]
    member: np.ndarray  # (pairs,)
    head: np.ndarray  # (pairs,)
    gain: np.ndarray  # (pairs,) G of Lemma 2, in PRBs
    phi: np.ndarray  # (pairs,) of the D2D link


class PairPower(NamedTuple):
    """Power as linear terms, in watts. The columns of a draw are downlink band, uplink band, radiated.

    A direct user or head draws `idle_power_w + max(d[0], d[1]) + d[2]`, where d is its own draw plus the relay
    draw of each member. With half duplex the max is a sum.
    """

    own_draw: np.ndarray  # (users, 3)
    relay_draw: np.ndarray  # (pairs, 3) what the member adds to its head
    member_w: np.ndarray  # (pairs,) the member's whole power


@loop
def d2d_row(
    p: Params, tables: np.ndarray, user: np.ndarray, i: int, spare: np.ndarray, phi: np.ndarray
) -> None:
    """φ from user i to every user; inf out of range and to itself."""
    if p.listed:
        for j in range(user.shape[1]):
            phi[j] = tables[i, j]
        return
    for j in range(user.shape[1]):
        spare[j] = distance_m2(user, i, j)
    spare[i] = np.inf
    d2d_cost(p, tables, spare, phi)


@kernel
def d2d_matrix(params: np.ndarray, tables: np.ndarray, user: np.ndarray) -> np.ndarray:
    """(N, N): `d2d_row` for every user."""
    n = user.shape[1]
    phi, spare = np.empty((n, n)), np.empty(n)
    for i in range(n):
        d2d_row(params[0], tables, user, i, spare, phi[i])
    return phi


@kernel
def _grown(old: np.ndarray) -> np.ndarray:
    new = np.empty(2 * len(old), old.dtype)
    for k in range(len(old)):
        new[k] = old[k]
    return new


@kernel
def find_pairs(
    params: np.ndarray, tables: np.ndarray, user: np.ndarray, min_gain: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Pairs` for all pairs in range whose gain exceeds `min_gain`."""
    n = user.shape[1]
    start, head = np.zeros(n + 1, np.int64), np.empty(8 * n, np.int64)
    gain, phi = np.empty(8 * n), np.empty(8 * n)
    spare, row = np.zeros(-(-n // 16) * 16), np.empty(-(-n // 16) * 16)
    count = 0
    for i in range(n):
        if count + n > len(head):
            head, gain, phi = _grown(head), _grown(gain), _grown(phi)
        d2d_row(params[0], tables, user, i, spare, row)
        for j in range(n):
            spare[j] = clustering_gain(user, i, j, row[j])  # -inf or NaN out of range
        for j in range(n):
            if spare[j] > min_gain:
                head[count], gain[count], phi[count] = j, spare[j], row[j]
                count += 1
        start[i + 1] = count
    member = np.empty(count, np.int64)
    for i in range(n):
        member[start[i] : start[i + 1]] = i
    return start, member, head[:count], gain[:count], phi[:count]


@kernel
def pair_power(
    params: np.ndarray, user: np.ndarray, member: np.ndarray, head: np.ndarray, phi: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `PairPower`."""
    p = params[0]
    own, relay, member_w = np.empty((user.shape[1], 3)), np.empty((len(head), 3)), np.empty(len(head))
    for j in range(len(own)):
        own[j, 0], own[j, 1], own[j, 2] = energy.cellular_draw(p, user, j, j)
    for e in range(len(head)):
        relay[e, 0], relay[e, 1], relay[e, 2] = energy.relay_draw(p, user, member[e], head[e], phi[e])
        member_w[e] = energy.member_power_w(p, user, member[e], phi[e])
    return own, relay, member_w
