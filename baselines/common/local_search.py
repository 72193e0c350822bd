"""Local search for the clusters that minimise PRBs plus the cost of energy in one step.

All values are in units of reward. `improve` repeats two kinds of move until neither gains: one user takes its best
head (`settle`), and a whole cluster is opened or dissolved (`_flip`).
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.common.links import FEWER_PAIRS, MAX_BYTES
from d2d_gym.baselines.common.offers import Offers
from d2d_gym.baselines.common.softplus import softplus
from d2d_gym.errors import InputError
from d2d_gym.jit import boolean, formula, int64, kernel, loop
from d2d_gym.network import energy
from d2d_gym.network.demand import clustering_gain
from d2d_gym.network.pairs import d2d_row, row_buffers
from d2d_gym.network.params import Params
from d2d_gym.network.rows import Users

# Rows of the users' price curves. A user who draws x watts more than without clusters pays, for one more watt,
# MARGINAL · logistic((x − SURPLUS) / WIDTH). A head may draw at most REACH watts more.
MARGINAL, SURPLUS, WIDTH, REACH = range(4)
_BETTER = 1e-12  # A smaller gain is rounding error, and taking it could make the search cycle.
_USUAL_HEADS = 16  # Room for so many pairs per user is tried first. A denser network is scanned twice.
_MOST_PAIRS = MAX_BYTES // 56  # a pair takes seven numbers
_TOO_MANY = f"priced would need over {MAX_BYTES / 2**30:g} GiB for the pairs worth trying: {FEWER_PAIRS}"


class Clustering(NamedTuple):
    """The state of the search: the pairs to choose from, and those chosen so far."""

    start: np.ndarray  # (users + 1,) member i's pairs are start[i]:start[i + 1]
    member: np.ndarray  # (pairs,)
    head: np.ndarray  # (pairs,)
    worth: np.ndarray  # (pairs,) the value of the PRBs and the member's energy that each saves
    relay: np.ndarray  # (pairs, 3) power added to the head, as in `PairPower.relay_draw`
    chosen: np.ndarray  # (users,) the pair in which each is the member, or -1
    size: np.ndarray  # (users,) how many members each has
    draw: np.ndarray  # (users, 3) its own power draw plus that for its members
    curves: np.ndarray  # (4, users) price curves
    direct_w: np.ndarray  # (users,) power without clusters


@formula
def energy_cost(curves: np.ndarray, i: int, extra_w: float) -> float:
    """What drawing `extra_w` more watts costs user i, up to a constant: the integral of its price curve."""
    if curves[MARGINAL, i] == 0:
        return 0.0
    x = (extra_w - curves[SURPLUS, i]) / curves[WIDTH, i]
    return curves[MARGINAL, i] * curves[WIDTH, i] * softplus(x, boolean(False))


@loop
def pair_value(p: Params, s: Clustering, e: int, sign: float) -> float:
    """What is gained by forming pair e (sign 1) or by ending it (sign -1)."""
    j = s.head[e]
    old = (s.draw[j, 0], s.draw[j, 1], s.draw[j, 2])
    new = energy.add(old, (sign * s.relay[e, 0], sign * s.relay[e, 1], sign * s.relay[e, 2]))
    old_w, new_w = energy.power_w(p, old) - s.direct_w[j], energy.power_w(p, new) - s.direct_w[j]
    if sign > 0 and new_w > s.curves[REACH, j] and new_w > old_w:
        return -math.inf
    return sign * s.worth[e] - energy_cost(s.curves, j, new_w) + energy_cost(s.curves, j, old_w)


@formula
def load_head(s: Clustering, e: int, sign: int) -> None:
    """Add pair e to its head's members and power draw (sign 1), or take it off (sign -1)."""
    s.size[s.head[e]] += sign
    for term in range(3):
        s.draw[s.head[e], term] += sign * s.relay[e, term]


@loop
def choose(p: Params, s: Clustering, i: int, e: int) -> float:
    """Move user i to pair e, or make it direct with -1; return the gain."""
    gained = 0.0
    for pair, sign in ((s.chosen[i], -1), (e, 1)):
        if pair >= 0:
            gained += pair_value(p, s, pair, float(sign))
            load_head(s, pair, sign)
    s.chosen[i] = e
    return gained


@loop
def settle(p: Params, s: Clustering, i: int, but: int) -> float:
    """Move user i, unless it is a head, to its best choice other than head `but`; return the gain."""
    if s.size[i] or s.start[i] == s.start[i + 1]:
        return 0.0
    gained, best, best_value = choose(p, s, i, int64(-1)), -1, 0.0
    for e in range(s.start[i], s.start[i + 1]):
        # Relaying never spares a head energy, so a pair's value is at most its worth.
        if s.worth[e] > best_value and s.chosen[s.head[e]] < 0 and s.head[e] != but:
            value = pair_value(p, s, e, 1.0)
            if value > best_value:
                best, best_value = e, value
    return gained + choose(p, s, i, best)


@loop
def _flip(p: Params, s: Clustering, j: int, joiners: np.ndarray, before: np.ndarray) -> float:
    """Dissolve j's cluster, or, if j is a member, make it direct so that others can join it. Undo a loss.

    `joiners` are the users who have a pair with j as the head, and `before` is scratch space.
    """
    own, nobody, gained = s.chosen[j], int64(-1), 0.0
    for k, i in enumerate(joiners):
        before[k] = s.chosen[i]
    if s.size[j]:
        for i in joiners:
            if s.chosen[i] >= 0 and s.head[s.chosen[i]] == j:
                gained += settle(p, s, i, j)
        gained += settle(p, s, j, nobody)
    elif own >= 0:
        gained += choose(p, s, j, nobody)
        for i in joiners:
            gained += settle(p, s, i, nobody)
    else:
        return 0.0
    if gained > _BETTER:
        return gained
    choose(p, s, j, nobody)
    for k, i in enumerate(joiners):
        if s.chosen[i] != before[k]:
            choose(p, s, i, before[k])
    choose(p, s, j, own)
    return 0.0


