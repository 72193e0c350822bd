"""Walking on the streets of a radio map."""

import math

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.jit import int64, kernel, loop
from d2d_gym.network import draws
from d2d_gym.network.layout import Region, contains, random_point
from d2d_gym.network.mobility import as_region, user_stream
from d2d_gym.network.radio.link_budget import larger, smaller
from d2d_gym.network.radio.map_channel import PER_M_EAST, PER_M_NORTH, Grid, in_cells

_START_TRIES = 100_000
# A walker looks in this many random directions and takes the most open, so it follows the street.
_HEADINGS = 4
_LONGEST_LEG_M = 150.0
_MAX_LEGS = 1000  # in one step


@loop
def _on_street(grid: Grid, region: Region, x_m: float, y_m: float) -> bool:
    x, y = in_cells(grid, x_m, y_m)
    return grid.streets[int64(y), int64(x)] > 0 and contains(region, x_m, y_m)


@loop
def _free_m(grid: Grid, region: Region, x_m: float, y_m: float, dx: float, dy: float) -> float:
    """How far the street runs in this direction, in paces of a quarter of a cell."""
    pace_m, free_m = 0.25 / larger(grid.frame[PER_M_EAST], grid.frame[PER_M_NORTH]), 0.0
    while free_m < _LONGEST_LEG_M and _on_street(
        grid, region, x_m + (free_m + pace_m) * dx, y_m + (free_m + pace_m) * dy
    ):
        free_m += pace_m
    return free_m


@loop
def _walk_one(state: np.ndarray, grid: Grid, region: Region, stride_m: float, path: np.ndarray) -> bool:
    """Fill one user's path, or return False if its region has no street."""
    for _ in range(_START_TRIES):
        x, y = random_point(state, region)
        if _on_street(grid, region, x, y):
            break
    else:
        return False
    dx = dy = leg_m = 0.0
    for t in range(len(path)):
        path[t, 0], path[t, 1], left_m = x, y, stride_m
        for _ in range(_MAX_LEGS):
            if left_m <= 0:
                break
            for _ in range(_HEADINGS if leg_m <= 0 else 0):
                heading = 2 * math.pi * draws.uniform(state)
                free_m = _free_m(grid, region, x, y, math.cos(heading), math.sin(heading))
                if free_m > leg_m:
                    dx, dy, leg_m = math.cos(heading), math.sin(heading), free_m
            walked_m = smaller(left_m, leg_m)
            if _on_street(grid, region, x + walked_m * dx, y + walked_m * dy):
                x, y, left_m, leg_m = (
                    x + walked_m * dx,
                    y + walked_m * dy,
                    left_m - walked_m,
                    leg_m - walked_m,
                )
            else:  # it would stop on a corner that lies between two paces
                leg_m = 0.0
    return True


@kernel
def _walk_all(seed: int, grid: Grid, homes: np.ndarray, stride_m: float, paths: np.ndarray) -> bool:
    for i in range(len(homes)):
        state = draws.stream(seed, user_stream(i))
        if not _walk_one(state, grid, as_region(homes[i]), stride_m, paths[:, i]):
            return False
    return True


def walk(
    seed: int, grid: Grid, regions: np.ndarray, shares: np.ndarray, stride_m: float, paths: np.ndarray
) -> None:
    """Deal the users to regions. Each starts at a uniform point of its region's streets, and stays on them."""
    homes = regions[draws.dealt(seed, draws.HOTSPOTS, shares, paths.shape[1])]
    if not _walk_all(seed, grid, homes, stride_m, paths):
        raise InputError(
            "the users' area or a hotspot has next to no street of the radio map: move or widen it"
        )
