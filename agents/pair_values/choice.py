"""From each user's price curve and each pair's value to clusters.

A curve is (3, PARTS): the heights, centres and widths of logistic steps. Their sum at a user's slack is the price of
its energy: how much its expected excess over the budget grows for each unit that it spends.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.jit import kernel, loop

PARTS = 3
HEIGHT, CENTRE, WIDTH = range(3)


class Offers(NamedTuple):
    """The Q pairs that gain on their own, from the highest value down."""

    member: np.ndarray  # (Q,)
    head: np.ndarray  # (Q,)
    value: np.ndarray  # (Q,) in PRBs
    spent: np.ndarray  # (Q,) the slack that each takes from its head
    clash: np.ndarray  # (Q, Q), symmetric: the PRBs lost if both form; (Q, 0) for none


class Prices(NamedTuple):
    """What the energy of each of N users costs."""

    curves: np.ndarray  # (N, 3, PARTS)
    slack: np.ndarray  # (N,)
    excess_prbs: float  # the PRBs that a unit of excess costs


@loop
def _excess(curve: np.ndarray, slack: float) -> float:
    total = 0.0
    for part in range(PARTS):
        x = (curve[CENTRE, part] - slack) / curve[WIDTH, part]
        total += curve[HEIGHT, part] * curve[WIDTH, part] * (max(x, 0.0) + math.log1p(math.exp(-abs(x))))
    return total


@kernel
def added_excess(curves: np.ndarray, slack: np.ndarray, who: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """For each entry of `who`, how much further over its budget that user is expected to end if it spends `spent`."""
    out, now = np.empty(len(who)), np.full(len(slack), -1.0)
    for e in range(len(who)):
        u = who[e]
        if now[u] < 0:
            now[u] = _excess(curves[u], slack[u])
        out[e] = _excess(curves[u], slack[u] - spent[e]) - now[u]
    return out


@loop
def _fill(order: np.ndarray, offers: Offers, prices: Prices, chosen: np.ndarray, work: np.ndarray) -> float:
    """Grant, in this order, each pair that fits and still gains, into `chosen`. Return the sum of the gains."""
    size, load, clashing, gained = work[0], work[1], work[2], 0.0
    chosen[:], work[:] = -1, 0.0
    for e in order:
        i, j, spent, worth = offers.member[e], offers.head[e], offers.spent[e], offers.value[e] - clashing[e]
        if chosen[i] >= 0 or size[i] or chosen[j] >= 0 or worth <= 0:
            continue
        if size[j]:  # the value is that of a first member, and the price rises with each
            curve, slack = prices.curves[j], prices.slack[j]
            after = _excess(curve, slack - load[j] - spent) - _excess(curve, slack - load[j])
            worth -= prices.excess_prbs * (after - _excess(curve, slack - spent) + _excess(curve, slack))
        if worth > 0:
            chosen[i], gained = e, gained + worth
            size[j], load[j] = size[j] + 1, load[j] + spent
            for d in range(offers.clash.shape[1]):
                clashing[d] += offers.clash[e, d]
    return gained


@kernel
def gaining(value: np.ndarray) -> np.ndarray:
    """The indices of the positive values, from the highest down. They are few, so each is inserted in its place."""
    best, count = np.empty(len(value), np.int64), 0
    for e in range(len(value)):
        if value[e] > 0:
            place, count = count, count + 1
            while place and value[best[place - 1]] < value[e]:
                best[place], place = best[place - 1], place - 1
            best[place] = e
    return best[:count]


@kernel
def choose(offers: Offers, prices: Prices, sweeps: int) -> np.ndarray:
    """The indices of the offers to form. They are granted from the first on, and none conflicts with another.

    In each of `sweeps`, every offer that was passed over is moved to the front if the sum of the gains then grows.
    """
    count, n = len(offers.value), len(prices.slack)
    best, chosen, work = np.empty(n, np.int64), np.empty(n, np.int64), np.empty((3, max(n, count)))
    order, trial = np.arange(count), np.arange(count)
    most = _fill(order, offers, prices, best, work)
    for turn in range(sweeps * count):
        e = turn % count
        if best[offers.member[e]] == e:
            continue
        trial[0], place = e, 1
        for other in order:
            if other != e:
                trial[place] = other
                place += 1
        gained = _fill(trial, offers, prices, chosen, work)
        if gained > most + 1e-9:
            most, order, trial, best, chosen = gained, trial, order, chosen, best
    return best[best >= 0]
