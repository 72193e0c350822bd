"""From each user's price curve and each pair's value to clusters. `agents/energy_prices.py` has the terms."""

import numpy as np

from d2d_gym.agents.energy_prices import CENTRE, PARTS, WIDTH, Offers, Prices, excess_at, grant_gaining
from d2d_gym.agents.energy_prices import WEIGHT as HEIGHT
from d2d_gym.jit import boolean, kernel

__all__ = ["CENTRE", "HEIGHT", "PARTS", "WIDTH", "Offers", "Prices", "added_excess", "choose", "gaining"]


@kernel
def added_excess(curves: np.ndarray, slack: np.ndarray, who: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """For each entry of `who`, how much further over its budget that user is expected to end if it spends `spent`."""
    out, now = np.empty(len(who)), np.full(len(slack), -1.0)
    for e in range(len(who)):
        u = who[e]
        if now[u] < 0:
            now[u] = excess_at(curves[u], slack[u], boolean(False))
        out[e] = excess_at(curves[u], slack[u] - spent[e], boolean(False)) - now[u]
    return out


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
    """The indices of the offers to form. They are granted in the order given, which should be the best first.

    In each of `sweeps`, every offer that was not granted is tried at the front, and stays there if the total grows.
    """
    count, n = len(offers.value), len(prices.slack)
    best, chosen, work = np.empty(n, np.int64), np.empty(n, np.int64), np.empty((2, max(n, count)))
    order, trial = np.arange(count), np.arange(count)
    most = grant_gaining(order, offers, prices, boolean(False), best, work)
    for turn in range(sweeps * count):
        e = turn % count
        if best[offers.member[e]] == e:
            continue
        trial[0], place = e, 1
        for other in order:
            if other != e:
                trial[place] = other
                place += 1
        gained = grant_gaining(trial, offers, prices, boolean(False), chosen, work)
        if gained > most + 1e-9:
            most, order, trial, best, chosen = gained, trial, order, chosen, best
    return best[best >= 0]
