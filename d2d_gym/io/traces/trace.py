"""`Trace`: where each node is at any time."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.errors import InputError
from d2d_gym.io.coordinates import REACH_M, Origin, distances_m, project
from d2d_gym.io.site_map import map_origin
from d2d_gym.io.traces.options import ReadOptions
from d2d_gym.scenario.parts import Site

_ELSEWHERE_M = 30_000  # no site serves from further away
_SLACK_S = 5e-7  # times this close count as equal; it is about twice the float spacing of a Unix time


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """Nodes that move in straight lines between their samples. `load_trace` makes one.

    Attributes:
        ids: The nodes' names in natural order: 2 before 10.
        offsets: (nodes + 1,) node i has the samples `offsets[i]:offsets[i + 1]`.
        t_s: (samples,) seconds, rising within each node.
        xy_m: (samples, 2) metres east and north.
        linked: (samples,) whether the node is present from this sample until its next.
        hold: Whether nodes stand still before their first sample and after their last, or are absent.
        origin: The longitude and latitude of (0, 0), if the data is in degrees.
        path: The file, folder or pattern; for a list of them, their common folder.
        options: The options that it was read with.
        sources: The paths, if a list was given. None for data from memory.
        degrees: (samples, 2) longitude and latitude, if the data is in degrees.
    """

    ids: tuple[str, ...]
    offsets: np.ndarray
    t_s: np.ndarray
    xy_m: np.ndarray
    linked: np.ndarray
    hold: bool
    origin: Origin | None
    path: Path
    options: ReadOptions
    sources: tuple[str, ...] | None = ()
    degrees: np.ndarray | None = None

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return len(self.ids)

    @cached_property
    def start_s(self) -> float:
        """The time of the first sample."""
        return float(self.t_s.min())

    @cached_property
    def end_s(self) -> float:
        """The time of the last sample."""
        return float(self.t_s.max())

    @property
    def duration_s(self) -> float:
        """The time from the first sample to the last."""
        return self.end_s - self.start_s

    @cached_property
    def bounds_m(self) -> tuple[float, float, float, float]:
        """x_min, y_min, x_max, y_max."""
        x, y = self.xy_m.T
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @cached_property
    def digest(self) -> str:
        """A hash of the movements, the same however the file was saved."""
        content = hashlib.sha256(bytes([self.hold]))
        for array in (self.offsets, self.t_s, self.xy_m, self.linked):
            content.update(array.tobytes())
        return content.hexdigest()

    def moves(self) -> tuple[np.ndarray, np.ndarray]:
        """The speed in m/s and the duration in seconds of each straight move between two samples."""
        at = np.flatnonzero(self.linked)
        at = at[self.t_s[at + 1] - self.t_s[at] > _SLACK_S]  # leave out instantaneous jumps
        durations_s = self.t_s[at + 1] - self.t_s[at]
        return np.linalg.norm(self.xy_m[at + 1] - self.xy_m[at], axis=1) / durations_s, durations_s

    def overlaps(self, xy_m: np.ndarray, margin_m: float = 0.0) -> bool:
        """Whether the trace's bounding box comes within the margin of that of these points, (n, 2)."""
        low, high = np.reshape(self.bounds_m, (2, 2))
        return bool(((low <= xy_m.max(axis=0) + margin_m) & (high >= xy_m.min(axis=0) - margin_m)).all())

    def on_map(self, origin: Origin | None) -> "Trace":
        """A trace in degrees as if it had been read with this origin. Raises `InputError` if that is too far."""
        if origin is None or self.degrees is None or origin == self.options.origin:
            return self
        xy_m = project(self.degrees, origin, self.path, np.zeros(len(self.degrees)))[0]
        xy_m.flags.writeable = False
        return replace(self, xy_m=xy_m, origin=origin, options=replace(self.options, origin=origin))

    def is_far_from(self, sites: Sequence[Site]) -> bool:
        """Whether the trace and the sites were both given in degrees, and lie in different cities."""
        if self.degrees is None or (origin := map_origin(sites)) is None:
            return False
        if origin != self.origin and distances_m(self.degrees, origin).max() > REACH_M:
            return True
        xy_m = np.array([(site.x_m, site.y_m) for site in sites])
        return not self.on_map(origin).overlaps(xy_m, _ELSEWHERE_M)

    def nodes_between(self, start_s: float, end_s: float) -> np.ndarray:
        """The indices of the nodes that arrive by `end_s` and have not left before `start_s`."""
        arrives, leaves = self.t_s[self.offsets[:-1]], self.t_s[self.offsets[1:] - 1]
        return np.flatnonzero(self.hold | ((arrives <= end_s + _SLACK_S) & (leaves >= start_s - _SLACK_S)))

    def positions_at(self, t_s: ArrayLike, nodes: ArrayLike | None = None) -> np.ndarray:
        """Where the nodes are.

        Args:
            t_s: A time in seconds, or an array of them.
            nodes: Indices into `ids`; all nodes by default.

        Returns:
            (nodes, 2) in metres, NaN for an absent node. Several times give (times, nodes, 2).

        Raises:
            InputError: A time is not a finite number.
        """
        t = np.asarray(t_s)
        if t.dtype.kind not in "iuf" or not np.isfinite(t).all():
            raise InputError(f"t_s must be a finite number of seconds, or an array of them, got {t_s!r}")
        t = t.astype(float)[..., None]
        chosen = np.arange(self.n_nodes)[slice(None) if nodes is None else np.atleast_1d(nodes)]
        first, last = self.offsets[chosen], self.offsets[chosen + 1] - 1
        if self.hold:
            t = np.clip(t, self.t_s[first], self.t_s[last])

        # One binary search for all times and nodes: the last sample that is not later than t.
        reach, at = t + _SLACK_S, first + np.zeros(t.shape, np.int64)
        for bit in reversed(range(int((last - first).max(initial=0)).bit_length())):
            probe = np.minimum(at + (1 << bit), last)
            at = np.where(self.t_s[probe] <= reach, probe, at)

        linked, elapsed = self.linked[at], t - self.t_s[at]
        ahead = at + linked
        part = np.maximum(elapsed, 0) / np.where(linked, self.t_s[ahead] - self.t_s[at], np.inf)
        positions = self.xy_m[at] + part[..., None] * (self.xy_m[ahead] - self.xy_m[at])
        positions[(elapsed < -_SLACK_S) | (~linked & (elapsed > _SLACK_S))] = np.nan
        return positions

    def __repr__(self) -> str:
        x_min, y_min, x_max, y_max = self.bounds_m
        return (
            f"<Trace {self.path.name}: {self.n_nodes:,} node(s), {self.duration_s:,.6g} s, "
            f"{x_max - x_min:,.0f} m by {y_max - y_min:,.0f} m>"
        )
