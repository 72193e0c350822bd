"""The price of energy as both `priced_ppo` and `pair_values` learn it, and the granting of pairs at that price.

The reward charges a user for its *excess*, the energy by which it ends the episode over its budget. A user's *price
curve* says how much its expected excess grows for each unit of energy that it spends now, given its *slack*, the
energy that it may still spend. The curve is a sum of logistic steps, stored as a (3, PARTS) array.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.common.softplus import softplus
from d2d_gym.jit import formula, loop
from d2d_gym.network.grants import LEADING, UNCLUSTERED, may_join

PARTS = 3
WEIGHT, CENTRE, WIDTH = range(3)  # the rows of a curve: each step's height, place and width


class Offers(NamedTuple):
    """Q pairs to choose from."""

    member: np.ndarray  # (Q,)
    head: np.ndarray  # (Q,)
    value: np.ndarray  # (Q,) in PRBs, if the member is its head's only one
    spent: np.ndarray  # (Q,) the slack that each takes from its head
    clash: np.ndarray  # (Q, Q), symmetric: the PRBs lost to interference if both form; (Q, 0) for none


class Prices(NamedTuple):
    """What the energy of each of N users costs."""

    curves: np.ndarray  # (N, 3, PARTS)
    slack: np.ndarray  # (N,)
    excess_prbs: float  # the PRBs that a unit of excess costs


@formula
def excess_at(curve: np.ndarray, slack: float, rough: bool) -> float:
    """The excess to expect with this much slack left: the integral of the curve. `rough` is for `softplus`."""
    total = 0.0
    for part in range(PARTS):
        x = (curve[CENTRE, part] - slack) / curve[WIDTH, part]
        total += curve[WEIGHT, part] * curve[WIDTH, part] * softplus(x, rough)
    return total


@loop
def grant_gaining(
    order: np.ndarray, offers: Offers, prices: Prices, rough: bool, granted: np.ndarray, work: np.ndarray
) -> float:
    """Go through the offers in `order`, grant each that may form and still gains, and return the total gain.

    This fills `granted`, as `network/grants.py` describes it. `work` is scratch space of (2, max(N, Q)).
    """
    load, clashing, gained = work[0], work[1], 0.0
    granted[:], work[:] = UNCLUSTERED, 0.0
    for e in order:
        i, j, spent, worth = offers.member[e], offers.head[e], offers.spent[e], offers.value[e] - clashing[e]
        if not may_join(granted, i, j) or worth <= 0:
            continue
        if granted[j] == LEADING:  # Its earlier members have raised the price of its energy.
            curve, slack, left = prices.curves[j], prices.slack[j], prices.slack[j] - load[j]
            added = excess_at(curve, left - spent, rough) - excess_at(curve, left, rough)
            added = added - excess_at(curve, slack - spent, rough) + excess_at(curve, slack, rough)
            worth -= prices.excess_prbs * added
        if worth > 0:
            granted[i], granted[j] = e, LEADING
            gained, load[j] = gained + worth, load[j] + spent
            for d in range(offers.clash.shape[1]):
                clashing[d] += offers.clash[e, d]
    return gained
