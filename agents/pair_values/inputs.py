"""What `PairAgent` reads of one observation: a row for each user, and one for each pair that might gain.

Shapes: N users, K candidates, P pairs. Every quantity is in its own unit until `compress` shows it to a network.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.agents.columns import Layout, layout_of
from d2d_gym.env.columns import divisors
from d2d_gym.jit import float32, formula, int64, kernel
from d2d_gym.scenario import Scenario

LAYOUT: Layout = layout_of(Scenario(observation="extended"))
USER, PAIR = ({name: at for at, name in enumerate(LAYOUT[key])} for key in ("users", "candidates"))
_USERS, _EDGES, _CELLS = (divisors(LAYOUT[key]) for key in ("users", "candidates", "cells"))
# The networks must not depend on indices or positions. The allowance is the argument of the price curve, so it is
# not an input to the curve's shape.
_UNREAD = ("x_m", "y_m", "vx_mps", "vy_mps", "cell", "allowance_w", "head_allowance_w", "index")
_READ_USERS, _READ_EDGES, _READ_CELLS = (
    np.flatnonzero([name not in _UNREAD for name in LAYOUT[key]]) for key in ("users", "candidates", "cells")
)
_CELL, _INDEX, _PHI_D2D = USER["cell"], PAIR["index"], PAIR["phi_d2d"]
_PHI, _PRBS, _SPENT = USER["phi_dl"], USER["direct_prbs"], USER["direct_energy_w"]
_POWER, _ALLOWANCE, _PRESENT = USER["direct_power_w"], USER["allowance_w"], USER["present"]
_GAIN, _RELIEF, _EXTRA = PAIR["gain_prbs"], PAIR["relief_prbs"], PAIR["head_extra_w"]

_N_CONTEXT = 12
N_USER_INPUTS = len(_READ_USERS) + len(_READ_CELLS) + _N_CONTEXT
N_PAIR_COLUMNS = len(_READ_EDGES)
_HOPELESS = 0.5  # a pair that is measured to lose this share of its member's PRBs is not looked at
# In the estimate of a user's mean power, its present power counts as this share of an episode.
_FIRST_GUESS = 0.05
_USUAL_PHI = 5e-6  # PRBs for each bit/s, as the observation scales them


class View(NamedTuple):
    """One network, as the agent sees it."""

    user_rows: np.ndarray  # (N, N_USER_INPUTS) for the networks
    pair_rows: np.ndarray  # (P, N_PAIR_COLUMNS) likewise
    users: np.ndarray  # (N, columns) in their units
    pairs: np.ndarray  # (P, columns) likewise
    member: np.ndarray  # (P,)
    head: np.ndarray  # (P,)
    slot: np.ndarray  # (P,) the head's place among the member's candidates
    cell: np.ndarray  # (N,)
    listed: np.ndarray  # (N, K) each user's candidates, -1 in an empty slot
    listed_phi: np.ndarray  # (N, K) their `phi_d2d`, as shown
    energy_w: np.ndarray  # (N,) the estimated mean power over the whole episode, without clusters
    slack: np.ndarray  # (N,) the extra energy that the user may still spend, as a share of that episode's
    per_watt: np.ndarray  # (N,) the slack that one watt takes in this step
    excess_prbs: float  # the PRBs of this step that weigh as much in the score as a unit of excess energy


def compress(values: np.ndarray) -> np.ndarray:
    """Linear near 0 and logarithmic beyond: under interference, most quantities span many decades."""
    size = np.abs(values)  # each step works in place: allocating costs as much as computing
    size *= 4
    size += 1
    np.log(size, out=size)
    size *= 0.5
    return np.copysign(size, values, out=size)


@formula
def _relative(shown: float, columns: np.ndarray, f: int | np.integer) -> float:
    """A value of column f as a multiple of its scale."""
    return shown / max(float32(1) - columns[1, f] * abs(shown), float32(1e-6))


@kernel
def _survey(
    users: np.ndarray, edges: np.ndarray, listed: np.ndarray, left: float, step: float, budget: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The flat indices of the pairs that might gain, each user's context, its energy and slack, and the mean PRBs.

    `edges` are the candidates' columns. The context sums up who could join a user and whom it could join, both by
    the present gains and by the channels alone, since traffic comes and goes.
    """
    n, n_slots = listed.shape
    live, account = np.empty(listed.size, np.int64), np.empty((2, n))
    context = np.zeros((n, _N_CONTEXT), np.float32)
    count, total, present = 0, 0.0, 0.0
    for i in range(n):
        total, present = total + users[i, _PRBS], present + users[i, _PRESENT]
    mean_prbs = total / max(present, 1.0)
    for i in range(n):
        mean_w = (users[i, _SPENT] + _FIRST_GUESS * users[i, _POWER]) / (1 - left + _FIRST_GUESS)
        account[0, i] = max(users[i, _SPENT] + left * mean_w, 1e-6)
        account[1, i] = (users[i, _ALLOWANCE] + budget * left * mean_w) / account[0, i]
        own, prbs, phi = context[i], users[i, _PRBS], users[i, _PHI] / _USUAL_PHI
        own[0], own[1], own[2], own[3], own[4] = left, 0.05 / (left + step), mean_prbs / 4, 10 * mean_w, phi
        for k in range(n_slots):
            j, edge = listed[i, k], edges[i, k]
            if j < 0:
                continue
            its_phi = users[j, _PHI] / _USUAL_PHI
            own[4], own[5], own[6] = min(own[4], its_phi), own[5] + 1 / n_slots, own[6] + its_phi / n_slots
            context[j, 7] += 1 / n_slots
            context[j, 8] += max(phi - its_phi, 0.0)
            if prbs > 0 and edge[_GAIN] + min(max(edge[_RELIEF], 0.0), prbs) > -_HOPELESS * prbs:
                live[count] = i * n_slots + k
                count += 1
                if edge[_GAIN] > 0:
                    own[9] += edge[_GAIN] / 4
                    context[j, 10] += edge[_GAIN] / 4
                    context[j, 11] += edge[_EXTRA]
    return live[:count], context, account, mean_prbs


