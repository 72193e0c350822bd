"""The rows of a site list, as arrays: any table, OpenCelliD's export or GeoJSON."""

import math
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count

import numpy as np

from d2d_gym.errors import suggest
from d2d_gym.io import coordinates, degrees
from d2d_gym.io.advice import note, warn
from d2d_gym.io.coordinates import METRES, POSITION_NAMES, position_columns, scale_of, scaled, unit_of
from d2d_gym.io.numerals import readings
from d2d_gym.io.sheets import open_table
from d2d_gym.io.sites import carriers, headings
from d2d_gym.io.sites.options import SiteOptions, label
from d2d_gym.io.tables import Chunk, Table
from d2d_gym.io.textfile import FilePath, error_at

ROW = np.dtype(
    [
        ("xy", float, 2),  # metres, or longitude and latitude
        ("line", np.int64),
        ("small", bool),
        ("serves", bool),
        ("azimuth", float),  # NaN for none
        ("height", float),  # NaN for none
        ("mast", np.int64),  # equal for the cells of one mast; -1 if unknown
        ("operator", np.int32),  # an index into `SiteRows.labels`
        ("radio", np.int32),
        ("carrier", np.int32),
    ]
)
_TRAITS = {
    "kind": "kind type tier celltype sitetype",
    "serves": "serves serving",
    "azimuth": "azimuth azimut azimuthdegrees antennaazimuth az bearing",
    "height": "height antennaheight antheight",
    "mast": "site siteid mast mastid tower towerid enb enbid enodeb enodebid gnb gnbid",
    "sector": "sector sectorid sectorno",
    "cell": "cell cellid cid ci eci",
    "carrier": "earfcn frequency band",  # these help to find the header; `headings` chooses the column
    "operator": "operator carrier provider network",
    "mcc": "mcc",
    "mnc": "mnc net",
    "radio": "radio technology tech rat",
}
_OPENCELLID = "radio mcc net area cell unit lon lat range samples changeable created updated averageSignal"
_OPENCELLID_RADIOS = {"GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT"}
_KINDS = {"": False, "macro": False} | dict.fromkeys(("small", "micro", "pico", "femto"), True)
_SERVES = dict.fromkeys(("", "true", "yes", "y", "1"), True) | dict.fromkeys(("false", "no", "n", "0"), False)
_FALLBACKS = {"kind": "are macros", "azimuth": "radiate all round", "height": "get the channel's own height"}
_HEMISPHERES = {  # the sign of each word; O is the east in German and the west in French
    "side of Greenwich": dict.fromkeys(("e", "east", "est", "este", "ost"), 1)
    | dict.fromkeys(("w", "west", "ouest", "oeste", "ovest"), -1)
    | {"o": 0},
    "side of the equator": dict.fromkeys(("n", "north", "nord", "norte"), 1)
    | dict.fromkeys(("s", "south", "sud", "süd", "sur", "sul"), -1),
}
_FALLBACKS |= dict.fromkeys(_HEMISPHERES, "keep the sign that their number has")
_CARRIER = r"(lte|nr|band|[bnlfc])? ?(\d{1,4}|\d+[.,]\d+) ?([mg]hz)?"
_CELLS_PER_ENB = 256  # an LTE cell id (ECI) is the eNB's id followed by 8 bits
_HEIGHTS_M = (2, 500)  # the range that `Site` accepts


@dataclass
class SiteRows:
    """What a site list holds. Choosing an operator, a radio or a place comes later."""

    path: FilePath
    rows: np.ndarray  # of `ROW`
    labels: list[str]  # operators, radios and carriers
    geographic: bool
    also_degrees: bool  # the table has longitudes and latitudes as well, and metres were read
    by_cell: bool  # a row is a cell or a sector, not a mast
    estimated: bool  # a cell's position is inferred from where phones heard it, as in OpenCelliD
    axes: dict[str, int] = field(default_factory=dict)  # the position's columns
    headings: dict[str, str | int] = field(
        default_factory=dict
    )  # of the other columns that were read, by role
    unread: list[int] = field(default_factory=list)
    other_carriers: list[str] = field(default_factory=list)  # advice to read the carrier from another column
    unplaced: np.ndarray = field(default_factory=lambda: np.empty(0, ROW))  # the rows without a position


