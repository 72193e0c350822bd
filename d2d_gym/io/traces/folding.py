"""How much of a trace wrap-around leaves clear of the trace's own copies."""

import numpy as np

from d2d_gym.scenario import Scenario


def wrap_shifts_m(scenario: Scenario) -> np.ndarray:
    """(3, 2): from the grid to three of its copies, starting with `layout.wrap_shift_m`. Three more lie opposite."""
    along, across = {7: (2, 1), 19: (3, 2)}[scenario.n_macros]
    turns = np.exp(1j * np.pi / 3 * np.arange(3))
    shifts = (along + across * turns[1]) * scenario.site_distance_m * turns
    return np.stack([shifts.real, shifts.imag], 1)


def folds(scenario: Scenario, size_m: np.ndarray) -> bool:
    """Whether wrap-around brings a rectangle of this width and height within D2D range of its own copy."""
    gaps_m = np.linalg.norm(np.maximum(np.abs(wrap_shifts_m(scenario)) - size_m, 0), axis=1)
    return scenario.wraps and bool(gaps_m.min() <= scenario.d2d_range_m)


def unfolded_reach(scenario: Scenario, offset_m: np.ndarray) -> np.ndarray:
    """How far out each offset (..., 2) lies in the hexagon that stays a D2D range clear of its copies: 1 at its edge.

    No two users in that hexagon are linked across the edge of the grid, unless the range exceeds half the distance
    between copies. The hexagon shrinks no further than for that range.
    """
    shifts = wrap_shifts_m(scenario)
    apart_m = float(np.linalg.norm(shifts[0]))
    apothem_m = (apart_m - min(scenario.d2d_range_m, apart_m / 2)) / 2
    return np.abs(offset_m @ shifts.T).max(axis=-1) / (apart_m * apothem_m)
