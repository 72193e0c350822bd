"""Checking the values of `--set key=value` against the type annotations of what they change."""

import types
import typing
from collections.abc import Mapping
from typing import Any

from d2d_gym.errors import InputError

_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", type(None): "none"}
_WORDS |= {list: "a list", tuple: "a list", dict: "a dict"}


def checked(values: Mapping[str, Any], hints: Mapping[str, Any]) -> dict[str, Any]:
    """The JSON `values` as the types that `hints` gives for their keys."""
    result = {}
    for key, value in values.items():
        if key not in hints:
            valid = ", ".join(hints) or "none but the budget's"
            raise InputError(f"unknown setting {key!r}: the algorithm's settings are {valid}")
        try:
            result[key] = _as_type(value, hints[key])
        except TypeError:
            kinds = [typing.get_origin(option) or option for option in _alternatives(hints[key])]
            wanted = " or ".join(dict.fromkeys(_WORDS[kind] for kind in kinds if kind in _WORDS))
            raise InputError(
                f"{key} must be {wanted or 'set in Python, in the algorithm itself'}, got {value!r}"
            ) from None
    return result


def _alternatives(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _as_type(value: Any, hint: Any) -> Any:
    """Raises `TypeError` if the value fits no alternative of the hint."""
    for option in _alternatives(hint):
        kind, inner = typing.get_origin(option) or option, typing.get_args(option)
        if kind in (list, tuple) and isinstance(value, list):
            uniform = len(inner) == 1 or ... in inner
            return kind(_as_type(item, inner[0] if uniform else Any) for item in value)
        if kind is Any or type(value) is kind or (kind is typing.Literal and value in inner):
            return value
        if kind is float and type(value) is int and int not in _alternatives(hint):
            return float(value)
    raise TypeError
