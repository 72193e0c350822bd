"""The carriers of a site list: their names, and which rows are on which. The simulator has one for each tier."""

import math
import re
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from d2d_gym.io.numerals import readings

_MHZ = {"": 1, "hz": 1e-6, "khz": 1e-3, "mhz": 1, "ghz": 1e3}
_BETWEEN = re.compile(r"[;|/+]|,(?!\d)|(?<=\d\d\d),(?=\d{3,4}\b)")  # any other comma is part of a number
_NONE = {"", "-", "na", "nan", "null", "none"}


def _name(text: str) -> str:
    text = re.sub(r"[\s\[\]'\"]", "", text)
    number, unit = re.split(r"(?=(?:[kmg]|(?<![kmg]))hz$)|$", text, maxsplit=1)
    if values := readings(number):
        value = min(values.values()) if unit == "ghz" else next(iter(values.values()))
        return f"{value * _MHZ[unit]:.12g}"
    return text


@lru_cache(maxsize=4096)
def names(cell: str) -> tuple[str, ...]:
    """The carriers in a cell, in a normal form: `1842,50` gives "1842.5", and `LTE 800; 1.8 GHz` gives two."""
    parts = map(_name, _BETWEEN.split(cell.casefold().replace("n/a", "")))
    return tuple(dict.fromkeys(part for part in parts if part not in _NONE))


def as_option(name: str) -> str | float:
    """A carrier as a user would write it in the option."""
    if re.fullmatch(r"\d+(\.\d+)?", name):
        return float(name) if "." in name else int(name)
    return name.upper()


def matching(wanted: str, known: Collection[str]) -> list[str]:
    """The known carriers that `wanted` means. Failing itself, 1800 finds 1.8 (GHz), 1800000000 (Hz) and "lte1800"."""
    if wanted in known:
        return [wanted]
    if isinstance(number := as_option(wanted), str):
        return []
    scaled = [number * 1000.0**power for power in range(-3, 4)]
    found = ((name, re.search(r"\d+(\.\d+)?$", name)) for name in known)
    return [name for name, end in found if end and any(math.isclose(float(end[0]), v) for v in scaled)]


def counts(rows: np.ndarray, labels: Sequence[str]) -> dict[str, int]:
    """The number of rows on each carrier, the most frequent first. Ties keep the order of the file."""
    codes, first, sizes = np.unique(rows["carrier"], return_index=True, return_counts=True)
    found: dict[str, int] = {}
    for k in np.argsort(first):
        for name in names(labels[codes[k]]):
            found[name] = found.get(name, 0) + int(sizes[k])
    return dict(sorted(found.items(), key=lambda item: -item[1]))


def rows_on(wanted: Collection[str], rows: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    """(rows,) whether each is on one of these carriers."""
    codes = [k for k in np.unique(rows["carrier"]) if any(name in wanted for name in names(labels[k]))]
    return np.isin(rows["carrier"], codes)
