"""CSV and other delimited traces: a row for each node and time."""

import re
from collections.abc import Callable
from fractions import Fraction
from typing import TextIO

import numpy as np

from d2d_gym.io.advice import setting, warn
from d2d_gym.io.coordinates import (
    METRES,
    POSITION_NAMES,
    pair_order,
    position_unit,
    positions,
    scale_of,
    scaled,
)
from d2d_gym.io.numerals import readings
from d2d_gym.io.tables import Chunk, Columns, Table
from d2d_gym.io.textfile import data_lines
from d2d_gym.io.traces import sumo
from d2d_gym.io.traces.columns import NAMES, Cells, counter_question, find_columns, id_advice, row_keys
from d2d_gym.io.traces.options import SECONDS
from d2d_gym.io.traces.samples import TIME, Samples
from d2d_gym.io.traces.times import Calendar, clock_seconds, is_clock

_SPREADSHEET_DAYS = (32_874, 73_051)  # 1990 to 2100
_LATEST_S = 1e11  # Unix time passes this in the year 5138; in milliseconds it did in 1973


def _too_large(cell: str, value: float) -> str:
    """The proposed option under which a number that is too large for seconds is a plausible date."""
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d([0-5]\d){1,2}", cell):
        return setting(time_format="%Y%m%d%H%M%S"[: len(cell) - 2])
    return setting(time_unit="ms" if value < 1e14 else "us" if value < 1e17 else "ns")


class _Times:
    """Reads the time column. Its first cell tells whether it holds numbers, a clock or dates."""

    def __init__(self, table: Table, columns: dict[str, int], samples: Samples, first: Chunk) -> None:
        options = samples.options
        self.table, self.options, self.first = table, options, first
        self.role = "frame" if "frame" in columns else "time"
        self.parse: Callable[[str], float] | None = None
        self.scale, self.dated, self.joins_date = Fraction(1), False, False
        self.column = columns[self.role]
        if self.role == "frame":
            return
        cell = next((cell for cell in first.cells["time"] if cell.strip()), "0")
        if readings(cell) and not options.time_format:
            self.scale = scale_of(table, columns["time"], SECONDS, "time_unit", options.time_unit)
        elif is_clock(cell) and "date" not in columns and not options.time_format:
            self.parse = clock_seconds
        else:
            self.parse = Calendar(options.time_format, options.utc_offset_h, samples.zoned).microseconds
            self.dated, self.joins_date = True, "date" in columns and ":" in cell[:3]

    def of(self, chunk: Chunk) -> np.ndarray:
        if self.parse:
            return self._parsed(chunk, self.parse)
        values = scaled(self.table.numbers(chunk, self.role)[:, 0], self.scale) / (self.options.fps or 1)
        for index in np.flatnonzero(values > _LATEST_S)[:1]:
            remedy = _too_large(chunk.cells[self.role][index].strip(), values[index])
            raise self.table.cell_error(chunk, self.role, index, f"is too large for seconds: {remedy}")
        return values

    def check_days(self, times: np.ndarray) -> None:
        """Do not take a spreadsheet's day numbers for seconds."""
        if not (self.parse or self.options.fps or self.options.time_unit or self.table.unit(self.column)):
            dates = np.ptp(times) < 5 or "date" in self.table.header[self.column].lower()
            if dates and _SPREADSHEET_DAYS[0] < times.min() < times.max() < _SPREADSHEET_DAYS[1]:
                problem = 'looks like a spreadsheet\'s count of days: set time_unit="d", or "s" for seconds'
                raise self.table.cell_error(self.first, "time", 0, problem)

    def _parsed(self, chunk: Chunk, parse: Callable[[str], float]) -> np.ndarray:
        if self.joins_date:
            pairs = zip(chunk.cells["date"], chunk.cells["time"], strict=True)
            chunk.cells["time"] = [f"{date.strip()} {time.strip()}" for date, time in pairs]
        cells = chunk.cells["time"]
        values = dict.fromkeys(cells, np.nan)
        for cell in values:
            try:
                values[cell] = parse(cell)
            except ValueError as error:
                problem = str(error) if self.dated else "is not hours:minutes:seconds like the first time"
                raise self.table.cell_error(chunk, "time", cells.index(cell), problem) from None
        return np.fromiter(map(values.__getitem__, cells), float)


def _nodes(table: Table, chunk: Chunk, samples: Samples, x: np.ndarray, standing: bool) -> np.ndarray | int:
    """Each row's node. A row without id and position (an empty step of SUMO) gets a node that is never present."""
    if "id" not in chunk.cells:
        return np.array([samples.new_node() for _ in x]) if standing else samples.nodes["0"]
    nodes = np.fromiter(map(samples.nodes.__getitem__, map(str.strip, chunk.cells["id"])), float)
    for index in np.flatnonzero((nodes == samples.nodes.get("", -1)) & ~np.isnan(x))[:1]:
        raise table.cell_error(chunk, "id", index, "is empty")
    return nodes


