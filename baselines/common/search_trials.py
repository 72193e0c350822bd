"""The compiled part of `search`. A *trial* makes a move and computes the true reward of the coming step.

Trials are slow, so moves are first ranked by their estimated gain. Moves are numbered: with P offers, move e < P
forms offer e, and move P + i makes user i direct.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.common import local_search as L
from d2d_gym.baselines.common.local_search import Clustering, choose
from d2d_gym.baselines.common.offers import Offers
from d2d_gym.env.parts import Parts
from d2d_gym.env.reward import UserOutcome
from d2d_gym.jit import announced, boolean, int64, kernel, loop, variant
from d2d_gym.network import delivery
from d2d_gym.network.interference import measured
from d2d_gym.network.params import Model, Params
from d2d_gym.network.result import Result, empty_result
from d2d_gym.network.rows import Users
from d2d_gym.network.state import History, RadioState, Truth

BETTER = 1e-9  # A smaller gain in reward is rounding error.
KICK_DRAWS = 6  # the uniform random numbers that one `kick` takes
_OUTCOME_ROWS = UserOutcome.n_rows


class Task(NamedTuple):
    """What a trial reads besides the clustering."""

    model: Model  # with the weights by which `search` scores a step
    t: int  # the coming step
    truth: Truth
    history: History
    offers: Offers
    per_prb: float  # reward for a PRB saved
    own_prbs: np.ndarray  # (users,) each one's need if direct, as measured or as a trial last found it

    @property
    def params(self) -> np.ndarray:
        """Those of `model`."""
        return self.model.params

    @property
    def user(self) -> np.ndarray:
        """The array of the users."""
        return self.truth.users.array

    @property
    def cell(self) -> np.ndarray:
        """The array of the cells."""
        return self.truth.cells.array

    @property
    def link_prbs(self) -> float:
        """The signalling charged for a new link."""
        return self.params["setup_prbs"].item()


@announced("search's measurements")
@kernel
def remeasure(params: np.ndarray, truth: Truth, head: np.ndarray) -> tuple[Users, RadioState]:
    """What would be measured if this step's traffic already took these clusters."""
    result = empty_result(len(head), len(truth.cells.prbs), truth.gains.d2d_gain.shape[1])
    for i in range(len(head)):
        result.head[i] = head[i]
    delivery.deliver(params[0], truth, result)
    return measured.measured_under(params[0], truth, result.activity)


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
    return gain if gain > 0 else (gain - BETTER) / (t.per_prb * t.own_prbs[i] + 1e-3 * BETTER)


@kernel
def ranked_moves(t: Task, s: Clustering, cutoff: float) -> np.ndarray:
    """The moves whose `_promise` exceeds -`cutoff`, the most promising first."""
    before, loss = s.chosen.copy(), np.empty(len(s.head) + len(s.chosen))
    for move in range(len(loss)):
        loss[move] = -_promise(t, s, move, make_move(t.model.params, s, move, boolean(True)))
        restore(t.model.params, s, before)
    return np.argsort(loss, kind="mergesort")[: np.count_nonzero(loss < cutoff)]


@functools.cache
def _compiled_with(parts: Parts) -> Any:
    @loop
    @variant(parts.__name__)
    def trial(t: Task, s: Clustering, result: Result, per_user: UserOutcome) -> float:
        """The coming step's reward, with energy at its price."""
        L.fill_heads(s, result.head)
        parts.grant(t.model, t.t, t.truth, t.history, result)
        parts.carry(t.model, t.truth, result)
        users, costs = t.truth.users, result.users
        for i in range(len(s.chosen) if t.model.params[0].by_load else 0):
            if s.chosen[i] < 0:
                t.own_prbs[i] = (
                    users.rate_dl_bps[i] * costs.phi_dl[i] + users.rate_ul_bps[i] * costs.phi_ul[i]
                )
        terms = parts.score(t.model.params[0], t.t, t.truth, t.history, result, per_user)
        value = -terms.energy
        for k in range(len(terms)):
            value += terms[k]
        for i in range(len(s.chosen) if t.model.params[0].energy_weight else 0):
            value -= L.energy_cost(s.curves, i, result.users.power_w[i] - s.direct_w[i])
        return value

    @announced("search")
    @kernel
    @variant(parts.__name__)
    def try_all(
        t: Task, s: Clustering, moves: np.ndarray, cutoff: float, trials: int, draws: np.ndarray
    ) -> tuple[float, int, np.ndarray]:
        params, n = t.model.params, len(s.chosen)
        result = parts.new_result(t.model, n, len(t.truth.cells.prbs), boolean(False))
        per_user = UserOutcome(np.zeros((_OUTCOME_ROWS, n)))
        before, failed = s.chosen.copy(), np.zeros(len(moves), np.bool_)
        best, made = -math.inf, -1
        for k in range(-1, len(moves) + len(draws)):
            if made >= trials:
                break
            if k >= len(moves):
                worth_trying = kick(params, s, draws[k - len(moves)])
            elif k >= 0:
                gain = make_move(params, s, moves[k], boolean(True))
                worth_trying = _promise(t, s, moves[k], gain) > -cutoff
            else:
                worth_trying = True  # the clustering as it stands
            if worth_trying:
                value = trial(t, s, result, per_user)
                made += 1
                if value > best + BETTER:
                    best = value
                    for i in range(n):
                        before[i] = s.chosen[i]
                elif 0 <= k < len(moves):
                    failed[k] = True
            restore(params, s, before)
        return best, made, failed

    return try_all


def try_moves(
    parts: Parts, t: Task, s: Clustering, moves: np.ndarray, cutoff: float, trials: int, draws: np.ndarray
) -> tuple[float, int, np.ndarray]:
    """Try each move whose `_promise` exceeds -`cutoff`, then a `kick` for each row of `draws`. Keep what gains.

    Returns the true value reached, the number of trials made (at most `trials`) and a mask of the moves that failed.
    """
    return _compiled_with(parts)(t, s, moves, cutoff, trials, draws)


def true_value(parts: Parts, t: Task, s: Clustering) -> float:
    """The coming step's reward under this clustering, with energy at its price."""
    return try_moves(parts, t, s, np.zeros(0, np.int64), 0.0, 0, np.zeros((0, KICK_DRAWS)))[0]
