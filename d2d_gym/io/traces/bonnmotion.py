"""BonnMotion's own format: a line for each node, with its waypoints as `t x y`, or `t x y z` after "#3D"."""

from typing import TextIO

import numpy as np

from d2d_gym.io.numerals import BadCell, Numerals
from d2d_gym.io.traces.samples import TIME, Samples

_OTHERWISE = 'for a table set format="csv"'


def fits(values: np.ndarray, width: int) -> bool:
    """Whether a line's numbers are waypoints of this width: each is later than the last, or repeats it."""
    if len(values) % width:
        return False
    steps = np.diff(values.reshape(-1, width)[:, :3], axis=0)
    return bool(((steps[:, 0] > 0) | ~steps.any(axis=1)).all())


def _could_have_heights(lines: list[np.ndarray]) -> bool:
    """Whether the waypoints may be `t x y z`, which INET writes without "#3D".

    Where both widths fit, the better one is that under which the nodes end at one time, as in any BonnMotion run.
    """
    if not lines or not all(fits(values, 4) for values in lines):
        return False
    if not all(fits(values, 3) for values in lines):
        return True
    if any((~np.diff(values.reshape(-1, 3)[:, 1:], axis=0).any(axis=1)).any() for values in lines):
        return False  # read as `t x y` a node pauses, which would hardly happen by chance
    flat_ends, high_ends = ({values[-width] for values in lines} for width in (3, 4))
    level = not any(np.ptp(values[3::4]) for values in lines)
    if not level and not any(end % 1 for end in flat_ends) and any(end % 1 for end in high_ends):
        return False  # runs end at a round time
    flat_even, high_even = (not any(np.diff(line[::width], 2).any() for line in lines) for width in (3, 4))
    return len(high_ends) <= len(flat_ends) and (high_even or not flat_even)


def _lines(text: TextIO, samples: Samples) -> tuple[dict[int, np.ndarray], bool]:
    """Each line's numbers by its line number, and whether the file is marked as having heights."""
    numerals, lines, marked = Numerals(None, usual="."), {}, False
    for number, line in enumerate(text, 1):
        words = line.split()
        if not words or words[0].startswith("#"):
            marked |= "".join(words).upper() == "#3D"
            continue
        try:
            lines[number] = numerals.parse(words)
        except BadCell as error:
            index, problem = error.args
            raise samples.error(number, f"{words[index][:60]!r} {problem}") from None
        if np.isinf(lines[number]).any():
            raise samples.error(number, "a number is not finite")
    return lines, marked


def read(text: TextIO, samples: Samples) -> None:
    """Add the waypoints of each line as a node, numbered from 0."""
    lines, marked = _lines(text, samples)
    dimensions = samples.options.dimensions or (3 if marked else None)
    if dimensions is None and _could_have_heights(list(lines.values())):
        flat = all(fits(values, 3) for values in lines.values())
        first, values = next(iter(lines.items()))
        high, low = (", ".join(f"{t:g}" for t in values[::width][:4]) for width in (4, 3))
        problem = f"the waypoints seem to have heights: for t x y z, with times {high}, set dimensions=3"
        otherwise = f"for t x y, with times {low}, set dimensions=2" if flat else _OTHERWISE
        raise samples.error(first, f"{problem}; {otherwise}")
    width, standing = (dimensions or 2) + 1, []
    for number in list(lines):
        if len(values := lines.pop(number)) % width:
            problem = f"{len(values)} numbers do not make BonnMotion waypoints of {width} each ({_OTHERWISE})"
            raise samples.error(number, problem)
        t, x, y = values.reshape(-1, width).T[:3]
        if (t[1:] < t[:-1]).any():
            raise samples.error(number, f"the times of BonnMotion waypoints must rise ({_OTHERWISE})")
        node = samples.new_node()
        samples.add(node, t, x, y, number)
        if len(t) == 1:
            standing.append((node, x[0], y[0], number))
    if standing:  # a single waypoint is how BonnMotion writes a node that never moves
        nodes, x, y, numbers = np.transpose(standing)
        samples.add(nodes, samples.rows[:, TIME].max(), x, y, numbers)
