"""Numbers and truth values as people type them in specs and flags."""

from contextlib import suppress
from typing import Any

_WORDS = {"true": True, "yes": True, "false": False, "no": False, "none": None}


def parse_value(text: str) -> Any:
    """A number, a truth value or None; anything else stays text. Both 50_000 and 5e4 are whole numbers."""
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        number = float(text)
        is_whole = "e" in text.lower() and number.is_integer() and abs(number) < 2**53
        return int(number) if is_whole else number
    return _WORDS.get(text.lower(), text)


def whole_number(text: str) -> int:
    """Like `int`, but it also takes 5e4."""
    if type(number := parse_value(text)) is not int:
        raise ValueError(f"{text!r} is no whole number")
    return number
