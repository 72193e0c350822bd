"""The compiled part of `search`. A *trial* makes a move and computes the true reward of the coming step.

Trials are slow, so moves are first ranked by their estimated gain. Moves are numbered: with P offers, move e < P
forms offer e, and move P + i makes user i direct.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.common import local_search as L
from d2d_gym.baselines.common.local_search import Clustering, choose
from d2d_gym.baselines.common.offers import Offers
from d2d_gym.jit import announced, boolean, int64, kernel, loop
from d2d_gym.network import delivery as D
from d2d_gym.network import demand, energy
from d2d_gym.network import rows as R
from d2d_gym.network.interference import coupled, measured, sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.state import Air

BETTER = 1e-9  # A smaller gain in reward is rounding error.
KICK_DRAWS = 6  # the uniform random numbers that one `kick` takes


class Task(NamedTuple):
    """What a trial reads besides the clustering. Under load coupling it writes to `user`."""

    params: np.ndarray
    user: np.ndarray  # (USER_ROWS, users)
    cell: np.ndarray  # (CELL_ROWS, cells)
    offers: Offers
    per_prb: float  # reward for a PRB saved
    link_prbs: float  # the signalling charged for a new link


@loop
def _role_changes(t: Task, s: Clustering) -> float:
    """The share of the present users whose role would change."""
    changes = present = 0.0
    for i in range(len(s.chosen)):
        role = R.MEMBER if s.chosen[i] >= 0 else (R.HEAD if s.size[i] else R.DIRECT)
        changes += t.user[R.PRESENT, i] * (role != t.user[R.ROLE, i])
        present += t.user[R.PRESENT, i]
    return changes / max(present, 1.0)


@loop
def _add_up(t: Task, s: Clustering, head: np.ndarray, d: D.Delivery) -> None:
    """The parts of `delivery.deliver` that the reward needs, where the offers' costs are the true ones."""
    p, user, phi = t.params[0], t.user, d.link[sidelink.PHI]
    for i in range(len(head)):
        phi[i] = t.offers.phi[s.chosen[i]] if head[i] != i else 0.0
    demand.load_cells(user, head, phi, d.load)
    for i in range(len(head) if p.energy_weight else 0):
        draw = s.draw[i, 0], s.draw[i, 1], s.draw[i, 2]
        if s.size[i]:  # `s.draw` counts its own traffic under a direct user's PRB limits.
            own, as_head = energy.cellular_draw(p, user, i, i), energy.head_draw(p, user, i, i)
            draw = energy.add(draw, (as_head[0] - own[0], as_head[1] - own[1], 0.0))
        d.phone[D.POWER_W, i] = t.offers.member_w[s.chosen[i]] if head[i] != i else energy.power_w(p, draw)
    for i in range(len(head) if p.throughput_weight or p.service_weight else 0):
        k = int64(user[R.SERVING, head[i]])
        share = demand.served_share(t.cell[R.PRBS, k], d.load[R.LOAD_DL, k], d.load[R.LOAD_UL, k])
        for way in range(2):
            d.phone[D.SERVED_DL + way, i] = (
                share * user[R.RATE_DL + way, i] * user[R.COVERED_DL + way, head[i]]
            )


@kernel
def true_value(t: Task, s: Clustering, air: Air | None) -> float:
    """The coming step's reward, up to a constant, with energy at its price.

    `air` is needed only under load coupling or `phone_limits`.
    """
    p, user, n, prbs = t.params[0], t.user, len(s.chosen), t.cell[R.PRBS]
    head, d, value = np.empty(n, np.int64), D.empty_delivery(n, len(prbs)), 0.0
    load, watts, served_dl, served_ul = d.load, d.phone[D.POWER_W], d.phone[D.SERVED_DL], d.phone[D.SERVED_UL]
    L.fill_heads(s, head)
    if air is None:
        _add_up(t, s, head, d)
    else:
        D.deliver(p, user, t.cell, air, head, d, boolean(False))
    for k in range(len(prbs)):
        value -= t.per_prb * (load[R.LOAD_DL, k] + load[R.LOAD_UL, k])
    for i in range(n if t.link_prbs else 0):
        value -= t.per_prb * t.link_prbs * (head[i] != i and user[R.LAST_HEAD, i] != head[i] + 1)
    for i in range(n if p.energy_weight else 0):
        value -= L.energy_cost(s.curves, i, watts[i] - s.direct_w[i])
    served_bps = direct_bps = 0.0
    for i in range(n if p.throughput_weight else 0):
        served_bps, direct_bps = served_bps + served_dl[i], direct_bps + user[R.DIRECT_SERVED_DL, i]
    if direct_bps > 0:
        value += p.throughput_weight * served_bps / direct_bps
    if p.service_weight:
        per_loss = demand.service_charge(p, user)
        for i in range(n):
            value -= per_loss * demand.service_loss(user, i, served_dl[i], served_ul[i])
    if p.role_change_weight:
        value -= p.role_change_weight * _role_changes(t, s)
    return value


@announced("search's measurements")
@kernel
def remeasure(params: np.ndarray, user: np.ndarray, cell: np.ndarray, air: Air, head: np.ndarray) -> None:
    """Change `user` and `air` to what would be measured if this step's traffic already took these clusters."""
    link = np.empty((coupled.LINK_ROWS, len(head)))
    coupled.price_clusters(params[0], user, cell, air, head, link, boolean(True))
    measured.measure(params[0], user, cell, air)


