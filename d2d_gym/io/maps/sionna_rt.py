"""From Sionna RT's radio map and scene to the arguments of `RadioMap`."""

import math
from collections import Counter
from typing import Any

import numpy as np

from d2d_gym.errors import InputError, require
from d2d_gym.scenario import Site

_CLEARANCE_M = 1.0  # Open ground lies at least this far below the map's plane.
_SKY_M = 2000.0  # above the plane, from where rays look down


def _heights_m(scene: Any, centres_m: np.ndarray) -> np.ndarray:
    """(y, x): how far the highest surface in each cell lies above the plane; NaN where the scene has none."""
    mitsuba = require("mitsuba", "raytracing")
    x, y, z = (np.ascontiguousarray(axis, np.float32) for axis in centres_m.reshape(-1, 3).T)
    hit = scene.mi_scene.ray_intersect(
        mitsuba.Ray3f(mitsuba.Point3f(x, y, z + _SKY_M), mitsuba.Vector3f(0, 0, -1))
    )
    heights_m = np.where(np.array(hit.is_valid()), np.array(hit.p.z) - z, np.nan)
    return heights_m.reshape(centres_m.shape[:2])


def _sites(scene: Any) -> list[Site]:
    """Transmitters that share a position are sectors. Sionna counts their angle anticlockwise from east."""
    transmitters = list(scene.transmitters.values())
    places = [tuple(np.ravel(transmitter.position).tolist()) for transmitter in transmitters]
    sharing, sites = Counter(places), []
    for transmitter, (x_m, y_m, z_m) in zip(transmitters, places, strict=True):
        azimuth_deg = (90 - math.degrees(np.ravel(transmitter.orientation)[0])) % 360
        height_m = min(max(z_m, 2.0), 500.0)
        sites.append(
            Site(x_m, y_m, "macro", True, azimuth_deg if sharing[x_m, y_m, z_m] > 1 else None, height_m)
        )
    return sites


def read(radio_map: Any, scene: Any) -> dict[str, Any]:
    """The arguments of `RadioMap`."""
    from scipy import ndimage  # slow to load

    if not hasattr(radio_map, "path_gain") or not hasattr(scene, "mi_scene"):
        raise InputError("from_sionna takes the result of Sionna RT's RadioMapSolver, and then its scene")
    gain, centres_m, sites = np.array(radio_map.path_gain), np.array(radio_map.cell_centers), _sites(scene)
    if gain.ndim != 3:
        raise InputError("from_sionna needs a map on a plane, not on a measurement surface")
    x_m, y_m, z_m = centres_m[0, :, 0], centres_m[:, 0, 1], centres_m[0, 0, 2]
    if np.abs(centres_m - np.stack(np.broadcast_arrays(x_m, y_m[:, None], z_m), axis=-1)).max() > 0.01:
        raise InputError("from_sionna needs a level map along the axes: trace it with orientation=[0, 0, 0]")
    if len(sites) != len(gain):
        raise InputError(
            f"the map was traced for {len(gain)} transmitters, but the scene now has {len(sites)}"
        )
    heights_m = _heights_m(scene, centres_m)
    areas, count = ndimage.label(heights_m < -_CLEARANCE_M)
    if not count:
        raise InputError(
            f"no ground lies {_CLEARANCE_M:g} m or more below the map: trace it 1.5 m above the streets"
        )
    with np.errstate(divide="ignore"):
        gain_db = 10 * np.log10(gain)
    return {
        "gain_db": gain_db,
        "x_m": x_m,
        "y_m": y_m,
        "sites": sites,
        "streets": areas == 1 + np.bincount(areas.ravel())[1:].argmax(),
        "buildings": heights_m > 0,
        "carrier_ghz": round(float(np.ravel(scene.frequency)[0]) / 1e9, 4),
    }
