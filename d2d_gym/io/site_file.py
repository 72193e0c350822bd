"""Base stations from a CSV file."""

from typing import Any

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError, suggest
from d2d_gym.io.coordinates import METRES, POSITION_NAMES, Origin, position_columns, project, scale_of, scaled
from d2d_gym.io.tables import Chunk, Table
from d2d_gym.io.textfile import FilePath, error_at, open_text
from d2d_gym.io.traces.options import ReadOptions
from d2d_gym.scenario.parts import Site

SITE_OPTIONS = ("encoding", "delimiter", "decimal", "columns", "length_unit", "origin")

_NAMES = POSITION_NAMES | {"kind": "kind type tier celltype sitetype", "serves": "serves serving"}
_KINDS = {"": "macro", "macro": "macro"} | dict.fromkeys(("small", "micro", "pico", "femto"), "small")
_SERVES = dict.fromkeys(("", "true", "yes", "y", "1"), True) | dict.fromkeys(("false", "no", "n", "0"), False)


def _word(table: Table, chunk: Chunk, role: str, row: int, meanings: dict[str, Any]) -> Any:
    word = chunk.cells[role][row].strip().casefold() if role in chunk.cells else ""
    if (short := word.removesuffix("cell").rstrip(" -_")) not in meanings:
        raise table.cell_error(chunk, role, row, f"is unknown: {suggest(word, filter(None, meanings))}")
    return meanings[short]


def load_sites(path: FilePath, **options: Any) -> tuple[tuple[Site, ...], Origin | None]:
    """The sites in a table of x and y or lon and lat, and perhaps kind and serves; and the origin of degrees."""
    given = ReadOptions(**options)
    positions, lines, traits = [], [], []
    with open_text(path, given.encoding) as text:
        table = Table(path, text, _NAMES, given.columns, given.delimiter, given.decimal)
        if not (axes := position_columns(table)):
            raise table.error(
                f"found no columns x and y, or lon and lat, in {table.header}: rename them, or set "
                "sites = { path = ..., columns = { x = NAME, y = NAME } }"
            )
        optional = {role: column for role in ("kind", "serves") if (column := table.find(role)) is not None}
        for chunk in table.chunks(axes, optional):
            lines += chunk.lines
            if len(lines) > limits.MAX_SITES:
                raise error_at(
                    path, None, f"the file holds more than the limit of {limits.MAX_SITES:,} sites"
                )
            positions.append(table.numbers(chunk, *axes))
            for row in range(len(chunk.lines)):
                traits.append(
                    (_word(table, chunk, "kind", row, _KINDS), _word(table, chunk, "serves", row, _SERVES))
                )
    if not lines:
        raise error_at(path, None, "the file holds no sites")
    points, origin = np.concatenate(positions), None
    for row in np.flatnonzero(np.isnan(points).any(axis=1))[:1]:
        raise error_at(path, lines[row], "the site has no position")
    if "lon" in axes:
        points, origin = project(points, given.origin, path, np.array(lines))
    else:
        for k, column in enumerate(axes.values()):
            points[:, k] = scaled(
                points[:, k], scale_of(table, column, METRES, "length_unit", given.length_unit)
            )
    sites = []
    for line, (x_m, y_m), (kind, serves) in zip(lines, points, traits, strict=True):
        try:
            sites.append(Site(x_m, y_m, kind, serves))
        except InputError as error:
            raise error_at(path, line, error) from None
    return tuple(sites), origin