@lru_cache(maxsize=1024)
def _angles(cell: str) -> tuple[float, ...]:
    """The azimuths in a cell such as `120°` or `0;120;240`; none if it is not of that kind."""
    if ", " in cell and not re.search("[;/|]", cell):  # then no comma is decimal
        cell = cell.replace(",", ";")
    parts: list[str] = []
    between = r"[;/|]|,?\s+(?!\d+['’])"  # 30' are minutes, not a further azimuth
    for item in re.split(between, cell.strip("[](){} ").replace("°", "")):
        separator = "," if item.count(",") > 1 else r",(?=\d{3}\b)"  # one comma may be decimal
        parts += filter(None, re.split(separator, item))
    values = [next(iter(readings(part).values()), math.inf) for part in parts[:13]]
    plausible = 0 < len(values) <= 12 and max(map(abs, values)) <= 360
    return tuple(value % 360 for value in values) if plausible else ()


@lru_cache(maxsize=1024)
def _height(cell: str) -> float:
    return next(iter(readings(cell.strip().removesuffix("m")).values()), math.nan)


def usable(role: str, cell: str) -> float | None:
    """The "azimuth" or "height" that a cell would give, if any."""
    if role == "azimuth":
        return next(iter(_angles(cell)), None)
    return _height(cell) if _HEIGHTS_M[0] <= _height(cell) <= _HEIGHTS_M[1] else None


@contextmanager
def open_list(path: FilePath, options: SiteOptions) -> Iterator[Table]:
    """A site list as a table."""
    given = options.reading
    with open_table(path, given.encoding, given.sheet) as text:
        yield Table(path, text, POSITION_NAMES | _TRAITS, given.columns, given.delimiter, given.decimal)


