"""Numbers as people write them: with a decimal point or a decimal comma, and perhaps with grouped thousands."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

_MISSING = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "null", "none"})
_OTHER = {".": ",", ",": "."}
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": " ", "'": " "})
_NUMBER = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([ {other}]\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?")
    for mark, other in _OTHER.items()
}
_BETWEEN = r"(?:\s*+[,;|/]\s*+|\s++)"
_WITH_POINT, _WITH_COMMA = r"([+-]?\d++(?:\.\d*+)?(?:[eE][+-]?\d+)?)", r"([+-]?\d++(?:,\d++)?)"
_PAIRS = (
    re.compile(f"{_WITH_POINT}{_BETWEEN}{_WITH_POINT}"),
    re.compile(rf"(?=.*\.){_WITH_POINT}{_BETWEEN}{_WITH_POINT}{_BETWEEN}{_WITH_POINT}"),  # with an altitude
    re.compile(f"{_WITH_COMMA}{_BETWEEN}{_WITH_COMMA}"),
)


class BadCell(ValueError):
    """Raised with the index of a cell that cannot be read and the reason."""


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes a number of it."""
    cell = cell.translate(_TIDY).strip()
    return {
        mark: float(cell.replace(" ", "").replace(_OTHER[mark], "").replace(mark, "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(cell) and re.match(r"[+-]?[.,]?\d", cell)
    }


def pair(cell: str) -> tuple[float, float] | None:
    """The two numbers in a cell such as `52.5,13.4`, `(52.5 13.4)` or `52,5; 13,4`, if it is of that kind."""
    text = cell.translate(_TIDY).replace("°", "").strip(' ()[]{}<>"')
    for pattern in _PAIRS:
        if found := pattern.fullmatch(text):
            return float(found[1].replace(",", ".")), float(found[2].replace(",", "."))
    return None


def _evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    marked = (readings(cell) for cell in cells if "." in cell or "," in cell)
    return next((next(iter(values)) for values in marked if len(values) == 1), None)


class Numerals:
    """Reads the numbers of one file. "1,234" is settled by `decimal`, or else by the numbers around it."""

    def __init__(self, decimal: str | None, usual: str) -> None:
        self._given, self._mark, self._usual = decimal, decimal, usual

    def learn(self, cells: Sequence[str]) -> None:
        """Look for the file's decimal mark. If no cell holds the unusual mark, only the first few are searched."""
        if self._mark is None:
            self._mark = _evident_mark(cells if _OTHER[self._usual] in "".join(cells) else cells[:32])

    def parse(self, cells: Sequence[str]) -> np.ndarray:
        """The values, NaN for an empty cell."""
        self.learn(cells)
        mark, joined = self._mark or self._usual, "\0".join(cells)
        if _OTHER[mark] not in joined and "_" not in joined:
            plain = cells if mark == "." else joined.replace(",", ".").split("\0")
            filled = [cell or "nan" for cell in plain] if "" in plain else plain
            with suppress(ValueError):
                if len(values := np.fromiter(map(float, filled), float)) == len(cells):
                    return values
        known = self._given or _evident_mark(cells) or self._mark
        return np.array([self._one(index, cell, known) for index, cell in enumerate(cells)])

    def _one(self, index: int, cell: str, mark: str | None) -> float:
        if cell.strip().casefold() in _MISSING:
            return np.nan
        values = readings(cell)
        if not values:
            raise BadCell(index, "is not a number")
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        if mark is None and self._usual not in cell:
            both = f'{values[","]:.12g} with decimal="," and {values["."]:.12g} with decimal="."'
            raise BadCell(index, f"is {both}: set one")
        return values[mark or self._usual]


def as_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """The values of a column, for guessing its role; None unless each cell is a number of ordinary size."""
    try:
        values = Numerals(None, usual="," if "," in "".join(cells) else ".").parse(cells)
    except BadCell:
        return None
    return values if len(values) and (np.abs(values) < 1e20).all() else None
