"""The built-in mobility models. Each fills an episode's paths, (steps + 1, users, 2) in metres."""

import math

import numpy as np

from d2d_gym.jit import formula, kernel, loop
from d2d_gym.network import draws
from d2d_gym.network.layout import (
    DISC,
    HEXAGON,
    NINETEEN_HEXAGONS,
    RECTANGLE,
    SEVEN_HEXAGONS,
    Region,
    contains,
    random_point,
)
from d2d_gym.network.radio.link_budget import smaller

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
    for _ in range(_MAX_BOUNCES):
        heading = 2 * math.pi * draws.uniform(state)
        dx, dy = math.cos(heading), math.sin(heading)
        if contains(region, x + stride_m * dx, y + stride_m * dy):
            return x + stride_m * dx, y + stride_m * dy
        part = smaller(stride_m, 2 * (region[3] + region[4]))
        for _ in range(_HALVINGS):
            part /= 2
            if contains(region, x + part * dx, y + part * dy):
                x, y, stride_m = x + part * dx, y + part * dy, stride_m - part
    return x, y


@loop
def _billiard(state: np.ndarray, region: Region, stride_m: float, path: np.ndarray) -> None:
    """Walk in a rectangle whose walls are mirrors, since random turns would get nowhere in a corridor."""
    _, centre_x, centre_y, half_width, half_height = region
    (x, y), heading = random_point(state, region), 2 * math.pi * draws.uniform(state)
    dx, dy = math.cos(heading), math.sin(heading)
    if half_width * half_height == 0:  # on a line, all of the stride is along it
        dx, dy = math.copysign(1.0, dx), math.copysign(1.0, dy)
    for t in range(len(path)):
        path[t, 0] = centre_x + _mirrored(x - centre_x + t * stride_m * dx, half_width)
        path[t, 1] = centre_y + _mirrored(y - centre_y + t * stride_m * dy, half_height)


def _reach_m(region: np.ndarray) -> float:
    """How far a region reaches from its centre: the longest stride that fits wherever a user stands."""
    shape, _, _, half_width, half_height = region.tolist()
    if shape in (DISC, HEXAGON):
        return half_height
    return math.hypot(
        half_width, half_height / {RECTANGLE: 1, SEVEN_HEXAGONS: 5, NINETEEN_HEXAGONS: 8}[shape]
    )


@loop
def _random_direction(state: np.ndarray, region: Region, stride_m: float, path: np.ndarray) -> bool:
    """Hit and bounce: walk straight, and draw a new heading whenever the next step would leave the region.

    Return False if some step found no heading that fits.
    """
    x, y = random_point(state, region)
    dx = dy = math.inf
    for t in range(len(path)):
        path[t, 0], path[t, 1] = x, y
        for _ in range(_MAX_TURNS):
            if contains(region, x + dx, y + dy):
                x, y = x + dx, y + dy
                break
            heading = 2 * math.pi * draws.uniform(state)
            dx, dy = stride_m * math.cos(heading), stride_m * math.sin(heading)
        else:
            return False
    return True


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


@formula
def as_region(row: np.ndarray) -> Region:
    """A row of `user_regions` as a tuple."""
    return row[0], row[1], row[2], row[3], row[4]


@formula
def user_stream(i: int) -> int:
    """User i's own random stream."""
    return draws.MOVEMENT + ((i + 1) << 8)


@kernel
def _walk_straight(
    seed: int, homes: np.ndarray, stride_m: float, cramped: np.ndarray, paths: np.ndarray
) -> bool:
    """Move the users whose stride fits in their region, and mark the others as `cramped`; return whether any is."""
    found = False
    for i in range(len(homes)):
        if not cramped[i]:
            cramped[i] = not _random_direction(
                draws.stream(seed, user_stream(i)), as_region(homes[i]), stride_m, paths[:, i]
            )
        found |= cramped[i]
    return found


@kernel
def _walk_cramped(
    seed: int, homes: np.ndarray, stride_m: float, cramped: np.ndarray, paths: np.ndarray
) -> None:
    for i in range(len(homes)):
        state, region = draws.stream(seed, user_stream(i)), as_region(homes[i])
        if cramped[i] and region[0] == RECTANGLE:
            _billiard(state, region, stride_m, paths[:, i])
        elif cramped[i]:
            x, y = random_point(state, region)
            for t in range(len(paths)):
                paths[t, i, 0], paths[t, i, 1] = x, y
                x, y = _bounce(state, region, x, y, stride_m)


@kernel
def _walk_to_waypoints(
    seed: int, homes: np.ndarray, stride_m: float, pause_steps: float, paths: np.ndarray
) -> None:
    for i in range(len(homes)):
        _random_waypoint(
            draws.stream(seed, user_stream(i)), as_region(homes[i]), stride_m, pause_steps, paths[:, i]
        )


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
    groups = draws.dealt(seed, draws.HOTSPOTS, shares, paths.shape[1])
    homes = regions[groups]
    if waypoints:
        _walk_to_waypoints(seed, homes, stride_m, pause_steps, paths)
        return
    cramped = np.array([stride_m > _reach_m(region) for region in regions])[groups]
    if _walk_straight(seed, homes, stride_m, cramped, paths):
        _walk_cramped(seed, homes, stride_m, cramped, paths)