@kernel
def _set_up(
    params: np.ndarray, tables: np.ndarray, users: Users, per_prb: float, curves: np.ndarray, size: int
) -> Clustering:
    """A state without clusters that lists the pairs which would gain if they were the only one.

    No other pair can gain, since the cost of energy is convex. Pairs beyond `size` are only counted, in `start`.
    """
    p, n, direct_w = params[0], len(users.present), users.direct_power_w.copy()
    start, draw, (spare, phi) = np.zeros(n + 1, np.int64), np.empty((n, 3)), row_buffers(n)
    member, head = np.empty(size + 1, np.int64), np.empty(size + 1, np.int64)
    worth, relay, chosen = np.empty(size + 1), np.empty((size + 1, 3)), np.full(n, -1)
    s = Clustering(start, member, head, worth, relay, chosen, np.zeros(n, np.int64), draw, curves, direct_w)
    for i in range(n):
        draw[i, 0], draw[i, 1], draw[i, 2] = energy.cellular_draw(p, users, i, i)
    for i in range(n):
        d2d_row(p, tables, users, i, spare, phi)
        price, kept = curves[MARGINAL, i] / (1 + math.exp(curves[SURPLUS, i] / curves[WIDTH, i])), start[i]
        for j in range(n):
            if not phi[j] < math.inf:
                continue
            saving = per_prb * clustering_gain(users, i, j, phi[j])
            saved_w = direct_w[i] - energy.member_power_w(p, users, i, phi[j])
            if saving + price * saved_w <= 0:
                continue
            e = min(kept, size)
            member[e], head[e] = i, j
            worth[e] = saving + energy_cost(curves, i, 0.0) - energy_cost(curves, i, -saved_w)
            relay[e, 0], relay[e, 1], relay[e, 2] = energy.relay_draw(p, users, i, j, phi[j])
            kept += pair_value(p, s, e, 1.0) > 0
        start[i + 1] = kept
    return s


@kernel
def best_clusters(
    params: np.ndarray, tables: np.ndarray, users: Users, per_prb: float, curves: np.ndarray
) -> np.ndarray:
    """Each user's head, once no move of a user and no opening or closing of a cluster gains."""
    n = len(users.present)
    s = _set_up(params, tables, users, per_prb, curves, n * _USUAL_HEADS)
    if s.start[n] > _MOST_PAIRS:
        raise InputError(_TOO_MANY)
    if s.start[n] > n * _USUAL_HEADS:
        s = _set_up(params, tables, users, per_prb, curves, s.start[n])
    return improve(params, s)


@kernel
def unclustered(
    params: np.ndarray, users: Users, offers: Offers, per_prb: float, curves: np.ndarray
) -> Clustering:
    """A state without clusters that has these offers to choose from."""
    p, n, direct_w = params[0], len(users.present), users.direct_power_w.copy()
    draw, worth, alone = np.empty((n, 3)), np.empty(len(offers.head)), np.empty(n)
    for i in range(n):
        draw[i, 0], draw[i, 1], draw[i, 2] = own = energy.cellular_draw(p, users, i, i)
        alone[i] = energy_cost(curves, i, energy.power_w(p, own) - direct_w[i])
    for e, i in enumerate(offers.member):
        as_member = energy_cost(curves, i, offers.member_w[e] - direct_w[i])
        worth[e] = per_prb * offers.prbs[e] + alone[i] - as_member
    chosen, size = np.full(n, -1), np.zeros(n, np.int64)
    start, member, head = offers.start, offers.member, offers.head
    return Clustering(start, member, head, worth, offers.relay, chosen, size, draw, curves, direct_w)


@kernel
def improve(params: np.ndarray, s: Clustering) -> np.ndarray:
    """Move users, and open and close clusters, while that gains; return each user's head."""
    p, n = params[0], len(s.chosen)
    n_pairs = s.start[n]
    first, joiners, before = np.zeros(n + 2, np.int64), np.empty(n_pairs, np.int64), np.empty(n, np.int64)
    for e in range(n_pairs):  # a counting sort: j's joiners end up in first[j]:first[j + 1]
        first[s.head[e] + 2] += 1
    for j in range(n):
        first[j + 2] += first[j + 1]
    for e in range(n_pairs):
        joiners[first[s.head[e] + 1]] = s.member[e]
        first[s.head[e] + 1] += 1
    gained = math.inf
    while gained > 1e-9:
        gained = 0.0
        for i in range(n):
            gained += settle(p, s, i, int64(-1))
        for j in range(n):
            if first[j] < first[j + 1]:
                gained += _flip(p, s, j, joiners[first[j] : first[j + 1]], before)
    return heads_of(s)


@loop
def fill_heads(s: Clustering, head: np.ndarray) -> None:
    """Write each user's head into `head`."""
    for i in range(len(head)):
        head[i] = s.head[s.chosen[i]] if s.chosen[i] >= 0 else i


@kernel
def heads_of(s: Clustering) -> np.ndarray:
    """(users,) each user's head."""
    head = np.empty(len(s.chosen), np.int64)
    fill_heads(s, head)
    return head
