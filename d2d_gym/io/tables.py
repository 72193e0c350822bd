"""Delimited text as people save it: any usual delimiter, a title above the header, blank rows, loose names."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, chain, compress, islice, zip_longest
from operator import length_hint
from typing import Any, TextIO

import numpy as np

from d2d_gym.errors import InputError, suggest
from d2d_gym.io.numerals import BadCell, Numerals, readings
from d2d_gym.io.textfile import FilePath, error_at

DELIMITERS = (",", ";", "\t", "|", " ")
Columns = Mapping[str, str | int]  # role -> a header name, a column number from 1, or "" for none

_HEAD_LINES = 200  # the header is looked for in these
_CHUNK_ROWS = 512  # few enough to stay in the CPU cache
_LONGEST_LINE = 2**20
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A)")
_BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[](?:in )?(.*)[)\]]")
_TRAILING_UNIT = re.compile(r"(.+?)[\s_/]+(?:in[ _])?([mµμun]?s|secs?|seconds|min|h|[kcm]?m|ft|px|deg|utc)")


def _squeeze(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def _name_and_unit(heading: str) -> tuple[str, str]:
    """Both `Time (ms)` and `time_ms` give ("time", "ms")."""
    heading = heading.casefold().strip()
    found = _BRACKETED_UNIT.fullmatch(heading) or _TRAILING_UNIT.fullmatch(heading)
    return (_squeeze(found[1]), found[2].strip()) if found else (_squeeze(heading), "")


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (re.sub(r"\s+(?=[(\[])", "", line).replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    """One line's cells, without empty ones at its end."""
    cells = [cell.strip() for cell in next(_reader([line[:20_000]], delimiter))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _holds_data(cells: Sequence[str]) -> bool:
    return sum(bool(readings(cell)) for cell in cells[:30]) >= 2


def _holds_units(cells: Sequence[str]) -> bool:
    units = any(_name_and_unit(f"x {cell}")[1] for cell in cells)
    return units and not re.search(r"\d", "".join(cells))


def _with_unit(heading: str, unit: str) -> str:
    unit = unit.strip("()[]-")
    return f"{heading} ({unit})" if unit and not _name_and_unit(heading)[1] else heading


@dataclass
class Chunk:
    """Some rows of a table."""

    lines: list[int]
    cells: dict[str, Sequence[str]]  # by role


class Table:
    """Finds a file's header and gives its columns by role. `names` holds the usual headings of each role."""

    def __init__(
        self,
        path: FilePath,
        text: TextIO,
        names: Mapping[str, str],
        columns: Columns | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.path, self._chosen = path, dict(columns or {})
        self._text = iter(partial(text.readline, _LONGEST_LINE), "")
        self._roles = {name: role for role, listed in names.items() for name in listed.split()}
        for role in self._chosen.keys() - names.keys():
            raise error_at(path, None, f"unknown key {role!r} in columns: {suggest(role, names)}")
        self._head = list(islice(self._text, _HEAD_LINES))
        found = [layout for mark in delimiter or DELIMITERS for layout in self._layouts(mark)]
        if not found:
            empty = not "".join(self._head).strip()
            raise error_at(path, None, "the file is empty" if empty else "the file holds no table")
        _, self.header_line, self._skip, self._delimiter, self.header = max(found, key=lambda row: row[0])
        body = [line for line in self._head[self._skip :] if line.strip()]
        self._comments = not all(line.startswith("#") for line in body)  # or else they are ids, such as #1
        self.numerals = Numerals(decimal, usual="," if self._delimiter == ";" else ".")

    def _layouts(self, delimiter: str) -> Iterator[tuple[tuple[float, int], int, int, str, list[str]]]:
        """Each line that may be the header: its merit, its number, the lines above the data, and its cells."""
        chosen = {_squeeze(name) for name in self._chosen.values() if isinstance(name, str)} - {""}
        rows = [(number, _cells(line, delimiter)) for number, line in enumerate(self._head, 1)]
        rows = [(number, cells) for number, cells in rows if len(cells) > 1]
        started = False
        for k, (number, cells) in enumerate(rows):
            if _holds_data(cells):
                if not started:  # no header
                    yield (1, -number), number, number - 1, delimiter, [""] * len(cells)
                started = True
                continue
            if cells[0] == "#" and delimiter == " ":
                cells = cells[1:]
            known = sum(_name_and_unit(cell)[0] in self._roles or _squeeze(cell) in chosen for cell in cells)
            skip, below = rows[k + 1] if k + 1 < len(rows) else (number, [])
            if known and _holds_units(below):
                cells = [_with_unit(*pair) for pair in zip_longest(cells, below, fillvalue="")]
                below = rows[k + 2][1] if k + 2 < len(rows) else []
            else:
                skip = number
            fits = _holds_data(below) and len(below) <= len(cells)
            yield (
                (known + 1.25 * fits + 0.25 * (len(below) == len(cells)), -number),
                number,
                skip,
                delimiter,
                cells,
            )

    def error(self, problem: str) -> InputError:
        """An error about the header."""
        return error_at(self.path, self.header_line, problem)

    def find(self, role: str) -> int | None:
        """The index of the column with this role, if there is one."""
        choice = self._chosen.get(role)
        if isinstance(choice, int):
            if not 1 <= choice <= len(self.header):
                raise self.error(f"columns puts {role} in column {choice}; they are 1 to {len(self.header)}")
            return choice - 1
        if choice is not None:
            return self._named(choice) if choice else None
        taken = {self.find(other) for other in self._chosen}
        roles = [self._roles.get(_name_and_unit(heading)[0]) for heading in self.header]
        fits = [k for k, found in enumerate(roles) if found == role and k not in taken]
        if len(fits) > 1:
            options = " and ".join(repr(self.header[k]) for k in fits)
            raise self.error(f'{options} could each be {role}: set columns={{"{role}": NAME or NUMBER}}')
        return fits[0] if fits else None

    def _named(self, name: str) -> int:
        for simplify in (str, _squeeze, lambda heading: _name_and_unit(heading)[0]):
            fits = [k for k, heading in enumerate(self.header) if simplify(heading) == simplify(name)]
            if len(fits) == 1:
                return fits[0]
        raise self.error(f"columns names {name!r}, which is not one of {self.header}, or not the only one")

    def chose(self, role: str) -> bool:
        """Whether the `columns` option speaks of this role."""
        return role in self._chosen

    def unit(self, column: int) -> str:
        """The unit that a column's heading states, or ""."""
        return _name_and_unit(self.header[column])[1]

    def chunks(self, needed: Mapping[str, int], optional: Mapping[str, int] | None = None) -> Iterator[Chunk]:
        """The cells of these columns, without blank rows, comments and repeats of the header."""
        wanted = {**needed, **(optional or {})}
        if len(set(wanted.values())) < len(wanted):
            raise self.error("columns gives one column two roles")
        last, width = max(needed.values()), len(self.header)
        telling = {"", "-", self.header[last].strip()}  # in column `last`, of a row that may hold no data
        for lines, rows in self._batches():
            columns = list(zip(*rows, strict=False))
            regular = set(map(len, rows)) == {width} and telling.isdisjoint(map(str.strip, columns[last]))
            if not regular or "#" in "".join(columns[0]):
                kept = [self._is_data(line, row, last) for line, row in zip(lines, rows, strict=True)]
                if not (lines := list(compress(lines, kept))):
                    continue
                columns = list(zip(*(row + [""] * width for row in compress(rows, kept)), strict=False))
            if columns[0][-1].strip(" :").casefold() in ("total", "totals", "sum"):
                raise error_at(self.path, lines[-1], "this is a row of totals: remove it or put # before it")
            yield Chunk(lines, {role: columns[column] for role, column in wanted.items()})

    def _batches(self) -> Iterator[tuple[list[int], list[list[str]]]]:
        """The rows below the header, some at a time, and the line on which each begins."""
        ending = iter(["\n", "\n"])
        reader = _reader(chain(self._head[self._skip :], self._text, ending), self._delimiter)
        while True:
            read, broken = reader.line_num, False
            rows: list[list[str]] = []
            try:
                rows.extend(islice(reader, _CHUNK_ROWS))
            except csv.Error:
                broken = True
            plain = reader.line_num - read == len(rows)
            heights = [1] * len(rows) if plain else [1 + "".join(row).count("\n") for row in rows]
            *lines, following = accumulate(heights, initial=self._skip + read + 1)
            if broken:
                raise error_at(self.path, following, "a quote is never closed, or a cell is far too long")
            if not rows:
                return
            if rows[-1] and not length_hint(ending):  # the blank lines of the ending fell into a quote
                raise error_at(self.path, lines[-1], "a quote is never closed")
            yield lines, rows

    def _is_data(self, line: int, row: list[str], last: int) -> bool:
        """False for a blank row, a comment or the header again. Any other row must reach column `last`."""
        if not "".join(row).strip("-\x1a \t\u00a0"):
            return False
        if row[0].startswith("#") and self._comments and not _SPREADSHEET_ERROR.match(row[0]):
            return False
        if len(row) <= last or "".join(row[len(self.header) :]).strip():
            raise error_at(self.path, line, self._misfit(row))
        return not self.header[last] or row[last].strip() != self.header[last]

    def _misfit(self, row: list[str]) -> str:
        problem = f"{self._delimiter.join(row)[:60]!r} has {len(row)} cell(s), not {len(self.header)}"
        if len(row) > len(self.header) and self._delimiter == ",":
            return f"{problem}: decimal commas need quotes, or semicolons between the cells"
        return (
            f"{problem}: mend the row or put # before it, or set delimiter if it is not {self._delimiter!r}"
        )

    def cell_error(self, chunk: Chunk, role: str, index: int, problem: str) -> InputError:
        return error_at(self.path, chunk.lines[index], f"{role} {chunk.cells[role][index][:60]!r} {problem}")

    def numbers(self, chunk: Chunk, *roles: str) -> np.ndarray:
        """(rows, roles): finite values, and NaN for an empty cell."""
        for role in roles:
            self.numerals.learn(chunk.cells[role])
        values = np.empty((len(chunk.lines), len(roles)))
        for k, role in enumerate(roles):
            try:
                values[:, k] = self.numerals.parse(chunk.cells[role])
            except BadCell as error:
                raise self.cell_error(chunk, role, *error.args) from None
            for index in np.flatnonzero(np.isinf(values[:, k]))[:1]:
                raise self.cell_error(chunk, role, index, "is not finite")
        return values
