"""Values that enclose the program's optimum, from any guess at its solution."""

import numpy as np

from d2d_gym.bound.program import Pairs, Program
from d2d_gym.jit import loop


@loop
def _add_profits(
    pairs: Pairs, price: np.ndarray, spill_price: np.ndarray, role_price: np.ndarray, as_head: np.ndarray
) -> None:
    """Add to each slot what it would earn as the head of every member that is profitable at these multipliers."""
    for e in range(len(pairs.gain)):
        member, head = pairs.member[e], pairs.head[e]
        profit = pairs.gain[e] - price[member] * pairs.member_cost[e]
        profit -= price[head] * pairs.head_cost[e] + spill_price[head] * pairs.shift[e]
        as_head[head] += max(profit - role_price[member], 0.0)


def dual_value(program: Program, price: np.ndarray, spill_price: np.ndarray, role_price: np.ndarray) -> float:
    """The Lagrangian dual function. It is an upper bound for *any* multipliers, so no solver has to be trusted.

    `price` (users,) is the shadow price of energy. `spill_price` and `role_price` (slots,) are the multipliers of
    the spill and role constraints. They are clipped to where the best excess and spill are 0. The problem then
    separates by slot: a slot earns either its role's multiplier or its profit as a head, whichever is larger.
    """
    n_slots = len(program.slack)
    price = np.clip(price, 0, program.penalty)
    slot_price = np.resize(price, n_slots)
    spill_price, role_price = np.clip(spill_price, 0, slot_price), np.maximum(role_price, 0)
    as_head = np.zeros(n_slots)
    _add_profits(program.pairs, slot_price, spill_price, role_price, as_head)
    allowances = program.budget * price.sum() + (spill_price * program.slack).sum()
    return float(allowances + np.maximum(role_price, as_head).sum())


def primal_value(program: Program, x: np.ndarray) -> tuple[float, np.ndarray]:
    """A lower bound, and the feasible x that has this value: the given one, scaled down where it does not fit."""
    n_slots, n_users, formed = len(program.slack), len(program.direct_j), np.flatnonzero(x)
    pairs, x, feasible = program.pairs.take(formed), x[formed], np.zeros(len(x))  # few pairs form at all
    heads = np.zeros(n_slots)
    np.maximum.at(heads, pairs.head, x)
    roles = np.maximum(heads + np.bincount(pairs.member, x, n_slots), 1)
    x = x / np.maximum(roles[pairs.member], roles[pairs.head])
    best = 0.0
    for _ in range(3):  # Unloading the heads who are over budget costs their members energy, so repeat.
        spill = np.maximum(np.bincount(pairs.head, x * pairs.shift, n_slots) - program.slack, 0)
        by_slot = np.bincount(pairs.head, x * pairs.head_cost, n_slots) + spill
        relayed = by_slot.reshape(-1, n_users).sum(axis=0)
        spent = relayed + np.bincount(pairs.member % n_users, x * pairs.member_cost, n_users)
        excess = np.maximum(spent - program.budget, 0)
        value = float((pairs.gain * x).sum() - program.penalty * excess.sum())
        if value > best:
            best, feasible[formed] = value, x
        x = x * np.maximum(1 - excess / np.maximum(relayed, 1e-12), 0)[pairs.head % n_users]
    return best, feasible
