"""The built-in mobility models. Each fills an episode's paths, (steps + 1, users, 2) in metres."""

import math

import numpy as np

from d2d_gym.jit import formula, kernel, loop
from d2d_gym.network import draws
from d2d_gym.network.layout import HEXAGON, RECTANGLE, SEVEN_HEXAGONS, Region, contains, random_point
from d2d_gym.network.radio import smaller

_MAX_TURNS = 1000  # in one step
_MAX_BOUNCES = 100  # in one step; after that many, a user may be anywhere in its region
_HALVINGS = 24  # of a stride, to find the edge within a 16-millionth of it


@formula
def _mirrored(offset: float, half: float) -> float:
    """Where a straight walk of `offset` from the middle ends, between two mirrors `half` away from it."""
    return half - abs((offset + half) % (4 * half) - 2 * half) if half > 0 else 0.0


@loop
def _bounce(state: np.ndarray, region: Region, x: float, y: float, stride_m: float) -> tuple[float, float]:
    """One step in a region too small for a straight one: turn at each edge until the stride is used up."""
    shape, centre_x, centre_y, half_width, half_height = region
    for _ in range(_MAX_BOUNCES):
        heading = 2 * math.pi * draws.uniform(state)
        dx, dy = math.cos(heading), math.sin(heading)
        if shape == RECTANGLE:  # random turns would get nowhere in a corridor, so its walls are mirrors
            if half_width * half_height == 0:
                dx, dy = math.copysign(1.0, dx), math.copysign(1.0, dy)
            x, y = x - centre_x + stride_m * dx, y - centre_y + stride_m * dy
            return centre_x + _mirrored(x, half_width), centre_y + _mirrored(y, half_height)
        if contains(region, x + stride_m * dx, y + stride_m * dy):
            return x + stride_m * dx, y + stride_m * dy
        part = smaller(stride_m, 2 * (half_width + half_height))
        for _ in range(_HALVINGS):
            part /= 2
            if contains(region, x + part * dx, y + part * dy):
                x, y, stride_m = x + part * dx, y + part * dy, stride_m - part
    return x, y


@formula
def _reach_m(region: Region) -> float:
    """How far the region reaches from its centre: the longest stride that fits wherever a user stands."""
    shape, _, _, half_width, half_height = region
    if shape == RECTANGLE:
        return math.sqrt(half_width**2 + half_height**2)
    if shape <= HEXAGON:
        return half_height
    half_side = half_height / (5 if shape == SEVEN_HEXAGONS else 8)
    return math.sqrt(half_width**2 + half_side**2)


@loop
def _random_direction(state: np.ndarray, region: Region, stride_m: float, path: np.ndarray) -> None:
    """Hit and bounce: walk straight, and draw a new heading whenever the next step would leave the region."""
    x, y = random_point(state, region)
    dx = dy = math.inf
    cramped = stride_m > _reach_m(region)
    for t in range(len(path)):
        path[t, 0], path[t, 1] = x, y
        for _ in range(0 if cramped else _MAX_TURNS):
            if contains(region, x + dx, y + dy):
                x, y = x + dx, y + dy
                break
            heading = 2 * math.pi * draws.uniform(state)
            dx, dy = stride_m * math.cos(heading), stride_m * math.sin(heading)
        else:
            cramped = True
            x, y = _bounce(state, region, x, y, stride_m)


@loop
def _random_waypoint(
    state: np.ndarray, region: Region, stride_m: float, pause: float, path: np.ndarray
) -> None:
    """Walk to a uniform point, wait `pause` steps, and pick the next point."""
    x, y = random_point(state, region)
    goal_x, goal_y = random_point(state, region)
    wait = 0.0
    for t in range(len(path)):
        path[t, 0], path[t, 1] = x, y
        left = 1.0  # of this step
        for _ in range(_MAX_TURNS):
            waited = smaller(wait, left)
            wait, left = wait - waited, left - waited
            if left * stride_m <= 0:
                break
            distance = math.hypot(goal_x - x, goal_y - y)
            if distance > left * stride_m:
                part = left * stride_m / distance
                next_x, next_y = x + part * (goal_x - x), y + part * (goal_y - y)
                if contains(region, next_x, next_y):
                    x, y = next_x, next_y
                    break
                goal_x, goal_y = random_point(state, region)  # the way leaves a region that is not convex
                continue
            x, y, left, wait = goal_x, goal_y, left - distance / stride_m, pause
            goal_x, goal_y = random_point(state, region)


@kernel
def _homes(seed: int, shares: np.ndarray, n: int) -> np.ndarray:
    return draws.deal(draws.stream(seed, draws.HOTSPOTS), shares, n)


@kernel
def _setting_out(seed: int, i: int, row: np.ndarray) -> tuple[np.ndarray, Region]:
    return draws.stream(seed, draws.MOVEMENT + ((i + 1) << 8)), (row[0], row[1], row[2], row[3], row[4])


@kernel
def _walk_straight(
    seed: int, regions: np.ndarray, shares: np.ndarray, stride_m: float, paths: np.ndarray
) -> None:
    homes = _homes(seed, shares, paths.shape[1])
    for i in range(paths.shape[1]):
        state, region = _setting_out(seed, i, regions[homes[i]])
        _random_direction(state, region, stride_m, paths[:, i])


@kernel
def _walk_to_waypoints(
    seed: int, regions: np.ndarray, shares: np.ndarray, stride_m: float, pause_steps: float, paths: np.ndarray
) -> None:
    homes = _homes(seed, shares, paths.shape[1])
    for i in range(paths.shape[1]):
        state, region = _setting_out(seed, i, regions[homes[i]])
        _random_waypoint(state, region, stride_m, pause_steps, paths[:, i])


def walk(
    seed: int,
    regions: np.ndarray,
    shares: np.ndarray,
    waypoints: bool,
    stride_m: float,
    pause_steps: float,
    paths: np.ndarray,
) -> None:
    """Deal the users to regions and move each inside its own. Only the model in use is compiled."""
    if waypoints:
        _walk_to_waypoints(seed, regions, shares, stride_m, pause_steps, paths)
    else:
        _walk_straight(seed, regions, shares, stride_m, paths)