class _Reader:
    def __init__(self, table: Table, options: SiteOptions, prefer_degrees: bool) -> None:
        self.table, self.options = table, options.reading
        self._name_opencellid()
        if not any(map(table.chose, POSITION_NAMES)) and not (table.fits("x") and table.fits("y")):
            coordinates.refuse_split_degrees(table, table.fits("lon") + table.fits("lat"))
        self.axes = position_columns(table, prefer_degrees)
        self.sample = table.sample()
        self.traits: dict[str, int] = {}
        self.sectors = options.sectors
        if "lon" in self.axes or ("x" in self.axes and (self.options.geographic or self.options.order)):
            coordinates.refuse_split_degrees(table, self.axes.values())
            self.traits |= headings.hemispheres(table, _HEMISPHERES)
        for role in _TRAITS:
            if (column := self._column(role)) is not None:
                self.traits[role] = column
        if not self.axes:
            raise table.error(coordinates.position_advice(table, self.traits.values()))
        self.estimated = {"radio", "mnc", "cell"} <= self.traits.keys() and "mast" not in self.traits
        self.by_name = not all(re.fullmatch(r"[\d-]+", wanted) for wanted in options.operator or [""])
        self.labels: dict[str, int] = defaultdict(count().__next__)
        self.masts: dict[tuple[int, str], int] = defaultdict(count().__next__)
        self.ignored: dict[str, Counter[str]] = defaultdict(Counter)
        self.label = lru_cache(maxsize=4096)(lambda text: self.labels[label(text)])

    def _name_opencellid(self) -> None:
        """Supply the header that OpenCelliD's files for a single country lack."""
        table, names = self.table, _OPENCELLID.split()
        bare = not any(table.header) and len(names) - 1 <= len(table.header) <= len(names)
        if bare and {cell.upper() for cell in table.sample()[0]} & _OPENCELLID_RADIOS:
            table.rename(names)

    def _column(self, role: str) -> int | None:
        table = self.table
        usual = [] if role == "carrier" else [k for k in table.fits(role) if k not in self.traits.values()]
        if not table.chose(role) and role in table.names and table.names.index(role) in usual:
            return table.names.index(role)
        if table.chose(role) or role in ("kind", "serves"):
            return table.find(role)
        return next(iter(usual or self._recognised(role)), None)

    def _recognised(self, role: str) -> list[int]:
        """The free columns whose heading and first cells both suit a role. Those that begin empty come last."""
        taken = {*self.axes.values(), *self.traits.values()}
        found = [k for k in headings.candidates(self.table, role) if k not in taken and self._suits(role, k)]
        return sorted(found, key=lambda k: not any(self.sample[k]))

    def _suits(self, role: str, column: int) -> bool:
        cells = set(self.sample[column]) - {""}
        if (
            role == "carrier" and self.table.names[column] == "carrier"
        ):  # it may name the operator, even as 262-1
            return bool(cells) and all(re.fullmatch(_CARRIER, cell.casefold()) for cell in cells)
        if role in ("azimuth", "height") and cells:
            return any(usable(role, cell) is not None for cell in cells)
        return True

    def unread(self) -> list[int]:
        """The columns without a role, except those of OpenCelliD, which are known to say nothing of the antenna."""
        table, taken = self.table, {*self.axes.values(), *self.traits.values()}
        known = _OPENCELLID.casefold().split() if self.estimated else []
        return [k for k, name in enumerate(table.names) if k not in taken and name not in known]

    def other_carriers(self) -> list[str]:
        """Proposed options that read the carrier from a further column, such as the band beside the EARFCN."""
        table = self.table
        return [
            f"to go by {table.header[k]!r} {table.proposal({'carrier': k})}"
            for k in self._recognised("carrier")
        ]

    def _words(self, chunk: Chunk, role: str, meanings: dict[str, bool]) -> Sequence[bool] | bool:
        """Each cell's meaning. An unknown word is refused, except in a `type` column, which may say "rooftop"."""
        if role not in chunk.cells:
            return meanings[""]
        heading = self.table.names[self.traits[role]]
        loose = role == "kind" and "type" in heading and not self.table.chose(role)
        found = {}
        for cell, times in Counter(chunk.cells[role]).items():
            word = cell.strip().casefold()
            if (short := word.removesuffix("cell").rstrip(" -_")) not in meanings:
                if not loose:
                    problem = f"is unknown: {suggest(word, filter(None, meanings))}"
                    raise self.table.cell_error(chunk, role, chunk.cells[role].index(cell), problem)
                self.ignored[role][cell.strip()] += times
            found[cell] = meanings.get(short, meanings[""])
        return [found[cell] for cell in chunk.cells[role]]

    def _masts(self, chunk: Chunk, rows: np.ndarray) -> list[int] | np.ndarray | int:
        operators = rows["operator"].astype(np.int64)
        if "mast" in chunk.cells:
            pairs = zip(operators.tolist(), map(str.strip, chunk.cells["mast"]), strict=True)
            return [self.masts[pair] if pair[1] else -1 for pair in pairs]
        if not self.estimated:
            return -1
        cells = [cell.strip().removesuffix(".0") for cell in chunk.cells["cell"]]
        eci = np.array([int(cell) if len(cell) < 10 and cell.isdecimal() else -1 for cell in cells])
        known = (rows["radio"] == self.labels["lte"]) & (eci >= _CELLS_PER_ENB)
        return np.where(known, operators << 32 | eci // _CELLS_PER_ENB, -1)

    def _parsed(self, chunk: Chunk, role: str, parse: Callable[[str], object]) -> list:
        cells = chunk.cells[role]
        values = list(map(parse, cells))
        unread = (cell.strip() for cell, v in zip(cells, values, strict=True) if v == () or v != v)
        self.ignored[role].update(filter(None, unread))
        return values

    def _apply_hemispheres(self, chunk: Chunk, xy: np.ndarray) -> None:
        """Make the degrees negative where a column says west or south."""
        lon_lat = xy[:, ::-1] if self.options.order == "lat-lon" else xy
        for values, (role, known) in zip(lon_lat.T, _HEMISPHERES.items(), strict=True):
            if role in chunk.cells:
                cells = [cell.strip() for cell in chunk.cells[role]]
                signs = np.array([known.get(cell.casefold(), 0) for cell in cells])
                self.ignored[role].update(cells[k] for k in np.flatnonzero((signs == 0) & (values > 0)))
                values[(signs < 0) & (values > 0)] *= -1

    def rows(self, chunk: Chunk) -> np.ndarray:
        cells, rows = chunk.cells, np.zeros(len(chunk.lines), ROW)
        rows["xy"], rows["line"] = coordinates.positions(self.table, chunk, self.axes), chunk.lines
        self._apply_hemispheres(chunk, rows["xy"])
        rows["small"] = self._words(chunk, "kind", _KINDS)
        rows["serves"] = self._words(chunk, "serves", _SERVES)
        operators = cells.get("operator")
        if "mnc" in cells and not self.table.chose("operator") and not (operators and self.by_name):
            codes = [cells[role] for role in ("mcc", "mnc") if role in cells]
            operators = list(map("-".join, zip(*codes, strict=True)))
        for name, texts in (("operator", operators), ("radio", cells.get("radio"))):
            rows[name] = self.labels[""] if texts is None else list(map(self.label, texts))
        rows["carrier"] = (
            [self.labels[cell] for cell in cells["carrier"]] if "carrier" in cells else self.labels[""]
        )
        rows["mast"], rows["azimuth"], rows["height"] = self._masts(chunk, rows), np.nan, np.nan
        if "height" in cells:
            unit = METRES.get(unit_of(self.table, self.traits["height"]), METRES["m"])
            heights = scaled(np.array(self._parsed(chunk, "height", _height)), unit)
            odd = (heights < _HEIGHTS_M[0]) | (heights > _HEIGHTS_M[1])
            self.ignored["height"].update(cells["height"][k].strip() for k in np.flatnonzero(odd).tolist())
            rows["height"] = np.where(odd, np.nan, heights)
        if "azimuth" in cells:
            angles = [found or (np.nan,) for found in self._parsed(chunk, "azimuth", _angles)]
            rows = np.repeat(rows, list(map(len, angles)))
            rows["azimuth"] = [angle for found in angles for angle in found]
        return rows

    def warn_of_ignored(self) -> None:
        for role, cells in self.ignored.items():
            if cells:
                examples = ", ".join(repr(cell[:30]) for cell, _ in cells.most_common(3))
                heading = self.table.header[self.traits[role]]
                problem = f"{heading!r} gives no usable {role} in {cells.total():,} row(s)"
                warn(self.table.path, f"{problem}, such as {examples}: those sites {_FALLBACKS[role]}")
        if self.sectors and "azimuth" not in self.traits and not self.table.chose("azimuth"):
            for k in headings.candidates(self.table, "azimuth"):
                cell = max(self.sample[k], key=len, default="")
                if k in self.unread() and (re.search(r"\d", cell) or "azim" in self.table.names[k]):
                    problem = f"{self.table.header[k]!r} was not read, as {cell[:30]!r} is not like 120 or 0;120;240"
                    warn(self.table.path, f"{problem}: the sites {_FALLBACKS['azimuth']}")
        if "height" not in self.traits and not self.table.chose("height"):
            for k in headings.structure_heights(self.table)[:1]:
                problem = (
                    f"{self.table.header[k]!r} seems to be the height of the structure, and was not read"
                )
                note(
                    self.table.path,
                    f"{problem}: for antennas at its top {self.table.proposal({'height': k})}",
                )

    def geographic(self, xy: np.ndarray, line: int, trace_in_degrees: bool) -> bool:
        """Whether the positions are degrees. This also puts the longitude first, or scales to metres."""
        options, table = self.options, self.table
        unit = coordinates.position_unit(table, self.axes, options.length_unit)
        geographic = options.geographic
        if geographic is None:
            geographic = bool(options.order or "lon" in self.axes or unit == "deg")
        if options.geographic is None and not geographic and not unit:  # only the values can tell
            alone = not np.ptp(xy, axis=0).any() and degrees.in_range(xy) and degrees.is_fine(xy, 0)
            likely = degrees.sites_look_like_degrees(xy)
            if "point" in self.axes:
                geographic = likely or alone
            elif likely or (alone and (trace_in_degrees or options.origin is not None)):
                raise error_at(table.path, line, degrees.question(xy))
            elif alone and degrees.is_fine(xy):
                warn(table.path, 'x and y were read as metres: for degrees set order="lon-lat"')
        order = options.order
        if geographic and order is None and "point" in self.axes:
            column = self.axes["point"]
            if not (order := coordinates.stated_order(table.header[column]) or degrees.evident_order(xy)):
                order = coordinates.pair_order(table.header[column], self.sample[column]) or "lon-lat"
                warn(table.path, degrees.assumed_order(xy, order))
        if geographic and order == "lat-lon":
            xy[:] = xy[:, ::-1].copy()
        if not geographic and unit not in ("", "deg"):
            for k, column in enumerate([*self.axes.values()] * (3 - len(self.axes))):
                scale = scale_of(table, column, METRES, "length_unit", options.length_unit)
                xy[:, k] = scaled(xy[:, k], scale)
        return bool(geographic)


def read_rows(path: FilePath, options: SiteOptions, on_globe: bool = False) -> SiteRows:
    """All rows of a site list. If it has both metres and degrees, `on_globe` prefers the degrees."""
    given, store = options.reading, array("b")
    on_globe = on_globe or bool(given.origin or (given.around and degrees.in_range(np.array([given.around]))))
    with open_list(path, options) as table:
        reader = _Reader(table, options, on_globe if given.geographic is None else given.geographic)
        for chunk in table.chunks(reader.axes, reader.traits):
            store.frombytes(reader.rows(chunk).tobytes())
    if not len(rows := np.frombuffer(store, ROW)):
        raise error_at(path, None, "the file holds no sites")
    in_metres = "x" in reader.axes and not table.chose("x")
    also_degrees = in_metres and bool(table.fits("lon") and table.fits("lat")) and given.geographic is None
    unplaced = np.isnan(rows["xy"]).any(axis=1)
    if also_degrees and (unplaced.all() or degrees.sites_look_like_degrees(rows["xy"][~unplaced])):
        return read_rows(path, options, on_globe=True)
    if unplaced.all():
        raise error_at(path, rows["line"][0], "the site has no position")
    without_position = rows[unplaced]
    if unplaced.any():
        rows = rows[~unplaced]
    for line in rows["line"][(np.abs(rows["xy"]) > 1e15).any(axis=1)][:1]:
        raise error_at(path, line, "a coordinate is beyond 1e+15")
    geographic = reader.geographic(rows["xy"], rows["line"][0], on_globe)
    reader.warn_of_ignored()
    labels = list(reader.labels)
    by_carrier = "carrier" in reader.traits and len(carriers.counts(rows, labels)) > 1
    by_cell = bool(reader.traits.keys() & {"sector", "azimuth"}) or reader.estimated or by_carrier
    return SiteRows(
        path,
        rows,
        labels,
        geographic,
        also_degrees,
        by_cell,
        reader.estimated,
        axes=reader.axes,
        headings={role: table.header[k] or k + 1 for role, k in reader.traits.items()},
        unread=reader.unread(),
        other_carriers=reader.other_carriers(),
        unplaced=without_position,
    )
