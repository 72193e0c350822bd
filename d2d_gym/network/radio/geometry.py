"""Distances with wrap-around, and the layout in which the channels' loops hold the phones.

Those loops take the phones in chunks, with each quantity a run of CHUNK values in one flat array `work`. Offsets that
are constants let the compiler vectorise a loop that reads dozens of them.
"""

import math

import numpy as np

from d2d_gym.jit import float32, formula, loop, single
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.rows import Users

CHUNK = 240  # a multiple of LANES; with a power of two, all runs would compete for the same cache lines
X, Y = 0, CHUNK  # the first two runs
_SIN_60 = float32(math.sqrt(3) / 2)


@formula
@single
def _shifts(x: float, y: float) -> tuple[tuple[float, float], ...]:
    """A shift between copies of the grid, and the same turned by 60° and by 120°."""
    turned_x, turned_y = 0.5 * x - _SIN_60 * y, _SIN_60 * x + 0.5 * y
    return (x, y), (turned_x, turned_y), (turned_x - x, turned_y - y)


@formula
@single
def nearest_copy(dx: float, dy: float, wrap_x: float, wrap_y: float) -> tuple[float, float]:
    """The offset (dx, dy) or, with wrap-around, the shortest of it and its six copies."""
    best, x, y = 0.5 * (wrap_x * wrap_x + wrap_y * wrap_y), dx, dy
    for shift_x, shift_y in _shifts(wrap_x, wrap_y):
        along = dx * shift_x + dy * shift_y
        sign, nearer = math.copysign(1.0, along), abs(along) > best
        best = larger(abs(along), best)
        x = dx - sign * shift_x if nearer else x
        y = dy - sign * shift_y if nearer else y
    return x, y


@formula
@single
def wrapped_m2(dx: float, dy: float, wrap_x: float, wrap_y: float) -> float:
    """The squared length of `nearest_copy`."""
    x, y = nearest_copy(dx, dy, wrap_x, wrap_y)
    return x * x + y * y


@formula
@single
def rough_m2(dx: float, dy: float, wrap_x: float, wrap_y: float) -> float:
    """`wrapped_m2` in a third of the time, to within a millionth of the squared shift."""
    a, b, c = _shifts(wrap_x, wrap_y)
    along = larger(abs(dx * a[0] + dy * a[1]), larger(abs(dx * b[0] + dy * b[1]), abs(dx * c[0] + dy * c[1])))
    return dx * dx + dy * dy - larger(2.0 * along - (wrap_x * wrap_x + wrap_y * wrap_y), 0.0)


@loop
def place(p: Params, users: Users, first: int, width: int, work: np.ndarray) -> None:
    """Positions relative to the area's centre, small enough for `float32`. Absent users are put at the centre."""
    for u in range(width):
        here = first + u < len(users.present) and users.present[first + u] > 0
        work[X + u] = users.x_m[first + u] - p.centre_x if here else 0.0
        work[Y + u] = users.y_m[first + u] - p.centre_y if here else 0.0