@kernel
def _unpack(
    users: np.ndarray, candidates: np.ndarray, cells: np.ndarray, left: float, step: float, budget: float
) -> tuple:
    """The fields of `View` before `per_watt`, with rows that are not yet compressed, and the mean PRBs of a user."""
    (n, n_slots, width), n_cells = candidates.shape, len(cells)
    in_units, edges = np.empty_like(users), np.empty_like(candidates)
    cell, listed = np.empty(n, np.int64), np.empty((n, n_slots), np.int64)
    listed_phi = np.empty((n, n_slots), np.float32)
    for i in range(n):
        cell[i] = min(max(int64(users[i, _CELL] * n_cells - 0.5), 0), n_cells - 1)
        for f in range(users.shape[1]):
            in_units[i, f] = _relative(users[i, f], _USERS, f) * _USERS[0, f]
        for k in range(n_slots):
            listed[i, k] = min(int64(candidates[i, k, _INDEX] * n + 0.5), n) - 1
            listed_phi[i, k] = candidates[i, k, _PHI_D2D]
            for f in range(width if in_units[i, _PRBS] > 0 else 0):  # a silent user's edges are never read
                edges[i, k, f] = _relative(candidates[i, k, f], _EDGES, f) * _EDGES[0, f]
    live, context, account, mean_prbs = _survey(in_units, edges, listed, left, step, budget)
    user_rows = np.empty((n, N_USER_INPUTS), np.float32)
    for i in range(n):
        for at, source in enumerate(_READ_USERS):
            user_rows[i, at] = _relative(users[i, source], _USERS, source)
        for at, source in enumerate(_READ_CELLS):
            user_rows[i, len(_READ_USERS) + at] = _relative(cells[cell[i], source], _CELLS, source)
        for f in range(_N_CONTEXT):
            user_rows[i, N_USER_INPUTS - _N_CONTEXT + f] = context[i, f]
    ends, pairs = np.empty((3, len(live)), np.int64), np.empty((len(live), width), np.float32)
    pair_rows = np.empty((len(live), N_PAIR_COLUMNS), np.float32)
    for e in range(len(live)):
        i, k = divmod(live[e], n_slots)
        ends[0, e], ends[1, e], ends[2, e] = i, listed[i, k], k
        for f in range(width):
            pairs[e, f] = edges[i, k, f]
        for at, source in enumerate(_READ_EDGES):
            pair_rows[e, at] = _relative(candidates[i, k, source], _EDGES, source)
    places = (in_units, pairs, ends[0], ends[1], ends[2], cell, listed, listed_phi)
    return user_rows, pair_rows, places, account[0], account[1], mean_prbs


def read(
    users: np.ndarray,
    candidates: np.ndarray,
    cells: np.ndarray,
    time: np.ndarray,
    budget: float,
    slope: float,
) -> View:
    """The view of one observation in `LAYOUT`, for this energy budget and this weight of the penalty."""
    left, step = time.tolist()
    user_rows, pair_rows, places, energy_w, slack, mean_prbs = _unpack(
        users, candidates, cells, left, step, float(budget)
    )
    energy = (energy_w, slack, step / energy_w, slope * mean_prbs / step)
    return View._make((compress(user_rows), compress(pair_rows), *places, *energy))
