"""`Samples`: what a reader finds in a file, and how that becomes a `Trace`."""

import re
from array import array
from collections import defaultdict
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.io.coordinates import Origin, project
from d2d_gym.io.textfile import FilePath, error_at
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
        self.geographic: bool | None = False  # what the file says; None if x and y could be degrees
        self.hold = False
        self.duplicates_hint = ""

    @property
    def rows(self) -> np.ndarray:
        """A view of `values`, which cannot grow while the view lives."""
        return np.frombuffer(self.values).reshape(-1, 5)

    def add(self, *columns: Any) -> None:
        self.values.frombytes(np.stack(np.broadcast_arrays(*columns), axis=1, dtype=float).tobytes())

    def build(self) -> Trace:
        """The trace. This uses the samples up."""
        self._check()
        names = sorted(self.nodes, key=_natural)
        rows, self.values = self.rows, array("d")
        rows[:, NODE] = np.argsort([self.nodes[name] for name in names])[rows[:, NODE].astype(int)]
        rows = rows[np.lexsort((rows[:, TIME], rows[:, NODE]))]
        rows = self._without_duplicates(rows, names)

        present = ~np.isnan(rows[:, X])
        linked = np.append((np.diff(rows[:, NODE]) == 0) & present[1:], False)
        if self.options.max_gap_s is not None:
            linked[:-1] &= np.diff(rows[:, TIME]) <= self.options.max_gap_s + 1e-6
        if not present.any():
            raise error_at(self.path, None, "the file holds no positions")
        if not present.all():
            rows, linked = rows[present], linked[present]
        starts = np.flatnonzero(np.diff(rows[:, NODE], prepend=-1))
        xy_m, origin = self._metres(rows)
        hold = self.hold or bool(np.ptp(rows[:, TIME]) == 0)  # one instant is a placement of standing nodes
        arrays = np.append(starts, len(rows)), rows[:, TIME] + 0.0, xy_m, linked
        for values in arrays:
            values.flags.writeable = False
        return Trace(
            tuple(names[int(node)] for node in rows[starts, NODE]),
            *arrays,
            hold=hold if self.options.hold is None else self.options.hold,
            origin=origin,
            path=Path(self.path).expanduser().resolve(),
            options=self.options,
        )

    def _check(self) -> None:
        rows = self.rows
        if not len(rows):
            raise error_at(self.path, None, "the file holds no positions")
        for wrong, problem in (
            (np.isnan(rows[:, TIME]), "the time is missing"),
            (np.isnan(rows[:, X]) != np.isnan(rows[:, Y]), "one of the two coordinates is missing"),
            ((np.abs(rows[:, TIME:LINE]) > _LARGEST).any(axis=1), f"a number is beyond {_LARGEST:g}"),
        ):
            if wrong.any():
                raise error_at(self.path, int(rows[wrong, LINE].min()), problem)

    def _without_duplicates(self, rows: np.ndarray, names: list[str]) -> np.ndarray:
        """One row for each node and time. The sort was stable, so repeats stand in the file's order."""
        repeats = (np.diff(rows[:, NODE]) == 0) & (np.diff(rows[:, TIME]) == 0)
        if not repeats.any():
            return rows
        at, rule = np.flatnonzero(repeats), self.options.duplicates
        clashes = at[~np.isclose(rows[at, _XY], rows[at + 1, _XY], 0, 0, equal_nan=True).all(axis=1)]
        if rule is None and len(clashes):
            k = clashes[rows[clashes + 1, LINE].argmin()]
            raise error_at(
                self.path,
                int(rows[k + 1, LINE]),
                f"node {names[int(rows[k, NODE])]!r} has two positions at time {rows[k, TIME]:.15g} s, here and "
                f'on line {rows[k, LINE]:.0f}: set duplicates="first", "last" or "mean"{self.duplicates_hint}',
            )
        if rule == "last":
            return rows[np.append(~repeats, True)]
        starts = np.flatnonzero(np.append(True, ~repeats))
        kept = rows[starts]
        if rule == "mean":
            kept[:, _XY] = np.add.reduceat(rows[:, _XY], starts) / np.diff(starts, append=len(rows))[:, None]
        return kept

    def _metres(self, rows: np.ndarray) -> tuple[np.ndarray, Origin | None]:
        xy = rows[:, _XY] + 0.0  # a copy, without negative zeros
        geographic = self.geographic if self.options.geographic is None else self.options.geographic
        if geographic is None and _look_like_degrees(xy):
            raise error_at(
                self.path,
                int(rows[:, LINE].min()),
                "x and y look like longitude and latitude: set geographic=True, or geographic=False for metres",
            )
        return project(xy, self.options.origin, self.path, rows[:, LINE]) if geographic else (xy, None)


def _look_like_degrees(xy: np.ndarray) -> bool:
    """As metres, all nodes would keep to one half-metre spot, away from the origin and measured to a hair."""
    low, high = xy.min(axis=0), xy.max(axis=0)
    small = (np.abs([low, high]) <= (180, 90)).all() and 0 < (high - low).max() < 0.5
    return bool(small and np.abs(low).max() > 1 and (np.round(xy, 2) != xy).any())
