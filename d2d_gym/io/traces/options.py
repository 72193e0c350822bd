"""`ReadOptions`: the options that say how to read a trace file."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from d2d_gym.errors import InputError, suggest
from d2d_gym.fields import check_choice, check_number
from d2d_gym.io.coordinates import METRES, Origin
from d2d_gym.io.tables import Columns

SECONDS = {
    "s": Fraction(1),
    "ms": Fraction(1, 10**3),
    "us": Fraction(1, 10**6),
    "ns": Fraction(1, 10**9),
    "min": Fraction(60),
    "h": Fraction(3600),
    "d": Fraction(86_400),
}
_CHOICES = {
    "format": ("sumo", "ns2", "ns3", "bonnmotion", "one", "gpx", "plt", "csv"),
    "order": ("lon-lat", "lat-lon"),
    "node_per": ("file", "folder", "id"),
    "duplicates": ("first", "last", "mean"),
    "decimal": (".", ","),
    "time_unit": tuple(SECONDS),
    "length_unit": tuple(METRES),
}
_TEXTS = ("encoding", "time_format", "delimiter", "activity", "sheet")
_RANGES = {
    "fps": (1e-6, 1e9),
    "interval_s": (1e-6, 1e9),
    "radius_m": (1, 500_000),
    "max_gap_s": (0, 1e12),
    "utc_offset_h": (-23, 23),
}


def check_names(given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse an unknown option, and suggest the nearest known one."""
    for name in sorted(set(given) - set(known)):
        hint = "the option is fps" if "rate" in name else suggest(name, known)
        raise InputError(f"unknown trace option {name!r}: {hint}")


def check_flag(name: str, value: Any) -> None:
    """Refuse anything but True and False."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, got {value!r}")


def check_pair(name: str, value: Any, meaning: str, limit: float) -> tuple[float, float]:
    """The value as two floats of at most `limit` in size, or an `InputError` that gives its `meaning`."""
    if not isinstance(value, list | tuple | np.ndarray) or np.shape(np.array(value, object)) != (2,):
        raise InputError(f"{name} must be {meaning}, got {value!r}")
    return check_number(name, value[0], -limit, limit), check_number(name, value[1], -limit, limit)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `load_trace`. An option that is None is inferred from the file.

    Attributes:
        format: "csv", "sumo", "ns2", "ns3", "bonnmotion", "one", "gpx" or "plt", in place of detection.
        encoding: The text's encoding, in place of detection.
        geographic: Whether x and y are degrees.
        order: "lon-lat" or "lat-lon": which comes first in x and y, or in a WKT point. It implies degrees.
        origin: The (longitude, latitude) that becomes (0, 0) m.
        around: Keep only the samples near this (longitude, latitude), or (x, y) in a trace in metres.
        radius_m: How near; 50 km by default.
        duplicates: "first", "last" or "mean" of several positions of a node at one time.
        max_gap_s: A node is absent between samples that are further apart.
        hold: Whether nodes stand still before their first sample and after their last, or are absent.
        interval_s: The time between a node's positions, where the data gives no times.
        node_per: Among several files, whether a node is a "file", a "folder" or an "id" in any file.
        dimensions: 2 or 3 coordinates in a BonnMotion waypoint.
        activity: The activity file of SUMO's ns-2 export; "moves" to take it from the movements; "" for none.
        columns: Role to heading, or to a number from 1, or to "" for no such column.
        delimiter: The character between cells.
        decimal: "." or ",".
        fps: Frames per second, where times count frames.
        time_unit: "s", "ms", "us", "ns", "min", "h" or "d".
        time_format: A `strptime` pattern for dates.
        utc_offset_h: The zone of dates that state none.
        length_unit: "m", "km", "cm", "mm" or "ft".
        sheet: The name of a workbook's sheet.
    """

    format: str | None = None
    encoding: str | None = None
    geographic: bool | None = None
    origin: Origin | None = None
    duplicates: str | None = None
    max_gap_s: float | None = None
    hold: bool | None = None
    order: str | None = None
    around: tuple[float, float] | None = None
    radius_m: float | None = None
    interval_s: float | None = None
    node_per: str | None = None
    dimensions: int | None = None
    activity: str | None = None

    columns: Columns | None = None
    delimiter: str | None = None
    decimal: str | None = None
    fps: float | None = None
    time_unit: str | None = None
    time_format: str | None = None
    utc_offset_h: float | None = None
    length_unit: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)  # the class is frozen
        if isinstance(self.activity, str | os.PathLike) and self.activity not in ("", "moves"):
            store("activity", os.path.abspath(os.path.expanduser(self.activity)))
        for name, value in self.given().items():
            if name in _CHOICES:
                check_choice(name, value, _CHOICES[name])
            elif name in _RANGES:
                store(name, check_number(name, value, *_RANGES[name]))
            elif name in ("geographic", "hold"):
                check_flag(name, value)
            elif name in _TEXTS and not isinstance(value, str):
                raise InputError(f"{name} must be text, got {value!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"delimiter must be one character, such as ';', got {self.delimiter!r}")
        if self.origin is not None:
            store("origin", check_pair("origin", self.origin, "[longitude, latitude]", 360))
        if self.around is not None:
            store("around", check_pair("around", self.around, "[longitude, latitude]", 1e8))
        elif self.radius_m is not None:
            raise InputError("radius_m needs around, the [longitude, latitude] that it is measured from")
        if self.dimensions is not None:
            store("dimensions", check_number("dimensions", self.dimensions, 2, 3, whole=True))
        if self.columns is not None:
            if not isinstance(self.columns, Mapping) or {*map(type, self.columns.values())} - {str, int}:
                raise InputError(f'columns must be like {{"x": "NAME", "y": 4}}, got {self.columns!r}')
            store("columns", {"time" if role == "t" else role: name for role, name in self.columns.items()})

    def given(self) -> dict[str, Any]:
        """The options that are set."""
        return {name: value for name in READ_OPTIONS if (value := getattr(self, name)) is not None}


READ_OPTIONS = tuple(field.name for field in dataclasses.fields(ReadOptions))
CSV_OPTIONS = READ_OPTIONS[READ_OPTIONS.index("columns") :]
