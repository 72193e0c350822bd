"""From Sionna RT's radio map and scene to the arguments of `RadioMap`."""

import math
import warnings
from typing import Any

import numpy as np

from d2d_gym.errors import InputError, InputWarning, require
from d2d_gym.scenario import Site

_CLEARANCE_M = 1.0  # Open ground lies at least this far below the map's plane.
_SKY_M = 2000.0  # above the plane, from where rays look down
_HIGHEST_PHONE_M = 3.0  # above the ground
_MAST_M = 5.0  # Transmitters this close are panels of one mast.
_LIGHT_M_S = 299_792_458


def _heights_m(scene: Any, centres_m: np.ndarray) -> np.ndarray:
    """(y, x): how far the highest surface in each cell lies above the plane; NaN where the scene has none."""
    mitsuba = require("mitsuba", "raytracing")
    x, y, z = (np.ascontiguousarray(axis, np.float32) for axis in centres_m.reshape(-1, 3).T)
    hit = scene.mi_scene.ray_intersect(
        mitsuba.Ray3f(mitsuba.Point3f(x, y, z + _SKY_M), mitsuba.Vector3f(0, 0, -1))
    )
    heights_m = np.where(np.array(hit.is_valid()), np.array(hit.p.z) - z, np.nan)
    return heights_m.reshape(centres_m.shape[:2])


def _is_directional(scene: Any) -> bool:
    """Whether the transmitters' antenna element sends at least twice as much ahead as behind."""
    if getattr(scene, "tx_array", None) is None:
        return False
    mitsuba = require("mitsuba", "raytracing")
    pattern = scene.tx_array.antenna_pattern.patterns[0]
    fields = pattern(mitsuba.Float([math.pi / 2] * 2), mitsuba.Float([0, math.pi]))
    ahead, behind = sum(
        np.array(part) ** 2 for field in fields for part in (field.real, field.imag)
    ) * np.ones(2)
    return bool(ahead > 2 * behind)


def _places_m(scene: Any) -> np.ndarray:
    return np.array([np.ravel(transmitter.position) for transmitter in scene.transmitters.values()], float)


def _sites(scene: Any, ground_m: float) -> list[Site]:
    """Directional transmitters, and those that share a mast, are sectors. Sionna's angle is anticlockwise from east."""
    places_m, directional, sites = _places_m(scene), _is_directional(scene), []
    for transmitter, place_m in zip(scene.transmitters.values(), places_m, strict=True):
        x_m, y_m, z_m = place_m.tolist()
        sector = directional or (np.linalg.norm(places_m - place_m, axis=1) <= _MAST_M).sum() > 1
        azimuth_deg = round(90 - math.degrees(np.ravel(transmitter.orientation)[0]), 3) % 360
        height_m = min(max(z_m - ground_m, 2.0), 500.0)
        sites.append(Site(x_m, y_m, "macro", True, azimuth_deg if sector else None, height_m))
    return sites


def _check_unchanged(radio_map: Any, scene: Any, n_traced: int, hz: float) -> None:
    """Compare the scene with what the solver noted of it, which Sionna RT keeps in private attributes."""
    remedy = "trace it again, or call from_sionna before changing the scene"
    if len(places_m := _places_m(scene)) != n_traced:
        raise InputError(
            f"the map was traced for {n_traced} transmitters, but the scene now has {len(places_m)}: {remedy}"
        )
    traced_m = np.array(getattr(radio_map, "_tx_positions", places_m.T)).reshape(3, -1).T
    for name, then_m, now_m in zip(scene.transmitters, traced_m, places_m, strict=True):
        if np.abs(then_m - now_m).max() > 0.01:
            raise InputError(
                f"transmitter {name!r} is at {now_m.round(2).tolist()}, but its gains were traced from "
                f"{then_m.astype(float).round(2).tolist()}: {remedy}"
            )
    traced_hz = _LIGHT_M_S / np.ravel(getattr(radio_map, "_wavelength", _LIGHT_M_S / hz))[0]
    if abs(traced_hz / hz - 1) > 1e-4:
        raise InputError(
            f"the map was traced at {traced_hz / 1e9:.4g} GHz, but the scene's frequency is now {hz / 1e9:.4g} GHz: "
            f"{remedy}"
        )