@loop
def adopt(params: np.ndarray, s: Clustering, head: np.ndarray) -> None:
    """Give each user its `head` if that pair is on offer and within the head's REACH. The others go direct."""
    for i in range(len(head)):
        choose(params[0], s, i, int64(-1))
    for i in range(len(head)):
        for e in range(s.start[i], s.start[i + 1]):
            if s.head[e] == head[i] and L.pair_value(params[0], s, e, 1.0) > -math.inf:
                choose(params[0], s, i, e)


@loop
def restore(params: np.ndarray, s: Clustering, chosen: np.ndarray) -> None:
    """Go back to an earlier copy of `s.chosen`."""
    for i in range(len(chosen)):
        if s.chosen[i] != chosen[i]:
            for e, sign in ((s.chosen[i], -1), (chosen[i], 1)):
                if e >= 0:
                    L.load_head(s, e, sign)
            s.chosen[i] = chosen[i]


@loop
def _mover(s: Clustering, move: int) -> int:
    return s.member[move] if move < len(s.head) else move - len(s.head)


@loop
def make_move(params: np.ndarray, s: Clustering, move: int, rehome: bool) -> float:
    """Make a move and return its estimated gain; -inf if it changes nothing or takes a head beyond its REACH.

    A head who moves loses its members. With `rehome` they take the best heads left.
    """
    p: Params = params[0]
    i, nobody, gained = _mover(s, move), int64(-1), 0.0
    e = move if move < len(s.head) else nobody
    if s.chosen[i] == e and s.size[i] == 0:
        return -math.inf
    if e >= 0 and s.chosen[s.head[e]] >= 0:
        gained += choose(p, s, s.head[e], nobody)
    gained += choose(p, s, i, e)
    for u in range(len(s.chosen) if s.size[i] else 0):
        if s.chosen[u] >= 0 and s.head[s.chosen[u]] == i:
            gained += L.settle(p, s, u, i) if rehome else choose(p, s, u, nobody)
    return gained


@loop
def kick(params: np.ndarray, s: Clustering, draws: np.ndarray) -> bool:
    """Make up to three random moves among neighbours, to leave a local optimum. Return whether they are allowed."""
    i, allowed = s.member[int64(draws[0] * len(s.head))], False
    for k in range(1, 4 if draws[4] < 0.4 else 3):
        count = s.start[i + 1] - s.start[i]
        place = draws[k] * (count + 1)
        move = s.start[i] + int64(place) if place < count else len(s.head) + i
        if move != s.chosen[i] and (move < len(s.head) or s.chosen[i] >= 0 or s.size[i] > 0):
            if make_move(params, s, move, draws[5] < 0.5) == -math.inf:
                return False
            allowed = True
        if count:
            i = s.head[s.start[i] + int64(place % 1 * count)]
    return allowed


@loop
def _promise(t: Task, s: Clustering, move: int, gain: float) -> float:
    """A move's rank: its estimated gain if positive, or else that gain over the value of the mover's PRBs."""
    i = _mover(s, move)
    dl, ul = demand.route_prbs(t.user, i, i, 0.0)
    return gain if gain > 0 else (gain - BETTER) / (t.per_prb * (dl + ul) + 1e-3 * BETTER)


@kernel
def ranked_moves(t: Task, s: Clustering, cutoff: float) -> np.ndarray:
    """The moves whose `_promise` exceeds -`cutoff`, the most promising first."""
    before, loss = s.chosen.copy(), np.empty(len(s.head) + len(s.chosen))
    for move in range(len(loss)):
        loss[move] = -_promise(t, s, move, make_move(t.params, s, move, boolean(True)))
        restore(t.params, s, before)
    return np.argsort(loss, kind="mergesort")[: np.count_nonzero(loss < cutoff)]


@announced("search")
@kernel
def try_moves(
    t: Task, s: Clustering, air: Air | None, moves: np.ndarray, cutoff: float, trials: int, draws: np.ndarray
) -> tuple[float, int, np.ndarray]:
    """Try each move whose `_promise` exceeds -`cutoff`, then a `kick` for each row of `draws`. Keep what gains.

    Returns the true value reached, the number of trials made (at most `trials`) and a mask of the moves that failed.
    """
    before, best, made, failed = s.chosen.copy(), -math.inf, -1, np.zeros(len(moves), np.bool_)
    for k in range(-1, len(moves) + len(draws)):
        if made >= trials:
            break
        if k >= len(moves):
            worth_trying = kick(t.params, s, draws[k - len(moves)])
        elif k >= 0:
            gain = make_move(t.params, s, moves[k], boolean(True))
            worth_trying = _promise(t, s, moves[k], gain) > -cutoff
        else:
            worth_trying = True  # the clustering as it stands
        if worth_trying:
            value, made = true_value(t, s, air), made + 1
            if value > best + BETTER:
                best = value
                for i in range(len(before)):
                    before[i] = s.chosen[i]
            elif 0 <= k < len(moves):
                failed[k] = True
        restore(t.params, s, before)
    return best, made, failed
