"""BonnMotion's own format: a line for each node, with its waypoints as `t x y`, or `t x y z` after "#3D"."""

from typing import TextIO

import numpy as np

from d2d_gym.io.numerals import BadCell, Numerals
from d2d_gym.io.textfile import error_at
from d2d_gym.io.traces.samples import TIME, Samples

_OTHERWISE = 'a file with heights begins with "#3D"; for a table set format="csv"'


def read(text: TextIO, samples: Samples) -> None:
    width, numerals, standing = 3, Numerals(None, usual="."), []
    for number, line in enumerate(text, 1):
        words = line.split()
        if not words or words[0].startswith("#"):
            width = 4 if "".join(words).upper() == "#3D" else width
            continue
        try:
            values = numerals.parse(words)
        except BadCell as error:
            index, problem = error.args
            raise error_at(samples.path, number, f"{words[index][:60]!r} {problem}") from None
        if len(values) % width:
            problem = f"{len(values)} numbers do not make BonnMotion waypoints of {width} each ({_OTHERWISE})"
            raise error_at(samples.path, number, problem)
        t, x, y = values.reshape(-1, width).T[:3]
        if (t[1:] < t[:-1]).any():
            raise error_at(
                samples.path, number, f"the times of BonnMotion waypoints must rise ({_OTHERWISE})"
            )
        node = samples.nodes[str(len(samples.nodes))]
        samples.add(node, t, x, y, number)
        if len(t) == 1:
            standing.append((node, x[0], y[0], number))
    if standing:  # a single waypoint is how BonnMotion writes a node that never moves
        nodes, x, y, lines = np.transpose(standing)
        samples.add(nodes, samples.rows[:, TIME].max(), x, y, lines)
