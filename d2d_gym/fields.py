"""Dataclass fields that carry their own documentation and allowed values."""

import dataclasses
import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from d2d_gym.errors import InputError, suggest

_LARGEST = 1e300


def setting(
    default: Any = dataclasses.MISSING,
    doc: str = "",
    *,
    section: str = "",
    source: str = "assumed",
    low: float = -math.inf,
    high: float = math.inf,
    choices: tuple[str, ...] = (),
) -> Any:
    """A field for `check_fields`. `source` says where the default is from: paper, assumed or fitted."""
    facts = {"doc": doc, "section": section, "source": source, "low": low, "high": high, "choices": choices}
    return dataclasses.field(default=default, metadata=facts)


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, whole: bool = False
) -> Any:
    """Return `value` as a plain int or float, or say what is wrong with it."""
    if isinstance(value, bool) or not isinstance(value, Integral if whole else Real):
        raise InputError(f"{name} must be a {'whole ' if whole else ''}number, got {value!r}")
    number: Any = value
    if isinstance(value, Integral) and abs(number) > _LARGEST:  # it would neither print nor fit a float
        raise InputError(f"{name} must be at most {_LARGEST:.0e} in size, got a number far beyond that")
    if not isinstance(value, Integral) and not math.isfinite(number):
        raise InputError(f"{name} must be finite, got {value}")
    if number < low:
        raise InputError(f"{name} must be at least {low:,}, got {value}")
    if number > high:
        raise InputError(f"{name} must be at most {high:,}, got {value}")
    return int(number) if whole else float(number)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not among the choices, and name the nearest."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}: {suggest(value, choices)}")


def check_fields(instance: Any, prefix: str = "") -> None:
    """Validate the int, float, bool and str fields of a frozen dataclass, and store them as plain values."""
    for field in dataclasses.fields(instance):
        name, value, facts = prefix + field.name, getattr(instance, field.name), field.metadata
        if field.type in (int, float) or (field.type in (int | None, float | None) and value is not None):
            whole = field.type in (int, int | None)
            value = check_number(name, value, facts["low"], facts["high"], whole=whole)
        elif field.type is bool:
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be true or false, got {value!r}")
            value = bool(value)
        elif field.type is str and facts.get("choices"):
            check_choice(name, value, facts["choices"])
        elif field.type is str and not isinstance(value, str):
            raise InputError(f"{name} must be text in quotes, got {value}")
        object.__setattr__(instance, field.name, value)