def _ground_doubts(heights_m: np.ndarray, streets: np.ndarray) -> list[str]:
    """A message unless the plane lies at the phones' height over flat ground."""
    from scipy import ndimage  # slow to load

    rim_m = heights_m[ndimage.binary_dilation(streets) & ~streets & np.isfinite(heights_m)]
    sloping = (
        len(rim_m) and (rim_m < _CLEARANCE_M).mean() > 0.25
    )  # A wall rises at once, and a hill does not.
    above = (heights_m > 0).sum() / np.isfinite(heights_m).sum()
    deepest_m = -np.percentile(heights_m[streets], 10)
    if not sloping and above < 0.9 and deepest_m <= _HIGHEST_PHONE_M:
        return []
    return [
        f"the map's plane does not lie 1.5 m above flat ground: {above:.0%} of the scene rises above it and counts as "
        f"buildings, and the streets lie up to {deepest_m:.1f} m below it. Trace a flat part with `center` 1.5 m "
        "above its ground; for hills, give gains that follow the ground to RadioMap(...)"
    ]


def _power_doubts(scene: Any) -> list[str]:
    """A message for unequal powers, which a map cannot hold."""
    dbm = [np.ravel(getattr(transmitter, "power_dbm", 0))[0] for transmitter in scene.transmitters.values()]
    if np.ptp(dbm) < 0.1:
        return []
    return [
        f"the transmitters' powers range from {min(dbm):g} to {max(dbm):g} dBm, but all become macro sites and send "
        'macro_power_dbm: give the gains to RadioMap(...) with kind="small" for the weak sites, and set small_power_dbm'
    ]


def read(radio_map: Any, scene: Any) -> dict[str, Any]:
    """The arguments of `RadioMap`."""
    from scipy import ndimage  # slow to load

    if not hasattr(radio_map, "path_gain") or not hasattr(scene, "mi_scene"):
        raise InputError("from_sionna takes the result of Sionna RT's RadioMapSolver, and then its scene")
    gain, centres_m = np.array(radio_map.path_gain), np.array(radio_map.cell_centers)
    if gain.ndim != 3:
        raise InputError("from_sionna needs a map on a plane, not on a measurement surface")
    x_m, y_m, z_m = centres_m[0, :, 0], centres_m[:, 0, 1], centres_m[0, 0, 2]
    if np.abs(centres_m - np.stack(np.broadcast_arrays(x_m, y_m[:, None], z_m), axis=-1)).max() > 0.01:
        raise InputError("from_sionna needs a level map along the axes: trace it with orientation=[0, 0, 0]")
    hz = float(np.ravel(scene.frequency)[0])
    _check_unchanged(radio_map, scene, len(gain), hz)
    heights_m = _heights_m(scene, centres_m)
    areas, count = ndimage.label(heights_m < -_CLEARANCE_M)
    if not count:
        raise InputError(
            f"no ground lies {_CLEARANCE_M:g} m or more below the map: trace it 1.5 m above the streets"
        )
    streets = areas == 1 + np.bincount(areas.ravel())[1:].argmax()
    for doubt in _ground_doubts(heights_m, streets) + _power_doubts(scene):
        warnings.warn(doubt, InputWarning, stacklevel=3)
    with np.errstate(divide="ignore"):
        gain_db = 10 * np.log10(gain)
    return {
        "gain_db": gain_db,
        "x_m": x_m,
        "y_m": y_m,
        "sites": _sites(scene, round(float(z_m + np.median(heights_m[streets])), 1)),
        "streets": streets,
        "buildings": heights_m > 0,
        "carrier_ghz": round(hz / 1e9, 4),
    }
