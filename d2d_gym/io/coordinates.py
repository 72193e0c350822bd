"""Positions in files: their columns and units, and longitude and latitude as metres."""

import re
from collections.abc import Collection, Container, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.io.degrees import FIRST_AXIS, evident_order, in_range, is_fine, spacing
from d2d_gym.io.headers import POINT, is_pair, squeeze
from d2d_gym.io.numerals import as_numbers, pair
from d2d_gym.io.tables import Chunk, Table
from d2d_gym.io.textfile import FilePath, error_at

Origin = tuple[float, float]  # longitude, latitude

POSITION_NAMES = {
    "x": "x posx xpos positionx xposition xcoord xcoordinate coordx locx xest east easting vehiclex personx",
    "y": "y posy ypos positiony yposition ycoord ycoordinate coordy locy yest north northing vehicley persony",
    "lon": "lon lng long longitude",
    "lat": "lat latitude",
    "point": "latlon latlng latlong lonlat lnglat coordinates",  # these help to find the header; the cells decide
}
_LAT, _LON = "(lat|breite|szer)", "(lon|lng|länge|laenge|dł|dlug)"
_ORDERS = {"lat-lon": f"{_LAT}.*{_LON}|^geopoint(2d)?$", "lon-lat": f"{_LON}.*{_LAT}"}
_X_FIRST, _Y_FIRST = "xy|east.*north", "yx|north.*east"
_PLACE = "[ck]oord|posi|loca[tl]|lokal|point|punkt|gps|geo|wgs|standort|ubicaci|współrz|^(pos|loc)$"
_DEGREES, _MINUTES = f"{_LAT}|{_LON}|deg|gra[du]|stop|°", "min|mn|['′]|(^|[ _])m$"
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
EQUATOR_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3  # WGS 84
REACH_M = 1_000_000  # the furthest from its origin that a map extends; distances there are 0.4% too short


def unit_of(table: Table, column: int) -> str:
    """The symbol of the unit in a column's heading, or ""."""
    return _UNITS.get(table.unit(column), table.unit(column))


def scale_of(
    table: Table, column: int, units: Mapping[str, Fraction], option: str, given: str | None
) -> Fraction:
    """The size of a column's unit: the one `given` as an option, the heading's, or else the first of `units`."""
    unit = given or unit_of(table, column) or next(iter(units))
    if unit not in units:
        heading = table.header[column]
        raise table.error(f"unknown unit in {heading!r}: set {option} to one of {', '.join(units)}")
    return units[unit]


def position_unit(table: Table, axes: Mapping[str, int], given: str | None) -> str:
    """The unit of the position columns `axes`: the one `given` as an option, the first heading's, or ""."""
    if "point" in axes:
        return given or ("deg" if stated_order(table.header[axes["point"]]) else "")
    return given or unit_of(table, next(iter(axes.values())))


def stated_order(heading: str) -> str | None:
    """The order of degrees that a heading such as `lat,lon` or `Position (lng/lat)` states."""
    return next((order for order, pattern in _ORDERS.items() if re.search(pattern, squeeze(heading))), None)


def pair_order(heading: str, cells: Sequence[str]) -> str | None:
    """The stated or else the likelier order of degrees in a column of pairs; None for WKT that states none.

    People write the latitude first, but a list in square brackets is likely from GeoJSON.
    """
    first = next(filter(pair, cells), None)
    if (stated := stated_order(heading)) or first is None:
        return stated
    x_first = first.startswith("[") or re.search(f"{_X_FIRST}|{_Y_FIRST}", squeeze(heading))
    return "lon-lat" if x_first else "lat-lon"


def _pair_columns(table: Table) -> list[int]:
    """The columns of two numbers in a cell whose heading speaks of a position; those that state an order, if any."""
    hint = "|".join((_PLACE, _X_FIRST, _Y_FIRST, *_ORDERS.values()))
    found = [k for k, heading in enumerate(table.header) if re.search(hint, squeeze(heading))]
    sample = table.sample()
    # "2600000,1200000" is a pair of metres, whereas "52,5" is one number.
    found = [k for k in found if any(is_pair(c) or re.fullmatch(r"\d{4,},\d{5,}", c) for c in sample[k])]
    found = [k for k in found if not table.is_chosen(k)]
    return [k for k in found if stated_order(table.header[k])] or found


def scaled(values: np.ndarray, scale: Fraction) -> np.ndarray:
    """The values times `scale`. Dividing last keeps 100 ms at exactly 0.1 s."""
    return values * scale.numerator / scale.denominator


