"""ns-2 movement scripts: `set X_` places a node, and `setdest` sends it towards a point at a speed."""

import math
import re
from array import array
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from d2d_gym.io.textfile import error_at
from d2d_gym.io.traces.samples import Samples

_COMMAND = re.compile(
    r"""\s*(?:\$ns_?\s+at\s+(\S+)\s+(["{])\s*\\?)?  \$\w+\(\s*([^\s)]+)\s*\)\s+
        (?: setdest\s+(\S+)\s+(\S+)\s+([^\s"};]+) | set\s+([XYZ])_\s+([^\s"};]+) )
        (?(2)[\s;]*["}]) [\s;]*(?:\#.*)?$""",
    re.VERBOSE,
)
_MOVEMENT = re.compile(r'setdest|\b[XY]_|^\s*\$ns_?\s+at\b[^"{]*("[^"]*)?$', re.IGNORECASE)
_SET_X, _SET_Y, _SETDEST = range(3)
_AT_START = -math.inf  # the time of a command without `$ns_ at`


def _command(line: str) -> tuple[str, float, int, float, float, float] | None:
    """The node, time, kind and three arguments; None for a line that moves nothing."""
    if not (found := _COMMAND.match(line)):
        if _MOVEMENT.search(line.partition("#")[0]):
            raise ValueError(
                'expected $ns_ at TIME "$node_(ID) setdest X Y SPEED" or $node_(ID) set X_ VALUE'
            )
        return None
    time, _, node, x, y, speed, axis, value = found.groups()
    t, a, b, c = float(time or 0), float(x or value), float(y or 0), float(speed or 0)
    if t < 0 or c < 0 or not math.isfinite(t + a + b + c):
        raise ValueError("numbers must be finite, and times and speeds not negative")
    if axis is None:
        return node, t, _SETDEST, a, b, c
    return (
        None if axis == "Z" else (node, t if time else _AT_START, _SET_X if axis == "X" else _SET_Y, a, b, c)
    )


def _commands(text: TextIO, samples: Samples) -> np.ndarray:
    """(commands, 7): node, time, kind, three arguments and line."""
    values = array("d")
    for number, line in enumerate(text, 1):
        try:
            command = _command(line)
        except ValueError as error:
            raise error_at(samples.path, number, f"cannot read {line.strip()[:80]!r}: {error}") from None
        if command:
            values.extend((samples.nodes[command[0]], *command[1:], number))
    return np.frombuffer(values).reshape(-1, 7)


def _waypoints(commands: np.ndarray) -> Iterator[tuple[float, float, float, float]]:
    """One node's time, x, y and line wherever its motion changes. A later command cuts a move short."""
    now = max(commands[0, 1], 0.0)
    x = y = goal_x = goal_y = line = 0.0  # as in ns-2, a node that is never placed starts at the origin
    arrival = now
    jumped_from = None
    rows = (row for start in range(0, len(commands), 4096) for row in commands[start : start + 4096].tolist())
    for _, t, kind, a, b, speed, next_line in rows:
        if t > now:
            yield now, x, y, line
            if now < arrival < t:
                yield arrival, goal_x, goal_y, line
            if t < arrival:
                part = (t - now) / (arrival - now)
                x, y = x + part * (goal_x - x), y + part * (goal_y - y)
            else:
                x, y = goal_x, goal_y
            before, now, jumped_from = math.nextafter(t, 0), t, (x, y)
        line = next_line
        if kind == _SETDEST and speed > 0:
            goal_x, goal_y, arrival = a, b, now + math.hypot(a - x, b - y) / speed
            continue
        if kind != _SETDEST:
            if jumped_from:
                yield before, *jumped_from, line
                jumped_from = None
            x, y = (a, y) if kind == _SET_X else (x, a)
        goal_x, goal_y, arrival = x, y, now
    yield now, x, y, line
    if arrival > now:
        yield arrival, goal_x, goal_y, line


def read(text: TextIO, samples: Samples) -> None:
    commands = _commands(text, samples)
    commands = commands[np.lexsort((commands[:, 1], commands[:, 0]))]
    starts = np.flatnonzero(np.diff(commands[:, 0], prepend=-1))
    for node, own in enumerate(np.split(commands, starts)[1:]):
        latest = -math.inf
        for waypoint in _waypoints(own):
            if waypoint[0] > latest:  # an arrival can fall on the instant before a jump
                latest = waypoint[0]
                samples.values.extend((node, *waypoint))
    samples.hold = True  # ns-2 nodes never leave
