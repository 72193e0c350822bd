"""An approximate solver for the episode's program: the primal-dual hybrid gradient method (PDHG).

Its steps are diagonally preconditioned, reflected, and pulled towards the last restart (the *anchor*) as in Halpern's
iteration. A few hundred steps come within 0.1% of the optimum. Each pair has a variable x and a constraint x ≤ y, whose
multiplier is `link`. These are most of the program, so one compiled pass handles them without a matrix.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from d2d_gym.bound.program import Pairs, Program
from d2d_gym.jit import loop

STEPS_PER_RESTART = 100


class Guess(NamedTuple):
    """A point of the search, from which `certificates` makes a lower and an upper bound."""

    x: np.ndarray  # (pairs,) in [0, 1], but not yet feasible
    price: np.ndarray  # (users,)
    spill_price: np.ndarray  # (slots,)
    role_price: np.ndarray  # (slots,)


@loop
def _add_sizes(pairs: Pairs, sizes: np.ndarray) -> None:
    """Sum the pairs' absolute coefficients into `sizes` (4, slots): role, spill and energy rows, and column y."""
    for e in range(len(pairs.gain)):
        member, head = pairs.member[e], pairs.head[e]
        sizes[0, member] += 1
        sizes[1, head] += abs(pairs.shift[e])
        sizes[2, member] += abs(pairs.member_cost[e])
        sizes[2, head] += abs(pairs.head_cost[e])
        sizes[3, head] += 1


@loop
def _step_pairs(
    pairs: Pairs,
    point: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    seen: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    scales: tuple[float, float],
    pull: float,
    sums: np.ndarray,
) -> None:
    """Step each pair's x and `link`, and move them by the share `pull` to their anchors.

    With `pull` 0 they take the plain step, from which the search restarts. `sums` (4, slots) gets the pairs'
    terms in the role, spill and energy rows, and each head's sum of `link`.
    """
    xs, x_anchors, links, link_anchors = point
    role_price, spill_price, energy_price, reflected_y = seen
    unit, n_steps = scales
    for e in range(len(xs)):
        member, head, x, link = pairs.member[e], pairs.head[e], xs[e], links[e]
        shift, member_cost, head_cost = pairs.shift[e], pairs.member_cost[e], pairs.head_cost[e]
        profit = pairs.gain[e] - role_price[member] - link - shift * spill_price[head]
        profit -= member_cost * energy_price[member] + head_cost * energy_price[head]
        size = unit * (2 + n_steps * (abs(shift) + abs(member_cost) + abs(head_cost)))
        new_x = min(max(x + profit / size, 0.0), 1.0)
        reflected = 2 * new_x - x
        new_link = max(link + unit / 2 * (reflected - reflected_y[head]), 0.0)
        if pull:
            new_x, new_link = reflected + pull * (x_anchors[e] - reflected), 2 * new_link - link
            new_link += pull * (link_anchors[e] - new_link)
        xs[e], links[e] = new_x, new_link
        sums[0, member] += reflected
        sums[1, head] += shift * reflected
        sums[2, member] += member_cost * reflected
        sums[2, head] += head_cost * reflected
        sums[3, head] += new_link


def _other_constraints(program: Program) -> tuple[sparse.csr_array, np.ndarray]:
    """The role, spill and energy rows of `program.py`'s docstring over the columns y, spill and excess."""
    n_slots, n_users = len(program.slack), len(program.direct_j)
    each_slot = sparse.eye_array(n_slots)
    of_user = sparse.kron(np.ones((1, n_slots // n_users)), sparse.eye_array(n_users), format="csr")
    blocks = [[each_slot, None, None], [None, -each_slot, None], [None, of_user, -sparse.eye_array(n_users)]]
    limits = np.concatenate([np.ones(n_slots), program.slack, np.full(n_users, program.budget)])
    return sparse.block_array(blocks, format="csr"), limits


def guesses(program: Program) -> Iterator[Guess]:
    """Ever better solutions, without end. The program must have a pair of positive gain."""
    pairs, n_slots, n_users = program.pairs, len(program.slack), len(program.direct_j)
    n_steps, sums = n_slots // n_users, np.zeros((4, n_slots))
    rows, limits = _other_constraints(program)
    columns = rows.T.tocsr()
    objective = np.concatenate([np.zeros(2 * n_slots), np.full(n_users, -program.penalty)])
    highest = np.repeat([1.0, np.inf], [n_slots, n_slots + n_users])

    def in_rows() -> np.ndarray:
        return np.concatenate([sums[0], sums[1], sums[2].reshape(n_steps, n_users).sum(axis=0)])

    def in_columns() -> np.ndarray:
        return np.concatenate([sums[3], np.zeros(n_slots + n_users)])

    # For scaling: one step of relaying takes about 1 / n_steps of energy, and a role's multiplier is about one gain.
    unit = float(np.sqrt(np.mean(pairs.gain[pairs.gain > 0] ** 2)))
    row_scale = np.repeat([1.0, n_steps], [n_slots, n_slots + n_users]) * unit
    column_scale = np.repeat([1.0, 1 / n_steps, 1.0], [n_slots, n_slots, n_users])
    _add_sizes(pairs, sums)
    primal_step = column_scale / (abs(columns) @ row_scale + unit * in_columns())
    dual_step = row_scale / (abs(rows) @ column_scale + in_rows())

    primal, dual, sums[:] = np.zeros(len(objective)), np.zeros(len(limits)), 0
    x, x_anchor, link, link_anchor = np.zeros((4, len(pairs.gain)))
    point = x, x_anchor, link, link_anchor
    while True:
        primal_anchor, dual_anchor = u, v = primal, dual
        x_anchor[:], link_anchor[:] = x, link
        for k in range(STEPS_PER_RESTART):
            primal = np.clip(u + primal_step * (objective - columns @ v + in_columns()), 0, highest)
            reflected, pull, sums[:] = 2 * primal - u, 1 / (k + 2), 0
            seen = v[:n_slots], v[n_slots:-n_users], np.tile(v[-n_users:], n_steps), reflected[:n_slots]
            last = k == STEPS_PER_RESTART - 1
            _step_pairs(pairs, point, seen, (unit, float(n_steps)), 0.0 if last else pull, sums)
            dual = np.maximum(v + dual_step * (rows @ reflected + in_rows() - limits), 0)
            u = reflected + pull * (primal_anchor - reflected)
            v = 2 * dual - v
            v += pull * (dual_anchor - v)
        yield Guess(x.copy(), dual[-n_users:], dual[n_slots:-n_users], dual[:n_slots])
