"""CSV and other delimited traces: a row for each node and time."""

from collections.abc import Callable
from fractions import Fraction
from typing import TextIO

import numpy as np

from d2d_gym.io.coordinates import METRES, POSITION_NAMES, position_columns, scale_of, scaled, unit_of
from d2d_gym.io.numerals import readings
from d2d_gym.io.tables import Chunk, Table
from d2d_gym.io.traces.options import SECONDS, ReadOptions
from d2d_gym.io.traces.samples import TIME, Samples
from d2d_gym.io.traces.times import Calendar, clock_seconds, is_clock

_THINGS = "node user ue vehicle veh person ped pedestrian agent track device object taxi car"
_NAMES = POSITION_NAMES | {
    "time": "t time timestamp datetime ts seconds sec simtime timesteptime unixtime epoch",
    "date": "date",
    "frame": "frame frames frameid frameno framenum framenumber frameindex step timestep tick",
    "id": f"id uid {_THINGS} " + " ".join(f"{thing}id" for thing in _THINGS.split()),
}
_NEVER_IDS = {"z", "alt", "altitude", "ele", "elevation", "speed", "heading", "vx", "vy", ""}
_SPREADSHEET_DAYS = (32_874, 73_051)  # 1990 to 2100
_LATEST_S = 1e11  # Unix time passes this in the year 5138; in milliseconds it did in 1973


def _columns(table: Table, options: ReadOptions) -> dict[str, int]:
    """The position columns first, then the time or frame, then perhaps the date and the id."""
    found = position_columns(table, options.geographic)
    missing = [] if found else [role for role in ("x", "y") if table.find(role) is None]
    by_frame = table.chose("frame") or (options.fps and not table.chose("time"))
    for role in ("frame", "time") if by_frame else ("time", "frame", "date"):
        if (column := table.find(role)) is not None:
            found["frame" if role == "frame" or options.fps else "time"] = column
            break
    else:
        missing.append("time")
    if "time" in found and (column := table.find("date")) not in (None, found["time"]):
        found["date"] = column
    if (column := table.find("id")) is not None:
        found["id"] = column
    elif not table.chose("id"):
        spare = [name for k, name in enumerate(table.header) if k not in found.values()]
        if len(spare) > len(missing) and not (any(table.header) and {*map(str.lower, spare)} <= _NEVER_IDS):
            missing.append("id")

    if missing and not any(table.header):
        raise table.error(
            'the table has no header: add one, or number the columns, as in columns={"time": 1, "id": 2, '
            '"x": 3, "y": 4}; for waypoints set format="bonnmotion"'
        )
    if missing:
        example = ", ".join(f'"{role}": NAME' for role in missing)
        also = (
            " (or lon and lat)" if "x" in missing else ' ("" if there is one node)' if "id" in missing else ""
        )
        raise table.error(
            f"found no column for {', '.join(missing)} among {table.header}: set columns={{{example}}}{also}"
        )
    if "frame" in found and not options.fps:
        raise table.error(
            f"the column {table.header[found['frame']]!r} counts frames, and the file gives no rate: "
            "set fps, the frames per second"
        )
    return found


class _Times:
    """Reads the time column. Its first cell tells whether it holds numbers, a clock or dates."""

    def __init__(self, table: Table, columns: dict[str, int], options: ReadOptions, first: Chunk) -> None:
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
            self.parse = Calendar(options.time_format, options.utc_offset_h).microseconds
            self.dated, self.joins_date = True, "date" in columns and ":" in cell[:3]

    def of(self, chunk: Chunk) -> np.ndarray:
        if self.parse:
            return self._parsed(chunk, self.parse)
        values = scaled(self.table.numbers(chunk, self.role)[:, 0], self.scale) / (self.options.fps or 1)
        for index in np.flatnonzero(values > _LATEST_S)[:1]:
            problem = 'is too large for seconds: set time_unit to "ms", "us" or "ns", or set time_format'
            raise self.table.cell_error(chunk, self.role, index, problem)
        return values

    def finish(self, times: np.ndarray) -> None:
        """Count dates from the earliest, and do not take a spreadsheet's day numbers for seconds."""
        if self.dated:
            times[:] = (times - times.min()) / 1e6
        elif not (self.parse or self.options.fps or self.options.time_unit or self.table.unit(self.column)):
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


def _nodes(table: Table, chunk: Chunk, samples: Samples, x: np.ndarray) -> np.ndarray | int:
    """A row without id and position, as SUMO writes for an empty step, makes a node that is never present."""
    if "id" not in chunk.cells:
        return samples.nodes["0"]
    nodes = np.fromiter(map(samples.nodes.__getitem__, map(str.strip, chunk.cells["id"])), float)
    for index in np.flatnonzero((nodes == samples.nodes.get("", -1)) & ~np.isnan(x))[:1]:
        raise table.cell_error(chunk, "id", index, "is empty")
    return nodes


def read(text: TextIO, samples: Samples) -> None:
    options = samples.options
    table = Table(samples.path, text, _NAMES, options.columns, options.delimiter, options.decimal)
    columns = _columns(table, options)
    axes = list(columns)[:2]
    unit = options.length_unit or unit_of(table, columns[axes[0]])
    samples.geographic = True if "lon" in axes or unit == "deg" else False if unit else None
    x_scale, y_scale = (
        Fraction(1)
        if samples.geographic
        else scale_of(table, columns[axis], METRES, "length_unit", options.length_unit)
        for axis in axes
    )
    if "id" not in columns:
        samples.duplicates_hint = ", or add an id column to tell nodes apart"
    times = None
    for chunk in table.chunks(columns):
        times = times or _Times(table, columns, options, chunk)
        if not times.parse:
            table.numerals.learn(chunk.cells[times.role])
        x, y = table.numbers(chunk, *axes).T
        nodes = _nodes(table, chunk, samples, x)
        samples.add(nodes, times.of(chunk), scaled(x, x_scale), scaled(y, y_scale), chunk.lines)
    if times:
        times.finish(samples.rows[:, TIME])
