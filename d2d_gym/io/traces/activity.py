"""When the vehicles of SUMO's ns-2 export are on the road. ns-2 itself has no command for that."""

import math
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from d2d_gym.io.textfile import FilePath, error_at, open_text

_EVENT = re.compile(r'\s*\$ns_?\s+at\s+(\S+)\s+"\$g\(\s*([^\s)]+)\s*\)\s+(start|stop)\s*"')


class Activity:
    """The times at which each node starts and stops."""

    def __init__(self) -> None:
        self.events: dict[str, list[tuple[float, bool]]] = defaultdict(list)

    def take(self, line: str) -> bool:
        """Record the line if it is a start or a stop. A wrong time raises `ValueError`."""
        if found := "$g(" in line and _EVENT.match(line):
            if not 0 <= (t := float(found[1])) < 1e15:
                raise ValueError("the time must be finite and not negative")
            self.events[found[2]].append((t, found[3] == "stop"))
        return bool(found)

    def read(self, path: FilePath) -> None:
        """Record the starts and stops of an activity file."""
        with open_text(path) as text:
            for number, line in enumerate(text, 1):
                try:
                    self.take(line)
                except ValueError as error:
                    raise error_at(path, number, f"cannot read {line.strip()[:80]!r}: {error}") from None

    def spans(self, name: str, end_s: float) -> list[tuple[float, float]]:
        """The time intervals in which a node is present. One that never stops stays until `end_s`."""
        events = sorted(self.events.get(name, ()))
        spans, since = [], None if events and not events[0][1] else 0.0
        for t, stops in events:
            if stops and since is not None:
                spans.append((since, t))
            since = None if stops else t if since is None else since
        return spans if since is None else [*spans, (since, max(since, end_s))]


def beside(path: FilePath) -> Path | None:
    """The activity file next to a mobility file: `NAME.activity.tcl`, or "activity" in place of "mobility"."""
    path = Path(path).expanduser()
    name = path.name.removesuffix(".gz")
    stem, suffix = Path(name).stem, Path(name).suffix
    names = [f"{stem}{mark}activity{suffix}" for mark in "._-"] + [name.replace("mobility", "activity")]
    found = (path.with_name(other + packed) for other in names if other != name for packed in ("", ".gz"))
    return next((other for other in found if other.is_file()), None)


def clipped(waypoints: np.ndarray, start_s: float, stop_s: float) -> np.ndarray:
    """The rows of (time, x, y, line) from `start_s` to `stop_s`, with one at each end."""
    t = waypoints[:, 0]
    low, high = np.searchsorted(t, [start_s, math.nextafter(stop_s, math.inf)])
    near = waypoints[max(low - 1, 0) : high + 1]
    times = np.unique([start_s, *t[low:high], stop_s])
    x, y = (np.interp(times, near[:, 0], near[:, k]) for k in (1, 2))
    return np.stack([times, x, y, np.full(len(times), near[0, 3])], 1)
