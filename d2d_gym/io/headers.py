"""Finding the delimiter and the header in the first lines of a table."""

import csv
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

from d2d_gym.io.numerals import pair, readings

_LONGEST_HEADING = 200  # the patterns below are slow on long text
POINT = re.compile(r"\s*(?:SRID=\d+;)?POINT ?Z?M? ?\(\s*([^\s()]++)\s+([^\s()]++)[^()]*+\)\s*", re.IGNORECASE)
_PLAIN = re.compile(r"[\w \t,;|.:+-]*\n?")  # a line without quotes and brackets
_DECIMAL = re.compile(r"-?\d+(\.\d*)?")
_BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[](?:in )?(.*)[)\]]")
_TRAILING_UNIT = re.compile(r"(.+?)[\s_/]+(?:in[ _])?([mµμun]?s|secs?|seconds|min|h|[kcm]?m|ft|px|deg|utc)")


def squeeze(name: str) -> str:
    """The name in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def name_and_unit(heading: str) -> tuple[str, str]:
    """Both `Time (ms)` and `time_ms` give ("time", "ms")."""
    heading = heading.casefold().strip()[:_LONGEST_HEADING]
    found = _BRACKETED_UNIT.fullmatch(heading) or _TRAILING_UNIT.fullmatch(heading)
    return (squeeze(found[1]), found[2].strip()) if found else (squeeze(heading), "")


def row_reader(lines: Iterable[str], delimiter: str) -> Any:
    """A `csv.reader`. With spaces as the delimiter, a unit in brackets stays with its heading."""
    if delimiter == " ":
        lines = (re.sub(r"(?<!\s)\s++(?=[(\[])", "", line).replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def cells_of(line: str, delimiter: str) -> list[str]:
    """One line's cells, without empty ones at its end."""
    line = line[:20_000]
    if not _PLAIN.fullmatch(line):
        cells = [cell.strip() for cell in next(row_reader([line], delimiter))]
    else:  # splitting gives the same cells here, and is much faster
        cells = line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_pair(cell: str) -> bool:
    """Whether a cell holds two numbers, and cannot be one number with a decimal comma."""
    return pair(cell) is not None and not readings(cell)


def lone_column(head: Sequence[str]) -> tuple[int, str] | None:
    """The header's line number and heading, if the table is one column of pairs in quotes or brackets."""
    lines = [(number, line.strip()) for number, line in enumerate(head, 1) if line.strip()]
    if (
        len(lines) < 2
        or pair(lines[0][1])
        or not all(line[0] in '"([' and pair(line) for _, line in lines[1:])
    ):
        return None
    return lines[0][0], lines[0][1].strip('"')


def _holds_data(cells: Sequence[str]) -> bool:
    numbers = 0
    for cell in cells[:30]:
        numbers += bool(_DECIMAL.fullmatch(cell) or readings(cell))
        if numbers == 2:
            return True
    return any(POINT.fullmatch(cell) or is_pair(cell) for cell in cells[:30])


def _holds_units(cells: Sequence[str]) -> bool:
    units = any(name_and_unit(f"x {cell}")[1] for cell in cells)
    return units and not re.search(r"\d", "".join(cells))


def _with_unit(heading: str, unit: str) -> str:
    unit = unit.strip("()[]-")
    return f"{heading} ({unit})" if unit and not name_and_unit(heading)[1] else heading


def layouts(
    head: Sequence[str], delimiter: str, usual: Container[str], chosen: Container[str]
) -> Iterator[tuple[tuple[float, int], int, int, str, list[str]]]:
    """The candidates for the header, as (merit, line number, lines above the data, delimiter, headings).

    A line's merit grows with its headings that are `usual` or `chosen` by the user, and if data follows that fits it.
    """
    lines = ((number, line) for number, line in enumerate(head, 1) if delimiter in line or delimiter == " ")
    rows = [(number, cells) for number, line in lines if len(cells := cells_of(line, delimiter)) > 1]
    in_data = False
    for k, (number, cells) in enumerate(rows):
        if _holds_data(cells):
            if not in_data:  # the first row of data may begin a table that has no header
                yield (1, -number), number, number - 1, delimiter, [""] * len(cells)
            in_data = True
            continue
        if cells[0] == "#" and delimiter == " ":
            cells = cells[1:]
        known = sum(name_and_unit(cell)[0] in usual or squeeze(cell) in chosen for cell in cells)
        skip, below = rows[k + 1] if k + 1 < len(rows) else (number, [])
        if known and _holds_units(below):
            cells = [_with_unit(*both) for both in zip_longest(cells, below, fillvalue="")]
            below = rows[k + 2][1] if k + 2 < len(rows) else []
        else:
            skip = number
        fits = _holds_data(below) and len(below) <= len(cells)
        merit = known + 1.25 * fits + 0.25 * (len(below) == len(cells))
        if any(map(is_pair, below[:30])) and re.search(r"[;\t|]", "".join(cells)):
            merit -= 0.1  # `id;lat,lon` also splits at its comma, into cells that look like pairs
        yield (merit, -number), number, skip, delimiter, cells
