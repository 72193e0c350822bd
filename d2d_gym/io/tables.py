"""Delimited text as people save it: any usual delimiter, a title above the header, blank rows, loose names."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, chain, compress, islice
from operator import length_hint
from typing import Any, TextIO

import numpy as np

from d2d_gym.errors import InputError, suggest
from d2d_gym.io.advice import setting
from d2d_gym.io.headers import cells_of, layouts, lone_column, name_and_unit, row_reader, squeeze
from d2d_gym.io.numerals import BadCell, Numerals
from d2d_gym.io.rowtext import RowText
from d2d_gym.io.textfile import FilePath, error_at

DELIMITERS = (",", ";", "\t", "|", " ")
Columns = Mapping[str, str | int]  # role -> a header name, a column number from 1, or "" for none
_Layout = tuple[tuple[float, int], int, int, str, list[str]]  # as `layouts` gives them

_HEAD_LINES = 200  # the header is looked for in these
_CHUNK_ROWS = 512  # few enough to stay in the CPU cache
_LONGEST_LINE = 2**20
_VALUE = re.compile(r"[-+]?\d[\d.,:/ -]*|[{\[].*\d.*")  # a number, a date, a list or a dict
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A)")


@dataclass
class Chunk:
    """Some rows of a table."""

    lines: list[int]
    cells: dict[str, Sequence[str]]  # by role


class Table:
    """Finds a file's header and gives its columns by role, such as "x" or "time".

    `names` holds the usual headings of each role, and the user's option `columns` overrides them.
    """

    def __init__(
        self,
        path: FilePath,
        text: TextIO,
        names: Mapping[str, str],
        columns: Columns | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        preamble: int = 0,
    ) -> None:
        self.path, self._chosen = path, dict(columns or {})
        self._text = iter(partial(text.readline, _LONGEST_LINE), "")
        self._roles = {name: role for role, listed in names.items() for name in listed.split()}
        for role in self._chosen.keys() - names.keys():
            raise error_at(path, None, f"unknown key {role!r} in columns: {suggest(role, names)}")
        self._head = list(islice(self._text, _HEAD_LINES))
        self._head[:preamble] = ["\n"] * preamble  # lines that the format puts above the table
        chosen = {squeeze(name) for name in self._chosen.values() if isinstance(name, str)} - {""}
        marks = "\t" if isinstance(text, RowText) else delimiter or DELIMITERS
        found = [layout for mark in marks for layout in layouts(self._head, mark, self._roles, chosen)]
        if lone := lone_column(self._head):
            found = [((1, 0), lone[0], lone[0], "\t", [lone[1]])]
        if not found:
            empty = not "".join(self._head).strip()
            raise error_at(path, None, "the file is empty" if empty else "the file holds no table")
        _, self.header_line, self._skip, self.delimiter, header = self._likeliest(found, chosen)
        self.rename(header)
        body = [line for line in self._head[self._skip :] if line.strip()]
        self._comments = not all(line.startswith("#") for line in body)  # if all do, they are ids such as #1
        self.numerals = Numerals(decimal, usual="," if self.delimiter == ";" else ".")

    def _likeliest(self, found: list[_Layout], chosen: set[str]) -> _Layout:
        """The layout of most merit. If that begins at a row of values, a line of words above it is preferred."""
        best = max(found, key=lambda layout: layout[0])
        _, line, _, delimiter, header = best
        known = sum(name_and_unit(cell)[0] in self._roles or squeeze(cell) in chosen for cell in header)
        if known > 1 or (any(header) and not any(map(_VALUE.fullmatch, header))):
            return best
        for layout in sorted(found, key=lambda layout: -layout[1]):
            _, above, _, mark, cells = layout
            words = any(cells) and not cells[0].startswith("#") and not any(map(_VALUE.fullmatch, cells))
            if above < line and words and mark != " ":
                widths = [len(cells_of(row, mark)) for row in self._head[above:line]]
                fewest = 2 if mark == delimiter else len(cells)
                if all(fewest <= width <= len(cells) for width in widths):
                    return layout
        return best

    @property
    def headings(self) -> str:
        """The header, short enough for a message."""
        return str([name[:40] for name in self.header[:20]] + ["..."] * (len(self.header) > 20))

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
        fits = self.fits(role)
        if len(fits) > 1 and not (role != "id" and self._alike(fits)):
            options = " and ".join(repr(self.header[k]) for k in fits)
            choices = "; or ".join(self.proposal({role: k}) for k in fits)
            raise self.error(f"{options} could each be {role}: {choices}")
        return fits[0] if fits else None

    def fits(self, role: str) -> list[int]:
        """The columns with a usual heading of this role that the `columns` option leaves free."""
        usual = (k for k, name in enumerate(self.names) if self._roles.get(name) == role)
        return [k for k in usual if not self.is_chosen(k)]

    def _alike(self, columns: list[int]) -> bool:
        """Whether these columns repeat each other, as `lat` and `latitude` may."""
        sample = self.sample()
        return len({sample[k] for k in columns}) == 1 and any(sample[columns[0]])

    def sample(self, rows: int = _HEAD_LINES) -> list[tuple[str, ...]]:
        """The cells of each column in about the first `rows` rows. Call it before `chunks`."""
        self._head += islice(self._text, max(0, self._skip + rows - len(self._head)))
        lines = (line for line in self._head[self._skip :] if not (self._comments and line.startswith("#")))
        found = (cells_of(line, self.delimiter) for line in islice(lines, rows))
        fewest = min(2, len(self.header))
        padded = [row + [""] * (len(self.header) - len(row)) for row in found if len(row) >= fewest]
        return list(zip(*padded, strict=False))[: len(self.header)] or [()] * len(self.header)

    def rename(self, header: list[str]) -> None:
        """Set the headings, as for a file without a header whose format is known."""
        self.header = header
        self.names = [name_and_unit(heading)[0] for heading in header]  # without units and punctuation

    def choose(self, columns: Columns) -> None:
        """Add to the `columns` option."""
        self._chosen.update(columns)

    def proposal(self, roles: Mapping[str, int | None], **options: Any) -> str:
        """The advice to add these roles, by index or None for "no such column", to the `columns` option."""
        unique = {name for name in self.header if 0 < len(name) <= 40 and self.header.count(name) == 1}
        named = {k: name for k, name in enumerate(self.header) if name in unique}
        added = {role: "" if k is None else named.get(k, k + 1) for role, k in roles.items()}
        return setting(columns=self._chosen | added, **options)

    def _named(self, name: str) -> int:
        for simplify in (str, squeeze, lambda heading: name_and_unit(heading)[0]):
            fits = [k for k, heading in enumerate(self.header) if simplify(heading) == simplify(name)]
            if len(fits) == 1:
                return fits[0]
        raise self.error(f"columns names {name!r}, which is not one of {self.headings}, or not the only one")

    def chose(self, role: str) -> bool:
        """Whether the `columns` option has an entry for this role."""
        return role in self._chosen

    def is_chosen(self, column: int) -> bool:
        """Whether the `columns` option gives this column a role."""
        return column in map(self.find, self._chosen)

    def unit(self, column: int) -> str:
        """The unit that a column's heading states, or ""."""
        return name_and_unit(self.header[column])[1]

    def chunks(self, needed: Mapping[str, int], optional: Mapping[str, int] | None = None) -> Iterator[Chunk]:
        """The cells of these columns, without blank rows, comments and repeats of the header."""
        wanted = {**needed, **(optional or {})}
        if len(set(wanted.values())) < len(wanted):
            raise self.error("columns gives one column two roles")
        last, width = max(needed.values()), len(self.header)
        suspect = {"", "-", self.header[last].strip()}  # in column `last`, signs that a row may not be data
        for lines, rows in self._batches():
            columns = list(zip(*rows, strict=False))
            regular = set(map(len, rows)) == {width} and suspect.isdisjoint(map(str.strip, columns[last]))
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
        reader = row_reader(chain(self._head[self._skip :], self._text, ending), self.delimiter)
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
            if rows[-1] and not length_hint(ending):  # an open quote swallowed the blank lines of `ending`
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
        problem = f"{self.delimiter.join(row)[:60]!r} has {len(row)} cell(s), not {len(self.header)}"
        if len(row) > len(self.header) and self.delimiter == ",":
            return f"{problem}: decimal commas need quotes, or semicolons between the cells"
        return f"{problem}: mend the row or put # before it, or set delimiter if it is not {self.delimiter!r}"

    def cell_error(self, chunk: Chunk, role: str, index: int, problem: str) -> InputError:
        """An error about one cell of a chunk."""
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
