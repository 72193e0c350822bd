"""`ReadOptions`: what settles the things that a trace file leaves open."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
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
    "format": ("sumo", "ns2", "bonnmotion", "csv"),
    "duplicates": ("first", "last", "mean"),
    "decimal": (".", ","),
    "time_unit": tuple(SECONDS),
    "length_unit": tuple(METRES),
}
_RANGES = {"fps": (1e-6, 1e9), "max_gap_s": (0, 1e12), "utc_offset_h": (-23, 23)}


def check_names(given: Iterable[str], known: Iterable[str]) -> None:
    for name in sorted(set(given) - set(known)):
        hint = "the option is fps" if "rate" in name else suggest(name, known)
        raise InputError(f"unknown trace option {name!r}: {hint}")


def check_pair(name: str, value: Any, meaning: str, limit: float) -> tuple[float, float]:
    if not isinstance(value, list | tuple | np.ndarray) or np.shape(np.array(value, object)) != (2,):
        raise InputError(f"{name} must be {meaning}, got {value!r}")
    return check_number(name, value[0], -limit, limit), check_number(name, value[1], -limit, limit)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """None leaves a matter to the file. See docs/traces.md."""

    format: str | None = None
    encoding: str | None = None
    geographic: bool | None = None
    origin: Origin | None = None
    duplicates: str | None = None
    max_gap_s: float | None = None
    hold: bool | None = None

    columns: Columns | None = None
    delimiter: str | None = None
    decimal: str | None = None
    fps: float | None = None
    time_unit: str | None = None
    time_format: str | None = None
    utc_offset_h: float | None = None
    length_unit: str | None = None

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            if name in _CHOICES:
                check_choice(name, value, _CHOICES[name])
            elif name in _RANGES:
                object.__setattr__(self, name, check_number(name, value, *_RANGES[name]))
            elif name in ("geographic", "hold") and not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, got {value!r}")
            elif name in ("encoding", "time_format", "delimiter") and not isinstance(value, str):
                raise InputError(f"{name} must be text, got {value!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"delimiter must be one character, such as ';', got {self.delimiter!r}")
        if self.origin is not None:
            object.__setattr__(
                self, "origin", check_pair("origin", self.origin, "[longitude, latitude]", 360)
            )
        if self.columns is not None:
            if not isinstance(self.columns, Mapping) or {*map(type, self.columns.values())} - {str, int}:
                raise InputError(f'columns must be like {{"x": "NAME", "y": 4}}, got {self.columns!r}')
            roles = {"time" if role == "t" else role: column for role, column in self.columns.items()}
            object.__setattr__(self, "columns", roles)

    def given(self) -> dict[str, Any]:
        """The options that are set."""
        return {name: value for name in READ_OPTIONS if (value := getattr(self, name)) is not None}


READ_OPTIONS = tuple(field.name for field in dataclasses.fields(ReadOptions))
CSV_OPTIONS = READ_OPTIONS[READ_OPTIONS.index("columns") :]