def _split_angles(table: Table) -> dict[int, list[int]]:
    """For each column that seems to hold whole degrees, the columns of its minutes and perhaps seconds."""
    headings = [heading.casefold() for heading in table.header]
    columns = (as_numbers([cell for cell in cells if cell]) for cells in table.sample())
    numbers = {k: values for k, values in enumerate(columns) if values is not None}
    whole = [k for k, values in numbers.items() if not is_fine(values, 0) and np.abs(values).max() <= 360]
    sixtieths = [k for k, values in numbers.items() if values.min() >= 0 and values.max() <= 60]
    found: dict[int, list[int]] = {}
    for k in whole:
        free = [j for j in [k, *sixtieths] if not any(j in parts for parts in found.values())]
        if k not in free:
            continue
        following = [j for j in (k + 1, k + 2) if j in free]
        if re.search(_DEGREES, headings[k]):
            named = [j for j in free if j > k and re.search(_MINUTES, headings[j])]
            minutes = next(iter(named), k + 1)
            if minutes in free:
                found[k] = following if minutes == k + 1 else [minutes]
        elif headings[k] and len(following) == 2 and k + 1 in whole:
            found[k] = following
    return found if len(found) > 1 else {}


def _split_problem(table: Table, angles: Mapping[int, list[int]]) -> str:
    named = " and ".join(str([table.header[j] for j in (k, *angles[k])]) for k in list(angles)[:2])
    return (
        f"{named} seem to be degrees with minutes or seconds in columns of their own, which are not read: replace "
        "them with columns lon and lat of degrees + minutes / 60 + seconds / 3600, negative in the west and south"
    )


def refuse_split_degrees(table: Table, columns: Collection[int]) -> None:
    """Refuse a table if these columns hold only parts of two angles: whole degrees, minutes or seconds."""
    angles = {k: parts for k, parts in _split_angles(table).items() if k in columns}
    if len(angles) > 1 and set(columns) <= set(angles).union(*angles.values()):
        raise table.error(_split_problem(table, angles))


def position_columns(table: Table, geographic: bool | None = None) -> dict[str, int]:
    """The columns x and y, or lon and lat, or else one of WKT points or of pairs; {} if there are none."""
    if table.chose("point") and (column := table.find("point")) is not None:
        return {"point": column}
    pairs = [("x", "y"), ("lon", "lat")]
    for roles in reversed(pairs) if table.chose("lon") or (geographic and not table.chose("x")) else pairs:
        found = {role: column for role in roles if (column := table.find(role)) is not None}
        if len(found) == 2:
            # Columns that are headed lon and lat hold degrees, even if the option `columns` calls them x and y.
            as_degrees = dict(zip(("lon", "lat"), found.values(), strict=True))
            if all(table.names[k] in POSITION_NAMES[role].split() for role, k in as_degrees.items()):
                return as_degrees
            return found
    points = [k for k, cells in enumerate(table.sample()) if any(map(POINT.fullmatch, cells))]
    if len(points := points or _pair_columns(table)) > 1:
        choices = "; or ".join(table.proposal({"point": k}) for k in points)
        raise table.error(f"{len(points)} columns hold points: {choices}")
    return {"point": points[0]} if points else {}


def position_advice(table: Table, taken: Container[int]) -> str:
    """The message for a table without known position columns. It proposes two that are not `taken`."""
    problem = f"found no columns x and y, or lon and lat, among {table.headings}"
    problem = problem if any(table.header) else "the table has no header"
    sample = table.sample()
    paired = [k for k, cells in enumerate(sample) if k not in taken and cells and all(map(is_pair, cells))]
    if paired and not any(re.search("lon|lng", name) for name in table.names):
        return f"{problem}: if this holds both coordinates {table.proposal({'point': paired[0]})}"
    numbers = {
        k: values
        for k, cells in enumerate(sample)
        if k not in taken and not table.is_chosen(k) and (values := as_numbers(cells)) is not None
    }
    angles = _split_angles(table)
    parts = set(angles).union(*angles.values())
    if sum(k not in taken for k in angles) > 1:
        numbers = {k: values for k, values in numbers.items() if k not in parts and is_fine(values)}
        if len(numbers) < 2:
            return _split_problem(table, angles)
    hinted = [[k for k in numbers if re.search(hint, table.names[k])][:1] for hint in ("lon|lng", "lat")]
    if all(hinted) and hinted[0] != hinted[1]:
        return f"{problem}: {table.proposal({'lon': hinted[0][0], 'lat': hinted[1][0]})}"
    hinted = [[k for k in numbers if re.search(f"^{axis}|{axis}$", table.names[k])][:1] for axis in "xy"]
    fractional = [k for k, values in numbers.items() if is_fine(values, 0)]
    if len(fractional) < 2:  # such as 50.000
        fractional = [k for k in numbers if re.search("[.,]", "".join(sample[k]))]
    others = list(numbers)[-2:] if len(numbers) <= 3 else []
    two = hinted[0] + hinted[1] if all(hinted) else fractional[:2] if fractional[1:] else others
    if len(set(two)) < 2:
        forms = "two columns of numbers, or one like POINT(13.4 52.5) or 52.5, 13.4"
        naming = "name them in a header, or in the option columns"
        return f"{problem}: the position needs {forms}. If the file has those, {naming}"
    xy = np.stack([numbers[k] for k in two], 1)
    if not (in_range(xy) and is_fine(xy) and spacing(xy) < 0.05):
        return f"{problem}: if these are the position {table.proposal(dict(zip('xy', two, strict=True)))}"
    choices = [
        f"for the {first} first {table.proposal(dict(zip(order.split('-'), two, strict=True)))}"
        for order, first in FIRST_AXIS.items()
        if evident_order(xy) in (None, order)
    ]
    return f"{problem}: {'; '.join(choices)}"


