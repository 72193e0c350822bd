"""Positions in files: their columns and units, and longitude and latitude as metres."""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.io.tables import Table
from d2d_gym.io.textfile import FilePath, error_at

Origin = tuple[float, float]  # longitude, latitude

POSITION_NAMES = {
    "x": "x posx xpos positionx xposition xcoord xcoordinate coordx locx xest east easting vehiclex personx",
    "y": "y posy ypos positiony yposition ycoord ycoordinate coordy locy yest north northing vehicley persony",
    "lon": "lon lng long longitude",
    "lat": "lat latitude",
}
METRES = {
    "m": Fraction(1),
    "km": Fraction(1000),
    "cm": Fraction(1, 100),
    "mm": Fraction(1, 1000),
    "ft": Fraction(3048, 10_000),
}
_SPELLINGS = {
    "m": "meter meters metre metres",
    "ft": "feet",
    "s": "sec secs second seconds utc unix epoch",
    "ms": "msec millis milliseconds",
    "us": "µs μs microseconds",
    "min": "mins minutes",
    "h": "hours",
    "d": "days",
    "deg": "° degree degrees",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_EQUATOR_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3  # WGS 84
_REACH_M = 1_000_000  # a flat map is 0.4% short at this distance


def unit_of(table: Table, column: int) -> str:
    """The symbol of the unit in a column's heading, or ""."""
    return _UNITS.get(table.unit(column), table.unit(column))


def scale_of(
    table: Table, column: int, units: Mapping[str, Fraction], option: str, given: str | None
) -> Fraction:
    """The size of a column's unit: the one `given` as an option, the heading's, or else the first of `units`."""
    unit = given or unit_of(table, column) or next(iter(units))
    if unit not in units:
        raise table.error(
            f"unknown unit in {table.header[column]!r}: set {option} to one of {', '.join(units)}"
        )
    return units[unit]


def scaled(values: np.ndarray, scale: Fraction) -> np.ndarray:
    """Dividing last keeps 100 ms at exactly 0.1 s."""
    return values * scale.numerator / scale.denominator


def position_columns(table: Table, geographic: bool | None = None) -> dict[str, int]:
    """The columns x and y, or lon and lat; {} if neither pair is there."""
    pairs = [("x", "y"), ("lon", "lat")]
    for pair in reversed(pairs) if geographic or table.chose("lon") else pairs:
        found = {role: column for role in pair if (column := table.find(role)) is not None}
        if len(found) == 2:
            return found
    return {}


def _on_globe(degrees: np.ndarray) -> np.ndarray:
    """(n, 3) metres from the Earth's centre."""
    lon, lat = np.radians(degrees).T
    radius = _EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    flat = radius * np.cos(lat)
    return np.stack(
        [flat * np.cos(lon), flat * np.sin(lon), radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)], 1
    )


def _middle(degrees: np.ndarray) -> Origin:
    """The middle of the box around the points, also across the date line."""
    lon, lat = degrees.T
    if np.ptp(lon) > 180:
        lon = np.where(lon % 360 > 270, lon % 360 - 360, lon % 360)
    return float(((lon.min() + lon.max()) / 2 + 180) % 360 - 180), float((lat.min() + lat.max()) / 2)


def project(
    degrees: np.ndarray, origin: Origin | None, path: FilePath, lines: np.ndarray
) -> tuple[np.ndarray, Origin]:
    """Longitudes and latitudes, (n, 2), as metres east and north of `origin` (by default their middle)."""

    def refuse(wrong: np.ndarray, problem: str) -> InputError:
        k = np.flatnonzero(wrong)[lines[wrong].argmin()]
        lon, lat = degrees[k]
        return error_at(path, int(lines[k]), f"longitude {lon:.9g}, latitude {lat:.9g} {problem}")

    if (wrong := (np.abs(degrees) > (360, 90)).any(axis=1)).any():
        raise refuse(
            wrong, "is not on the globe: if the two are swapped set columns; for metres, geographic=False"
        )
    points = _on_globe(degrees)
    anchor = np.median(points, axis=0) if origin is None else _on_globe(np.array([origin]))
    if (wrong := np.linalg.norm(points - anchor, axis=1) > _REACH_M).any():
        what = "the other positions" if origin is None else f"origin={list(origin)} (longitude first)"
        raise refuse(wrong, f"is over {_REACH_M // 1000:,} km from {what}")
    origin = origin or _middle(degrees)
    lon, lat = np.radians(origin)
    x, y, z = (points - _on_globe(np.array([origin]))).T
    east = y * np.cos(lon) - x * np.sin(lon)
    north = z * np.cos(lat) - (x * np.cos(lon) + y * np.sin(lon)) * np.sin(lat)
    return np.stack([east, north], 1), origin
