"""What the columns of a trace without a header probably are, judged by their values."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.io import degrees
from d2d_gym.io.advice import setting
from d2d_gym.io.headers import POINT
from d2d_gym.io.numerals import as_numbers
from d2d_gym.io.traces.times import is_clock, is_date

Roles = dict[str, int]  # role -> the index of a column

_UNIX_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIX_S = (6e8, 4e9)  # 1989 to 2096
_STROLL_MPS = 0.3  # whole-numbered times that give a lower speed are probably frames
_MOST_COLUMNS = 30


class Guess(NamedTuple):
    """A guess at the roles of a table's columns. `columns` has the form of that option, numbered from 1."""

    columns: dict[str, str | int]
    sure: bool  # whether no other reading is reasonable
    advice: str


def _codes(cells: Sequence[str]) -> np.ndarray:
    return np.unique(cells, return_inverse=True)[1]


def _unix_unit(values: np.ndarray | None) -> str | None:
    for unit, size in _UNIX_UNITS.items():
        if values is not None and _UNIX_S[0] * size < values.min() and values.max() < _UNIX_S[1] * size:
            return unit
    return None


class _Columns:
    def __init__(self, sample: Sequence[Sequence[str]]) -> None:
        self.cells = sample[:_MOST_COLUMNS]
        self.numbers = {k: v for k, cells in enumerate(self.cells) if (v := as_numbers(cells)) is not None}
        self.size = len(self.cells[0])

    def first(self, test: Any) -> int | None:
        return next((k for k, cells in enumerate(self.cells) if test(cells[0])), None)

    def could_be_id(self, k: int) -> bool:
        return k not in self.numbers or not degrees.is_fine(self.numbers[k], 0)

    def stated_time(self) -> Roles:
        """The columns of dates, clock times or Unix times, which cannot be mistaken for anything else."""
        date, clock = self.first(is_date), self.first(is_clock)
        if date is not None and clock is not None:
            return {"date": date, "time": clock}
        unix = [k for k, values in self.numbers.items() if _unix_unit(values)]
        unix.sort(key=lambda k: -len(set(self.cells[k])))  # an id may be as large, but repeats
        return next(({"time": k} for k in (date, clock, *unix) if k is not None), {})

    def times(self, roles: Roles) -> np.ndarray:
        if (k := roles["time"]) in self.numbers:
            return self.numbers[k] / _UNIX_UNITS[_unix_unit(self.numbers[k]) or "s"]
        dates = self.cells[roles.get("date", k)]
        return _codes([date + time for date, time in zip(dates, self.cells[k], strict=True)]).astype(float)

    def pair(self, roles: Roles) -> Roles:
        """The first two unused columns of numbers as x and y. A height of all zeros between them is skipped."""
        free = [k for k in self.numbers if k not in roles.values()]
        if len(free) > 2 and not self.numbers[free[1]].any() and np.ptp(self.numbers[free[2]]):
            del free[1]
        return dict(zip("xy", free, strict=False)) if len(free) > 1 else {}

    def steps(self, roles: Roles) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions, and the length and duration of each step that a node takes, under these roles."""
        xy, times = np.zeros((self.size, 2)), self.times(roles)
        if "x" in roles:
            xy = np.stack([self.numbers[roles[axis]] for axis in "xy"], 1)
        nodes = _codes(self.cells[roles["id"]]) if "id" in roles else np.zeros(self.size)
        order = np.lexsort((times, nodes))
        same = np.diff(nodes[order]) == 0
        return xy, np.linalg.norm(np.diff(xy[order], axis=0), axis=1)[same], np.diff(times[order])[same]

    def readings(self) -> list[Roles]:
        """The assignments of roles under which nodes have several samples at different times, the likeliest first."""
        fixed = self.stated_time()
        if (point := self.first(POINT.fullmatch)) is not None:
            fixed["point"] = point
        free = [k for k in range(len(self.cells)) if k not in fixed.values()]
        if "time" in fixed:
            starts = [*({"id": k} for k in free[:1]), {}, *({"id": k} for k in free[1:])]
        else:
            starts = [{"time": a, "id": b} for a, b in permutations(free[:2], 2)]
            starts += [{"time": k} for k in free[:1]]
        found = []
        for rank, start in enumerate(starts):
            roles = fixed | start
            time_is_text = "time" in start and start["time"] not in self.numbers
            if time_is_text or not self.could_be_id(roles.get("id", -1)):
                continue
            roles |= {} if "point" in roles else self.pair(roles)
            if "point" in roles or "x" in roles:
                _, lengths, durations = self.steps(roles)
                if len(lengths) >= self.size / 2 and (durations == 0).mean() < 0.2:
                    smoothness = 0 if "time" in fixed or "id" not in roles else np.median(lengths)
                    found.append((("time" not in fixed and "id" not in roles, smoothness, rank), roles))
        return [roles for _, roles in sorted(found, key=lambda entry: entry[0])]


def _option(roles: Roles, names: dict[str, str]) -> dict[str, str | int]:
    """The roles as the option `columns`, from left to right, with some of them renamed by `names`."""
    ordered = sorted(roles, key=roles.__getitem__)
    columns: dict[str, str | int] = {names.get(role, role): roles[role] + 1 for role in ordered}
    return {"id": ""} | columns if "id" not in roles else columns


_ORDERS = {"lon-lat": {"x": "lon", "y": "lat"}, "lat-lon": {"x": "lat", "y": "lon"}}


def _standing(table: _Columns) -> Guess:
    """The guess for a table without a time column: each row is a standing node."""
    point = table.first(POINT.fullmatch)
    last_two = dict(zip("xy", list(table.numbers)[-2:], strict=False))
    if point is None and len(last_two) < 2:
        return Guess({}, False, 'add one, with the columns "time", "id", "x" and "y"')
    columns = _option(last_two if point is None else {"point": point}, {}) | {"time": ""}
    advice = f"if each row is a standing node {setting(columns=columns)}; or else add one"
    return Guess(columns, False, advice)


def guess(sample: Sequence[Sequence[str]], one_of_several: bool) -> Guess:
    """The likeliest roles of these columns. A file that is `one_of_several` probably holds a single person."""
    table = _Columns(sample)
    if not (found := table.readings()):
        return _standing(table)
    roles, stated = found[0], bool(table.stated_time())
    xy, lengths, durations = table.steps(roles)
    speeds = lengths[durations > 0] / durations[durations > 0]
    unit = _unix_unit(table.numbers.get(roles["time"]))
    extra = {"time_unit": unit} if unit not in (None, "s") else {}
    flags = [k for k, values in table.numbers.items() if set(values) <= {0, 1}]  # such as a taxi's occupancy
    explained = {*roles.values(), *flags} == set(range(len(sample))) and not extra

    if "x" in roles and degrees.trace_looks_like_degrees(xy, speeds):
        order = degrees.evident_order(xy)
        options = {name: _option(roles, names) for name, names in _ORDERS.items() if order in (None, name)}
        choices = [
            f"for the {degrees.FIRST_AXIS[name]} first {setting(columns=columns, **extra)}"
            for name, columns in options.items()
        ]
        return Guess(next(iter(options.values())), bool(order) and stated and explained, "; ".join(choices))
    columns, time_column = _option(roles, {}), roles["time"] + 1
    choices = [f"if column {time_column} is the time {setting(columns=columns, **extra)}"]
    if not stated and not degrees.is_fine(table.numbers[roles["time"]], 0):
        frames = setting(columns=_option(roles, {"time": "frame"}), fps=25)
        choices[0] = choices[0].replace("is the time", "is seconds")
        place = 0 if 0 < np.median(speeds) < _STROLL_MPS else 1
        choices.insert(place, f"if column {time_column} counts frames {frames} (or the video's own rate)")
    if not stated and "id" not in roles and len(sample) == 3 and table.could_be_id(0):
        standing = _option(roles, {"time": "id"}) | {"time": ""}
        choices.append(f"if it names standing nodes {setting(columns=standing)}")
    sure = explained and (stated if "point" in roles else one_of_several and len(sample) == 3)
    return Guess(columns, sure, "; ".join(choices))
