"""ns-3's ASCII mobility trace (`MobilityHelper::EnableAscii`): a line for each change of a node's course."""

import math
import re
from array import array
from typing import TextIO

import numpy as np

from d2d_gym.io.textfile import data_lines
from d2d_gym.io.traces.options import SECONDS
from d2d_gym.io.traces.samples import Samples

_VECTOR = r"([^\s:]+):([^\s:]+)(?::\S+)?"
_RECORD = re.compile(rf"\s*now=([-+\d.eE]+)([a-z]*)\s+node=(\S+)\s+pos={_VECTOR}\s+vel={_VECTOR}\s*")
_PER_SECOND = {unit: float(1 / size) for unit, size in SECONDS.items()} | {"": 1.0, "ps": 1e12, "fs": 1e15}


def _records(text: TextIO, samples: Samples) -> np.ndarray:
    """(records, 7): node, time, position, velocity and line."""
    values = array("d")
    for number, line in data_lines(text):
        try:
            if not (found := _RECORD.fullmatch(line)) or found[2] not in _PER_SECOND:
                raise ValueError
            numbers = [float(found[1]) / _PER_SECOND[found[2]], *map(float, found.groups()[3:])]
            if not sum(map(abs, numbers)) < 1e15:
                raise ValueError
        except ValueError:
            problem = f"cannot read {line.strip()[:80]!r}: expected now=+5e+09ns node=0 pos=X:Y:Z vel=X:Y:Z"
            raise samples.error(number, problem) from None
        values.extend((samples.nodes[found[3]], *numbers, number))
    return np.frombuffer(values).reshape(-1, 7)


def read(text: TextIO, samples: Samples) -> None:
    """Each node keeps its velocity until its next line, or else until the file's last time."""
    records = _records(text, samples)
    if not len(records):
        return
    records = records[np.lexsort((records[:, 1], records[:, 0]))]
    # Of a node's records at one time, only the last counts.
    records = records[np.append(np.diff(records[:, :2], axis=0).any(axis=1), True)]
    node, t, line = records[:, [0, 1, 6]].T
    xy, velocity = records[:, 2:4], records[:, 4:6]
    samples.add(node, t, *xy.T, line)

    last = np.append(np.diff(node) != 0, True)
    until = np.where(last, t.max(), np.roll(t, -1))
    reached = xy + velocity * (until - t)[:, None]
    # Positions and velocities are written with three decimals, and times perhaps with six digits.
    slack_m = 0.01 + 0.001 * (until - t) + 1e-5 * np.abs(until) * np.linalg.norm(velocity, axis=1)
    jumps = ~last & (np.linalg.norm(reached - np.roll(xy, -1, axis=0), axis=1) > slack_m)
    until = np.where(jumps, np.nextafter(until, -math.inf), until)
    more = (jumps | last) & (until > t)
    samples.add(node[more], until[more], *reached[more].T, line[more])
    samples.hold = True  # ns-3 nodes never leave