def _person_columns(table: Table, samples: Samples) -> dict[str, int]:
    """SUMO's xml2csv gives vehicles and persons columns of their own. Choose the former, and return the latter."""
    vehicles, persons = ({role: kind + role for role in ("id", "x", "y")} for kind in sumo.SUFFIXES)
    if not {*vehicles.values(), *persons.values()} <= set(table.names):
        return {}
    if any(map(table.chose, vehicles)):
        warn(samples.path, "columns names only vehicles or only persons: without it, both are read")
        return {}
    table.choose({role: table.names.index(name) + 1 for role, name in vehicles.items()})
    return {f"person {role}": table.names.index(name) for role, name in persons.items()}


def _fill_in_persons(table: Table, chunk: Chunk) -> None:
    """Move the cells of persons' rows into the vehicles' columns."""
    walks = [bool(cell.strip()) for cell in chunk.cells["person id"]]
    for index in (k for k, cell in enumerate(chunk.cells["id"]) if walks[k] and cell.strip()):
        raise table.cell_error(chunk, "id", index, "shares its row with a person: give each a row")
    for role, suffix in (("id", sumo.SUFFIXES["person"]), ("x", ""), ("y", "")):
        cells = zip(walks, chunk.cells[f"person {role}"], chunk.cells[role], strict=True)
        chunk.cells[role] = [own.strip() + suffix if walking else other for walking, own, other in cells]


def _scales(table: Table, axes: dict[str, int], samples: Samples) -> list[Fraction]:
    """The metres per unit of x and of y. It also records in `samples` whether the table says they are degrees."""
    given = samples.options.length_unit
    unit = position_unit(table, axes, given)
    samples.geographic = True if "lon" in axes or unit == "deg" else False if unit else None
    if "point" in axes:
        # WKT puts x first, but the Rome taxi data (id;time;point, without a header) has the latitude first.
        rome = len(table.header) == 3 and table.delimiter == ";"
        samples.point_order = "lon-lat" if any(table.header) else "lat-lon" if rome else "unknown"
        if heading := table.header[axes["point"]]:
            samples.point_order = pair_order(heading, table.sample()[axes["point"]]) or samples.point_order
        return [METRES[given or "m"]] * 2
    if samples.geographic:
        return [Fraction(1)] * 2
    return [scale_of(table, column, METRES, "length_unit", given) for column in axes.values()]


def _check_nodes(table: Table, columns: dict[str, int], samples: Samples, sample: Cells) -> None:
    """Refuse an id column that only counts rows, and prepare advice in case a node has two positions at one time."""
    rows = samples.rows
    lone = "id" in columns and len(samples.nodes) == len(rows) and np.ptp(rows[:, TIME]) > 0
    if lone and not table.chose("id") and not samples.options.hold:
        raise table.error(counter_question(table, columns, sample))
    keys = row_keys(sample, columns, ("id", "date", "time", "frame"))
    if len(set(keys)) < 0.75 * len(keys):
        samples.duplicates_hint = id_advice(table, columns, sample)
    if "id" not in columns and not samples.duplicates_hint and not samples.whole:
        samples.duplicates_hint = "add an id column to tell nodes apart"


def read_table(text: TextIO, samples: Samples, usual: Columns | None = None, preamble: int = 0) -> None:
    """Add the rows of a table. A format may fix its `usual` columns, and the lines of `preamble` above it."""
    options = samples.options
    chosen = options.columns or usual
    table = Table(samples.path, text, NAMES, chosen, options.delimiter, options.decimal, preamble)
    persons = _person_columns(table, samples)
    columns = find_columns(table, samples)
    axes = {role: column for role, column in columns.items() if role in POSITION_NAMES}
    x_scale, y_scale = _scales(table, axes, samples)
    timed = "time" in columns or "frame" in columns
    standing = not timed and not options.interval_s
    samples.named = standing or "id" in columns
    sample, times = table.sample(), None
    for chunk in table.chunks(columns, persons):
        if persons:
            _fill_in_persons(table, chunk)
        if timed:
            times = times or _Times(table, columns, samples, chunk)
            if not times.parse:
                table.numerals.learn(chunk.cells[times.role])
        x, y = positions(table, chunk, axes).T
        nodes = _nodes(table, chunk, samples, x, standing)
        t = times.of(chunk) if times else 0
        samples.add(nodes, t, scaled(x, x_scale), scaled(y, y_scale), chunk.lines)
    if options.interval_s:
        samples.space_evenly(options.interval_s)
    if times:
        samples.dated = times.dated
        times.check_days(samples.rows[:, TIME])
        _check_nodes(table, columns, samples, sample)
        if persons and not np.isnan(samples.rows[:, TIME]).any():
            sumo.finish(samples, samples.rows[:, TIME].copy())


read = read_table  # every format's module has a `read`


def read_one(text: TextIO, samples: Samples) -> None:
    """Add The ONE's external movement: a line of bounds, then rows of time, id, x and y."""
    above, _ = next(data_lines(text), (0, ""))
    text.seek(0)
    read_table(text, samples, {"time": 1, "id": 2, "x": 3, "y": 4}, above)
