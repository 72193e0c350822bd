"""`Samples`: what a reader finds in a file, and how that becomes a `Trace`."""

import re
from array import array
from bisect import bisect_left
from collections import defaultdict
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.io.advice import note
from d2d_gym.io.textfile import FilePath, error_at
from d2d_gym.io.traces.mapping import Frame, to_metres
from d2d_gym.io.traces.options import ReadOptions
from d2d_gym.io.traces.trace import Trace

NODE, TIME, X, Y, LINE = range(5)
_XY = slice(X, Y + 1)
_LARGEST = 1e15


def _natural(name: str) -> tuple[Any, ...]:
    """A sort key that puts veh2 before veh10."""
    parts = re.split(r"([0-9]{1,18})", name)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name


class Samples:
    """Rows of (node, time, x, y, line) in any order. NaN for x and y says that the node is absent then."""

    def __init__(self, path: FilePath, options: ReadOptions) -> None:
        self.path, self.options = path, options
        self.nodes: dict[str, int] = defaultdict(count().__next__)  # a new name gets the next number
        self.values = array("d")
        self.ends = array("q")  # rows after which the node is absent until its next
        self.geographic: bool | None = False  # what the file says; None if x and y could be degrees
        self.point_order: str | None = None  # for WKT points, the likelier order or "unknown"
        self.gps = False  # whether this is a GPS log, in which outliers and repeated times are usual
        self.dated = False  # whether times are microseconds since 1970
        self.named = True  # False if the file holds one node and does not name it
        self.hold = False  # the format's default for `Trace.hold`
        self.duplicates_hint = ""  # advice for the error about two positions at one time
        self.whole: Samples | None = None  # the samples of all files, if this is one of several
        self.zoned: set[bool] = set()  # whether dates stated a zone
        self.layout: dict[str, str | int] = {}  # the columns that the first file without a header had
        self.layout_width = 0
        self.remarks: dict[str, None] = {}  # notes to give once, in order
        self._files: list[FilePath] = []
        self._lines_before = [0]  # `LINE` counts on through several files; this is each one's offset

    @property
    def rows(self) -> np.ndarray:
        """A view of `values`, which cannot grow while the view lives."""
        return np.frombuffer(self.values).reshape(-1, 5)

    def new_node(self) -> int:
        """Add a node that is named by its number."""
        return self.nodes[str(len(self.nodes))]

    def add(self, *columns: Any) -> None:
        """Append rows, given as five columns that broadcast."""
        self.values.frombytes(np.stack(np.broadcast_arrays(*columns), axis=1, dtype=float).tobytes())

    def cut(self) -> None:
        """End a trip: the node of the last row is absent from then until its next row."""
        if self.values:
            self.ends.append(len(self.values) // 5 - 1)

    def end_at_latest(self) -> None:
        """End a trip at the latest row, for a file that holds one node."""
        self.ends.append(int(np.nan_to_num(self.rows[:, TIME], nan=-np.inf).argmax()))

    def space_evenly(self, interval_s: float) -> None:
        """Give each node's rows the times 0, `interval_s` and so on, in the order of the file."""
        rows = self.rows
        order = np.argsort(rows[:, NODE], kind="stable")
        nodes = rows[order, NODE]
        rows[order, TIME] = (np.arange(len(rows)) - np.searchsorted(nodes, nodes)) * interval_s

    def absorb(self, part: "Samples", names: list[str]) -> None:
        """Append the rows of one of several files, with its nodes renamed to `names`."""
        traits = (part.dated, part.geographic, part.point_order)
        if not self._files:
            self.dated, self.geographic, self.point_order = traits
            self.hold, self.gps, self.duplicates_hint = part.hold, part.gps, part.duplicates_hint
        elif traits != (self.dated, self.geographic, self.point_order):
            what = "times" if part.dated != self.dated else "coordinates"
            raise error_at(part.path, None, f"its {what} are of another kind than those of {self._files[0]}")
        self.hold, self.gps = self.hold and part.hold, self.gps and part.gps
        self.remarks |= part.remarks
        self.ends.extend(end + len(self.values) // 5 for end in part.ends)
        rows = part.rows
        rows[:, NODE] = np.array([self.nodes[name] for name in names])[rows[:, NODE].astype(int)]
        rows[:, LINE] += self._lines_before[-1]
        self.values.extend(part.values)
        self._files.append(part.path)
        self._lines_before.append(int(rows[:, LINE].max()))

    def remark(self, text: str) -> None:
        """Keep a note for the user. It is given once, when the trace is built."""
        self.remarks[text] = None

    def _where(self, line: float) -> tuple[FilePath, int]:
        k = bisect_left(self._lines_before, line) - 1
        return (self._files[k], int(line) - self._lines_before[k]) if self._files else (self.path, int(line))

    def error(self, line: float | None, problem: str) -> InputError:
        """An error about the row with this value in the column `LINE`, or for None about the whole file."""
        return error_at(self.path, None, problem) if line is None else error_at(*self._where(line), problem)

    def build(self) -> Trace:
        """Check and sort the rows, and make the trace. The samples are empty afterwards."""
        self._check()
        names = sorted(self.nodes, key=_natural)
        rows, self.values = self.rows, array("d")
        rows[:, NODE] = np.argsort([self.nodes[name] for name in names])[rows[:, NODE].astype(int)]
        goes_on = np.ones(len(rows), bool)
        goes_on[np.array(self.ends, int)] = False
        order = np.lexsort((rows[:, TIME], rows[:, NODE]))
        rows, goes_on = rows[order], goes_on[order]
        del order
        rows, goes_on = self._without_duplicates(rows, goes_on, names)

        linked = goes_on & np.append(np.diff(rows[:, NODE]) == 0, False)
        if self.options.max_gap_s is not None:
            linked[:-1] &= np.diff(rows[:, TIME]) <= self.options.max_gap_s + 1e-6
        present = ~np.isnan(rows[:, X])
        if not present.any():
            raise self.error(None, "the file holds no positions")
        rows, linked = _only(present, rows, linked)
        frame = Frame(self.path, self.options, self.geographic, self.point_order, self.gps, self.error)
        xy_m, origin, degrees, kept = to_metres(
            frame, rows[:, TIME], rows[:, _XY] + 0.0, linked, rows[:, LINE]
        )
        rows, linked = _only(kept, rows, linked)
        starts = np.flatnonzero(np.diff(rows[:, NODE], prepend=-1))
        hold = self.hold or bool(np.ptp(rows[:, TIME]) == 0)  # one instant is a placement of standing nodes
        arrays = np.append(starts, len(rows)), rows[:, TIME] + 0.0, xy_m, linked
        for values in arrays:
            values.flags.writeable = False
        for remark in self.remarks:
            note(self.path, remark)
        return Trace(
            tuple(names[int(node)] for node in rows[starts, NODE]),
            *arrays,
            hold=hold if self.options.hold is None else self.options.hold,
            origin=origin,
            path=Path(self.path).expanduser().resolve(),
            options=self.options,
            degrees=degrees,
        )

    def _check(self) -> None:
        rows = self.rows
        if not len(rows):
            raise self.error(None, "the file holds no positions")
        if self.dated:  # dates count from the earliest
            rows[:, TIME] = (rows[:, TIME] - rows[:, TIME].min()) / 1e6
        for wrong, problem in (
            (np.isnan(rows[:, TIME]), "the time is missing"),
            (np.isnan(rows[:, X]) != np.isnan(rows[:, Y]), "one of the two coordinates is missing"),
            ((np.abs(rows[:, TIME:LINE]) > _LARGEST).any(axis=1), f"a number is beyond {_LARGEST:g}"),
        ):
            if wrong.any():
                raise self.error(rows[wrong, LINE].min(), problem)

    def _without_duplicates(
        self, rows: np.ndarray, goes_on: np.ndarray, names: list[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """One row for each node and time. The sort was stable, so repeats keep the file's order."""
        repeats = (np.diff(rows[:, NODE]) == 0) & (np.diff(rows[:, TIME]) == 0)
        if not repeats.any():
            return rows, goes_on
        at, rule = np.flatnonzero(repeats), self.options.duplicates
        clashes = at[~np.isclose(rows[at, _XY], rows[at + 1, _XY], 0, 0, equal_nan=True).all(axis=1)]
        if rule is None and len(clashes):
            if not self.gps or len(clashes) > len(rows) / 2:
                raise self._clash(rows, clashes, names)
            left_out = f"{len(clashes):,} left out"
            self.remark(f"kept the first fix where a node has several at one time ({left_out})")
        starts = np.flatnonzero(np.append(True, ~repeats))
        kept = rows[np.append(~repeats, True) if rule == "last" else starts]
        if rule == "mean":
            kept[:, _XY] = np.add.reduceat(rows[:, _XY], starts) / np.diff(starts, append=len(rows))[:, None]
        return kept, np.logical_or.reduceat(goes_on, starts)

    def _clash(self, rows: np.ndarray, clashes: np.ndarray, names: list[str]) -> InputError:
        k = clashes[rows[clashes + 1, LINE].argmin()]
        path, line = self._where(rows[k, LINE])
        other = f"line {line}" + (f" of {path}" if path != self._where(rows[k + 1, LINE])[0] else "")
        remedy = 'set duplicates="first", "last" or "mean"'
        if self.duplicates_hint:
            remedy = f"{self.duplicates_hint}; only if these are repeated readings of one node, {remedy}"
        problem = f"node {names[int(rows[k, NODE])]!r} has two positions at time {rows[k, TIME]:.15g} s"
        where = f"here and on {other}, as in {len(clashes):,} of {len(rows):,} rows"
        return self.error(rows[k + 1, LINE], f"{problem}, {where}: {remedy}")


def _only(kept: np.ndarray, rows: np.ndarray, linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Only the `kept` rows. A node is absent from the row before a dropped one until the row after it."""
    return (rows, linked) if kept.all() else (rows[kept], (linked & np.append(kept[1:], False))[kept])
