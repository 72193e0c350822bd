"""ns-2 movement scripts: `set X_` places a node, and `setdest` sends it towards a point at a speed."""

import math
import re
from array import array
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from d2d_gym.io.advice import warn
from d2d_gym.io.textfile import error_at
from d2d_gym.io.traces.activity import Activity, beside, clipped
from d2d_gym.io.traces.samples import Samples

_COMMAND = re.compile(
    r"""\s*(?:\$ns_?\s+at\s+(\S+)\s+(["{])\s*\\?)?  \$\w+\(\s*([^\s)]+)\s*\)\s+
        (?: setdest\s+(\S+)\s+(\S+)\s+([^\s"};]+) | set\s+([XYZ])_\s+([^\s"};]+) )
        (?(2)[\s;]*["}]) [\s;]*(?:\#.*)?$""",
    re.VERBOSE,
)
_MOVEMENT = re.compile(r'setdest|\b[XY]_|^\s*\$ns_?\s+at\b[^"{]*("[^"]*)?$', re.IGNORECASE)
_EXPECTED = '$ns_ at TIME "$node_(ID) setdest X Y SPEED" or $node_(ID) set X_ VALUE'
_SET_X, _SET_Y, _SETDEST = range(3)
_AT_START = -math.inf  # the time of a command without `$ns_ at`


def _command(line: str) -> tuple[str, float, int, float, float, float] | None:
    """The node, time, kind and three arguments; None for a line that moves nothing."""
    if not (found := _COMMAND.match(line)):
        if _MOVEMENT.search(line.partition("#")[0]):
            raise ValueError(f"expected {_EXPECTED}")
        return None
    time, _, node, x, y, speed, axis, value = found.groups()
    t, a, b, c = float(time or 0), float(x or value), float(y or 0), float(speed or 0)
    if t < 0 or c < 0 or not math.isfinite(t + a + b + c):
        raise ValueError("numbers must be finite, and times and speeds not negative")
    if axis is None:
        return node, t, _SETDEST, a, b, c
    kind = _SET_X if axis == "X" else _SET_Y
    return None if axis == "Z" else (node, t if time else _AT_START, kind, a, b, c)


def _commands(text: TextIO, samples: Samples, activity: Activity) -> np.ndarray:
    """(commands, 7): node, time, kind, three arguments and line."""
    values = array("d")
    for number, line in enumerate(text, 1):
        try:
            command = None if activity.take(line) else _command(line)
        except ValueError as error:
            raise samples.error(number, f"cannot read {line.strip()[:80]!r}: {error}") from None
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


def _rising(commands: np.ndarray) -> Iterator[tuple[float, float, float, float]]:
    latest = -math.inf
    for waypoint in _waypoints(commands):
        if waypoint[0] > latest:  # an arrival can fall on the instant before a jump
            latest = waypoint[0]
            yield waypoint


def _sent_to_its_start(commands: np.ndarray) -> bool:
    """Whether a node's first move is to where it was placed, which is how SUMO's exporter begins each."""
    placed_then_sent = commands[:3, 2].tolist() == [_SET_X, _SET_Y, _SETDEST]
    return placed_then_sent and (commands[2, 3:5] == commands[:2, 3]).all()


def _activity(samples: Samples, inline: Activity, nodes: list[np.ndarray]) -> Activity | None:
    """The starts and stops: from the option, the file itself or the file beside it."""
    chosen, activity = samples.options.activity, Activity()
    moves = [own[own[:, 2] == _SETDEST, 1] for own in nodes]
    if chosen == "":
        return None
    if chosen == "moves":
        for name, times in zip(samples.nodes, moves, strict=True):
            if len(times):  # SUMO stops a vehicle one step after its last position
                step_s = times[-1] - times[-2] if len(times) > 1 else 0.0
                activity.events[name] = [(times[0], False), (times[-1] + step_s, True)]
        return activity
    if inline.events and not chosen:
        return inline
    if path := chosen or beside(samples.path):
        activity.read(path)
        if activity.events.keys() & samples.nodes.keys():
            return activity
        if chosen:
            problem = f'it has no line like $ns_ at 0.0 "$g(0) start" for a node of {samples.path}'
            raise error_at(path, None, problem)
    if all(map(_sent_to_its_start, nodes)) and len({(times[0], times[-1]) for times in moves}) > 1:
        warn(
            samples.path,
            "this looks like SUMO's ns-2 export, whose vehicles stand about before they depart and after they "
            "arrive: name its --ns2activity-output file in the option activity; or, to let each be present only "
            'while it is moved, set activity="moves"; or, to keep them, set activity=""',
        )
    return None


def read(text: TextIO, samples: Samples) -> None:
    """Add each node's waypoints; with starts and stops, only those in between."""
    inline = Activity()
    commands = _commands(text, samples, inline)
    commands = commands[np.lexsort((commands[:, 1], commands[:, 0]))]
    nodes = np.split(commands, np.flatnonzero(np.diff(commands[:, 0], prepend=-1)))[1:]
    if (activity := _activity(samples, inline, nodes)) is None:
        for node, own in enumerate(nodes):
            for waypoint in _rising(own):
                samples.values.extend((node, *waypoint))
        samples.hold = True  # ns-2 nodes never leave
        return
    event_times = (t for events in activity.events.values() for t, _ in events)
    end_s = max([commands[:, 1].max(initial=0), *event_times])
    for node, (name, own) in enumerate(zip(samples.nodes, nodes, strict=True)):
        waypoints = np.fromiter(_rising(own), np.dtype((float, 4)))
        for start_s, stop_s in activity.spans(name, max(end_s, waypoints[-1, 0])):
            samples.add(node, *clipped(waypoints, start_s, stop_s).T)
            samples.cut()
