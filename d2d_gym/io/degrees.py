"""Telling degrees from metres where a file calls its coordinates x and y."""

import numpy as np

from d2d_gym.io.advice import setting

FIRST_AXIS = {"lon-lat": "longitude", "lat-lon": "latitude"}
_WIDEST = 20  # degrees; no wider spread fits on a flat map
_SLOWEST_MPS = 0.001  # nobody walks this slowly, whereas 0.001 degrees a second is 400 km/h
_SHUFFLE_MPS = 0.02  # degrees read as metres can reach this speed if the times count minutes or samples


def in_range(xy: np.ndarray) -> bool:
    """Whether the points, (n, 2), are in the range of degrees in either order, and do not start near (0, 0)."""
    reach = np.abs(xy).max(axis=0)
    return bool(reach.max() <= 180 and reach.min() <= 90 and np.abs(xy.min(axis=0)).max() > 1)


def is_fine(xy: np.ndarray, decimals: int = 2) -> bool:
    """Whether some number has more decimals than this."""
    return bool((np.round(xy, decimals) != xy).any())


def spacing(xy: np.ndarray) -> float:
    """The median distance to the nearest other point, among some hundreds of them; inf for a single point."""
    some = np.unique(xy[:: 1 + len(xy) // 400], axis=0)
    apart = np.linalg.norm(some[:, None] - some, axis=2)
    np.fill_diagonal(apart, np.inf)
    return float(np.median(apart.min(axis=1)))


def sites_look_like_degrees(xy: np.ndarray) -> bool:
    """Whether the sites, if read as metres, would typically stand less than a metre apart."""
    xy = _without_dropouts(xy)
    return in_range(xy) and is_fine(xy, 0) and spacing(xy) < (1 if is_fine(xy) else 0.5)


def _without_dropouts(xy: np.ndarray) -> np.ndarray:
    """The points without (0, 0), which a GPS receiver writes when it has no fix, unless those are many."""
    real = xy.any(axis=1)
    return xy[real] if 0.8 <= real.mean() < 1 else xy


def _creeps(speeds: np.ndarray, limit_mps: float) -> bool:
    """Whether nodes move, and nearly always slower than this."""
    moving = speeds[speeds > 0]
    return bool(len(moving) and np.median(moving) < limit_mps and np.quantile(moving, 0.75) < 10 * limit_mps)


def trace_looks_like_degrees(xy: np.ndarray, speeds: np.ndarray) -> bool:
    """Whether the nodes, if read as metres, would hardly move or would stand implausibly close together."""
    xy = _without_dropouts(xy)
    extent = np.ptp(xy, axis=0).max()
    if not 0 < extent <= _WIDEST or not in_range(xy):
        return False
    if not is_fine(xy):
        return extent < 2 and is_fine(xy, 0) and _creeps(speeds, _SLOWEST_MPS)
    if not speeds.any():
        return extent < 2 or spacing(xy) < 0.05
    return extent < 0.5 or _creeps(speeds, _SLOWEST_MPS) or (extent < 3 and _creeps(speeds, _SHUFFLE_MPS))


def trace_could_be_degrees(xy: np.ndarray, speeds: np.ndarray) -> bool:
    """Whether there are weaker signs of degrees, as in a trace that spans a continent. They only cause a warning."""
    return in_range(_without_dropouts(xy)) and is_fine(xy, 3) and _creeps(speeds, _SHUFFLE_MPS)


def question(xy: np.ndarray) -> str:
    """The message for points that look like degrees, with the options that fit them."""
    x_reach, y_reach = np.abs(xy).max(axis=0)
    choices = [f"if x is the longitude {setting(geographic=True)}"] * bool(y_reach <= 90)
    choices += [f"if x is the latitude {setting(geographic=True, order='lat-lon')}"] * bool(x_reach <= 90)
    return f"x and y look like degrees: {'; '.join(choices)}; for metres {setting(geographic=False)}"


def evident_order(xy: np.ndarray) -> str | None:
    """The order of two columns of degrees, if one of them is too large for a latitude."""
    first, second = np.median(np.abs(xy), axis=0) > 90
    return None if first == second else "lon-lat" if first else "lat-lon"


def assumed_order(xy: np.ndarray, order: str) -> str:
    """The warning for points whose order was taken from their format."""
    first, other = FIRST_AXIS[order], "lat-lon" if order == "lon-lat" else "lon-lat"
    problem = f"the point ({xy[0, 0]:.9g} {xy[0, 1]:.9g}) was read with the {first} first"
    return f"{problem}: to confirm that {setting(order=order)}; otherwise {setting(order=other)}"
