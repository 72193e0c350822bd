"""GeoJSON points as the rows of a table."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from d2d_gym.io.advice import note
from d2d_gym.io.coordinates import EQUATOR_M, POSITION_NAMES
from d2d_gym.io.documents import parse_json
from d2d_gym.io.textfile import FilePath, error_at

_POSITIONS = frozenset(" ".join(POSITION_NAMES.values()).split())
_MOST_PROPERTIES = 200  # OpenStreetMap's exports have a long tail of rare tags


class _Feature(NamedTuple):
    points: Any
    properties: dict[str, Any]


def _compact(item: dict[str, Any]) -> Any:
    """Keep only the points and properties of a feature as soon as it is parsed, to save memory."""
    kind = item.get("type")
    if kind in ("Point", "MultiPoint") and "coordinates" in item:
        return _Feature([item["coordinates"]] if kind == "Point" else item["coordinates"], {})
    if kind == "Feature" and "geometry" in item:
        points = item["geometry"].points if isinstance(item["geometry"], _Feature) else []
        return _Feature(points, item["properties"] if isinstance(item.get("properties"), dict) else {})
    return item


def _position(point: Any) -> tuple[float, float] | None:
    """The point's x and y, or None if they are not finite numbers. Some exports put the numbers in quotes."""
    with suppress(TypeError, ValueError, OverflowError):
        x, y = map(float, point[:2] if isinstance(point, list) else ())
        if abs(x) + abs(y) < 1e15:
            return x, y
    return None


def rows(path: FilePath, text: str) -> Iterator[Sequence[Any]]:
    """A header, then a row for each point: its position and its feature's properties."""
    document = parse_json(path, text, _compact)
    del text
    features = document.get("features") if isinstance(document, dict) else [document]
    if not isinstance(features, list) or not all(isinstance(feature, _Feature) for feature in features):
        raise error_at(path, None, "this JSON is not GeoJSON: expected a FeatureCollection of points")
    crs = str(document.get("crs") or "CRS84") if isinstance(document, dict) else "CRS84"
    mercator = re.search(r"\b(3857|900913)\b", crs)  # Web Mercator, whose metres are not true to scale
    degrees = mercator or re.search(r"CRS:?84|EPSG:+4\d\d\d\b|EPSG:+7844\b", crs)
    if others := sum(not feature.points for feature in features):
        if others == len(features):
            raise error_at(path, None, "the GeoJSON holds no points")
        note(path, f"left out {others:,} feature(s) that are not points")
    names = dict.fromkeys(name for feature in features for name in feature.properties)
    kept = [name for name in names if re.sub(r"[\W_]", "", name.lower()) not in _POSITIONS][:_MOST_PROPERTIES]
    yield [*(("lon", "lat") if degrees else ("x (m)", "y (m)")), *kept]
    for number, (points, properties) in enumerate(features, 1):
        places = list(map(_position, points)) if isinstance(points, list) else [None]
        if None in places:
            raise error_at(path, None, f"the coordinates of feature {number} are not two finite numbers")
        values = [None if isinstance(v := properties.get(name), dict | _Feature) else v for name in kept]
        for x, y in filter(None, places):
            if mercator:
                x, y = math.degrees(x / EQUATOR_M), math.degrees(math.asin(math.tanh(y / EQUATOR_M)))
            yield [x, y, *values]