def positions(table: Table, chunk: Chunk, axes: Mapping[str, int]) -> np.ndarray:
    """(rows, 2): the numbers in the columns that `position_columns` found, NaN for empty cells."""
    if "point" not in axes:
        return table.numbers(chunk, *axes)
    values = np.full((len(chunk.lines), 2), np.nan)
    for row, cell in enumerate(chunk.cells["point"]):
        if cell.strip().upper() not in ("", "POINT EMPTY"):
            found = POINT.fullmatch(cell)
            with suppress(ValueError):
                values[row] = (float(found[1]), float(found[2])) if found else pair(cell) or np.nan
            if not np.isfinite(values[row]).all():
                raise table.cell_error(chunk, "point", row, "is not like POINT(13.4 52.5) or 52.5, 13.4")
    y_first = re.search(_Y_FIRST, heading := squeeze(table.header[axes["point"]])) and not stated_order(
        heading
    )
    return values[:, ::-1] if y_first else values


def _on_globe(degrees: np.ndarray) -> np.ndarray:
    """(n, 3) metres from the Earth's centre."""
    lon, lat = np.radians(degrees).T
    radius = EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    flat, height = radius * np.cos(lat), radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)
    return np.stack([flat * np.cos(lon), flat * np.sin(lon), height], 1)


def middle(degrees: np.ndarray) -> Origin:
    """The middle of the box around the points, also across the date line."""
    lon, lat = degrees.T
    if np.ptp(lon) > 180:
        lon = np.where(lon % 360 > 270, lon % 360 - 360, lon % 360)
    return float(((lon.min() + lon.max()) / 2 + 180) % 360 - 180), float((lat.min() + lat.max()) / 2)


def off_globe(degrees: np.ndarray) -> np.ndarray:
    """(n,) whether each longitude and latitude is impossible."""
    return (np.abs(degrees) > (360, 90)).any(axis=1)


def off_globe_problem(degrees: np.ndarray) -> str:
    """Why some points are impossible, with the option that fits them."""
    if off_globe(degrees).mean() < 0.5:
        return "is not on the globe: mend it"
    if not off_globe(degrees[:, ::-1]).any():
        return 'is not on the globe: the two are swapped, so set order="lat-lon"'
    return "is not on the globe: for metres set geographic=False"


def too_far_problem(origin: Origin | None) -> str:
    """The end of a message about a point that does not fit on the map."""
    what = "the other positions" if origin is None else f"origin={list(origin)} (longitude first)"
    return f"is over {REACH_M // 1000:,} km from {what}"


def typical(degrees: np.ndarray) -> Origin:
    """The point nearest to the median of the points. Unlike their middle, it is not moved by outliers."""
    some = degrees[:: 1 + len(degrees) // 100_000]
    points = _on_globe(some)
    lon, lat = some[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
    return float(lon), float(lat)


def distances_m(degrees: np.ndarray, place: Origin | None) -> np.ndarray:
    """(n,) straight-line distances to `place`, by default the points' median; inf for impossible coordinates."""
    points = _on_globe(degrees)
    points -= np.median(points, axis=0) if place is None else _on_globe(np.array([place]))
    return np.where(off_globe(degrees), np.inf, np.linalg.norm(points, axis=1))


def project(
    degrees: np.ndarray, origin: Origin | None, path: FilePath, lines: np.ndarray
) -> tuple[np.ndarray, Origin]:
    """Longitudes and latitudes, (n, 2), as metres east and north of `origin` (by default their middle)."""

    def refuse(wrong: np.ndarray, problem: str) -> InputError:
        k = np.flatnonzero(wrong)[lines[wrong].argmin()]
        lon, lat = degrees[k]
        return error_at(path, int(lines[k]), f"longitude {lon:.9g}, latitude {lat:.9g} {problem}")

    if (wrong := off_globe(degrees)).any():
        raise refuse(wrong, off_globe_problem(degrees))
    points = _on_globe(degrees)
    anchor = np.median(points, axis=0) if origin is None else _on_globe(np.array([origin]))
    if (wrong := np.linalg.norm(points - anchor, axis=1) > REACH_M).any():
        raise refuse(wrong, too_far_problem(origin))
    origin = origin or middle(degrees)
    lon, lat = np.radians(origin)
    x, y, z = (points - _on_globe(np.array([origin]))).T
    east = y * np.cos(lon) - x * np.sin(lon)
    north = z * np.cos(lat) - (x * np.cos(lon) + y * np.sin(lon)) * np.sin(lat)
    return np.stack([east, north], 1), origin
