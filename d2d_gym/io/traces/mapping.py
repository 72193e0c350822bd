"""From a trace's own coordinates to metres: whether they are degrees, in which order, and which samples to keep."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.io import coordinates, degrees
from d2d_gym.io.advice import note, setting, warn
from d2d_gym.io.coordinates import REACH_M, Origin, distances_m, off_globe, project, typical
from d2d_gym.io.textfile import FilePath
from d2d_gym.io.traces.options import ReadOptions

_RADIUS_M = 50_000  # a large city with its outskirts


class Frame(NamedTuple):
    """What is known of a trace's coordinates; the fields are those of `Samples`."""

    path: FilePath
    options: ReadOptions
    geographic: bool | None
    point_order: str | None
    gps: bool
    error: Callable[[float | None, str], InputError]


def _is_geographic(frame: Frame, t_s: np.ndarray, xy: np.ndarray, linked: np.ndarray, line: float) -> bool:
    for stated in (frame.options.geographic, True if frame.options.order else None, frame.geographic):
        if stated is not None:
            return stated
    if np.abs(xy).max() > 180:
        return False
    at = np.flatnonzero(linked)
    at = at[:: 1 + len(at) // 100_000]
    speeds = np.linalg.norm(xy[at + 1] - xy[at], axis=1) / (t_s[at + 1] - t_s[at])
    likely = degrees.trace_looks_like_degrees(xy, speeds)
    if frame.point_order and likely:
        return True
    if frame.point_order or likely:
        raise frame.error(line, degrees.question(xy))
    if degrees.trace_could_be_degrees(xy, speeds):
        problem = "x and y were read as metres, but nodes hardly move"
        warn(frame.path, f'{problem}: for degrees set order="lon-lat"')
    return False


def _longitude_first(frame: Frame, xy: np.ndarray, line: float) -> np.ndarray:
    order = frame.options.order or (frame.point_order if frame.geographic else None)  # as the heading states
    if order is None and frame.point_order and not (order := degrees.evident_order(xy)):
        if (order := frame.point_order) == "unknown":
            choices = (f"for the {first} {setting(order=name)}" for name, first in degrees.FIRST_AXIS.items())
            raise frame.error(line, f"which comes first in a point is not stated: {'; '.join(choices)}")
        warn(frame.path, degrees.assumed_order(xy, order))
    return xy[:, ::-1] if order == "lat-lon" else xy


def _in_reach(frame: Frame, lon_lat: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Which samples fit on one flat map. If some do not, a GPS log drops them and any other file is refused."""
    origin = frame.options.origin
    near = distances_m(lon_lat, origin) <= REACH_M
    if near.all():
        return near
    impossible = off_globe(lon_lat)
    k = np.flatnonzero(~near)[lines[~near].argmin()]
    culprit = f"longitude {lon_lat[k, 0]:.9g}, latitude {lon_lat[k, 1]:.9g}"
    if impossible.mean() >= 0.5:
        raise frame.error(lines[k], f"{culprit} {coordinates.off_globe_problem(lon_lat)}")
    problem = "is not on the globe" if impossible[k] else coordinates.too_far_problem(origin)
    place = [round(value, 5) for value in origin or typical(lon_lat[~impossible])]
    near = distances_m(lon_lat, (place[0], place[1])) <= _RADIUS_M
    if not near.any():
        swapped = (distances_m(lon_lat[:, ::-1], origin) <= _RADIUS_M).any()
        remedy = f"the two are swapped, so {setting(order='lat-lon')}" if swapped else "no sample is near it"
        raise frame.error(lines[k], f"{culprit} {problem}: {remedy}")
    advice = setting(around=place, radius_m=_RADIUS_M)
    if not frame.gps:
        remedy = f"to keep the {near.sum():,} samples of one place {advice}"
        raise frame.error(lines[k], f"{culprit} {problem}: {remedy}")
    problem = f"the fixes do not fit on one map, so {(~near).sum():,} of {len(near):,} were left out"
    warn(frame.path, f"{problem}; to confirm or change the place that was kept, {advice}")
    return near


def _around(frame: Frame, xy: np.ndarray, place: Origin, geographic: bool) -> np.ndarray:
    radius_m = frame.options.radius_m or _RADIUS_M
    apart_m = distances_m(xy, place) if geographic else np.linalg.norm(xy - place, axis=1)
    within = f"within {radius_m:,.0f} m of {list(place)}"
    if not (near := apart_m <= radius_m).any():
        some = [round(float(value), 5) for value in (typical(xy) if geographic else xy[len(xy) // 2])]
        problem = f"no sample is {within}{' (longitude first)' * geographic}"
        raise frame.error(None, f"{problem}: for a place with samples {setting(around=some)}")
    if not near.all():
        note(frame.path, f"kept the {near.sum():,} of {len(near):,} samples {within}")
    return near


def to_metres(
    frame: Frame, t_s: np.ndarray, xy: np.ndarray, linked: np.ndarray, lines: np.ndarray
) -> tuple[np.ndarray, Origin | None, np.ndarray | None, np.ndarray]:
    """The kept samples' positions in metres, the origin and the degrees if they had any, and a mask of the kept."""
    options, kept = frame.options, np.ones(len(xy), bool)
    if geographic := _is_geographic(frame, t_s, xy, linked, lines.min()):
        xy = _longitude_first(frame, xy, lines.min())
    if options.around:
        kept = _around(frame, xy, options.around, geographic)
    elif geographic:
        kept = _in_reach(frame, xy, lines)
    if not kept.all():
        xy, lines = xy[kept], lines[kept]
    if not geographic:
        return xy, None, None, kept
    return *project(xy, options.origin or options.around, frame.path, lines), xy, kept
