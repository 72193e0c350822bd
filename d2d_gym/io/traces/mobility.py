"""`TraceMobility`: moving an episode's users by a trace."""

import copy
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from d2d_gym.errors import InputError, InputWarning
from d2d_gym.fields import check_choice, check_number
from d2d_gym.io.coordinates import distances_m
from d2d_gym.io.site_map import map_origin
from d2d_gym.io.textfile import error_at
from d2d_gym.io.traces import folding
from d2d_gym.io.traces.load import TraceSource, load_trace
from d2d_gym.io.traces.options import READ_OPTIONS, check_flag, check_names, check_pair
from d2d_gym.io.traces.trace import Trace
from d2d_gym.scenario.parts import FAR_M, Site

if TYPE_CHECKING:
    from d2d_gym.scenario import Scenario

_PLACES = ("auto", "centre", "fit", "keep")
_WINDOW_TRIES = 20
_SAME_CITY_M = 50_000


def _inside(xy_m: np.ndarray, scenario: "Scenario") -> np.ndarray:
    bounds = np.reshape(scenario.bounds_m, (2, 2))
    return ((xy_m >= bounds[0] - 1e-6) & (xy_m <= bounds[1] + 1e-6)).all(axis=-1)


def _span(trace: Trace) -> str:
    return f"{trace.start_s:.15g} to {trace.end_s:.15g} s"


class TraceMobility:
    """Users follow the nodes of a trace. The seed picks the time window, and the nodes if there are too many.

    Args:
        trace: A `Trace`, or anything that `load_trace` reads.
        place: "centre" puts the middle of the trace on the middle of the users' area, "fit" also shrinks it
            until it fits, and "keep" takes its coordinates as they are. "auto" keeps them if they are in the
            layout's frame (own sites or an own rectangle that they overlap, or degrees with an `origin` or
            `around`), or else centres. A trace in degrees shares the map of sites in degrees, unless it is from
            another city.
        offset_m: A further shift east and north.
        start_s: The trace time at which every episode starts, or the range that the seed picks it from.
        crop: Whether a node outside the rectangle around the users' area is absent. Under wrap-around, so is one
            that could be linked across the edge of the grid.
        **options: For `load_trace`.

    Raises:
        InputError: An argument is wrong, or the trace cannot be read.
    """

    OPTIONS = ("place", "offset_m", "start_s", "crop", *READ_OPTIONS)
    _beside: "tuple[Sequence[Site], Trace] | None" = None  # the last sites, and the trace on their map

    def __init__(
        self,
        trace: Trace | TraceSource,
        *,
        place: str = "auto",
        offset_m: tuple[float, float] = (0.0, 0.0),
        start_s: float | tuple[float, float] | None = None,
        crop: bool = True,
        **options: Any,
    ) -> None:
        check_names(options, self.OPTIONS)
        self.place = "centre" if place == "center" else place
        check_choice("place", self.place, _PLACES)
        self.offset_m = check_pair("offset_m", offset_m, "[east, north]", FAR_M)
        check_flag("crop", crop)
        if isinstance(trace, Trace) and options:
            raise InputError(f"the trace is already read: give {', '.join(options)} to load_trace")
        self.trace, self.crop = trace if isinstance(trace, Trace) else load_trace(trace, **options), crop
        self.start_s = None if start_s is None else self._checked_start(start_s)

    def _checked_start(self, start_s: Any) -> tuple[float, float]:
        if isinstance(start_s, Real):
            start_s = [check_number("start_s", start_s)] * 2
        first, last = check_pair("start_s", start_s, "a time or [earliest, latest]", np.inf)
        trace = self.trace
        if first > last:
            raise InputError(f"start_s must be ordered [earliest, latest], got {list(start_s)}")
        if not trace.hold and first > trace.end_s:
            problem = f"start_s={first:.15g} is after the trace, which covers {_span(trace)}"
            raise error_at(trace.path, None, problem)
        return first, last

    def settings(self) -> dict[str, Any]:
        """The path and the options that recreate this object, as JSON values. A trace from memory is only named."""
        placing = {"place": self.place, "offset_m": self.offset_m, "start_s": self.start_s, "crop": self.crop}
        trace = self.trace
        source = {"path" if trace.sources is not None else "python": trace.sources or str(trace.path)}
        settings = source | trace.options.given() | placing
        return {key: list(v) if isinstance(v, tuple) else v for key, v in settings.items() if v is not None}

    def _key(self) -> tuple[Any, ...]:
        trace = self.trace
        framed = trace.origin and (trace.options.origin or trace.options.around)
        return trace.digest, bool(trace.origin), framed, self.place, self.offset_m, self.start_s, self.crop

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and isinstance(other, TraceMobility) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.trace!r}, place={self.place!r})"

    def with_trace(self, trace: Trace) -> "TraceMobility":
        """The same placement of another trace."""
        if trace is self.trace:
            return self
        other = copy.copy(self)
        other.trace, other._beside = trace, None
        return other

    def beside(self, sites: Sequence[Site]) -> "TraceMobility":
        """This trace on the map of the sites, if both were given in degrees and lie in one city."""
        if self.trace.degrees is None or (origin := map_origin(sites)) in (None, self.trace.options.origin):
            return self
        known = self._beside
        if known is None or known[0] is not sites:
            known = self._beside = (
                sites,
                self.trace if self.trace.is_far_from(sites) else self.trace.on_map(origin),
            )
        return self.with_trace(known[1])

    def placement(self, scenario: "Scenario") -> str:
        """The placement on this layout, with "auto" resolved: "centre", "fit" or "keep"."""
        if self.place != "auto":
            return self.place
        if (trace := self.beside(scenario.sites).trace).origin:
            return "keep" if trace.options.origin or trace.options.around else "centre"
        overlaps = self.trace.overlaps(np.reshape(scenario.bounds_m, (2, 2)))
        return "keep" if overlaps and (scenario.sites or not isinstance(scenario.area, str)) else "centre"

    def on_layout(self, xy_m: np.ndarray, scenario: "Scenario") -> np.ndarray:
        """Positions of the trace `beside` the scenario's sites, in the coordinates of the layout."""
        if (place := self.placement(scenario)) == "keep":
            return xy_m + self.offset_m
        own = np.reshape(self.beside(scenario.sites).trace.bounds_m, (2, 2))
        area = np.reshape(scenario.bounds_m, (2, 2))
        scale = 1.0
        if place == "fit":
            scale = min(1.0, *((area[1] - area[0]) / np.maximum(own[1] - own[0], 1e-9)))
            if folding.folds(scenario, size_m := scale * (own[1] - own[0])):
                scale /= max(1.0, *folding.unfolded_reach(scenario, size_m / 2 * [(1, 1), (1, -1)]))
        return (xy_m - own.mean(axis=0)) * scale + area.mean(axis=0) + self.offset_m

    def _kept(self, xy_m: np.ndarray, scenario: "Scenario") -> np.ndarray:
        """Which of these positions on the layout `crop` keeps."""
        inside = _inside(xy_m, scenario)
        if scenario.wraps:
            placed = self.on_layout(np.reshape(self.trace.bounds_m, (2, 2)), scenario)
            low, high = np.clip(placed, *np.reshape(scenario.bounds_m, (2, 2)))
            if folding.folds(scenario, high - low):
                inside &= folding.unfolded_reach(scenario, xy_m - (low + high) / 2) <= 1 + 1e-9
        return inside

    def paths(self, rng: np.random.Generator, scenario: "Scenario") -> np.ndarray:
        """One episode's positions. A user follows one node; users left without one are absent throughout.

        Args:
            rng: Picks the time window and the nodes.
            scenario: Gives the users, the steps and the area.

        Returns:
            (n_steps + 1, n_users, 2) in metres, NaN while a user is absent.

        Raises:
            InputError: No node is ever in the users' area.
        """
        if (moved := self.beside(scenario.sites)) is not self:
            return TraceMobility.paths(moved, rng, scenario)
        trace, offsets_s = self.trace, scenario.step_s * np.arange(scenario.n_steps + 1)
        first, last = self.start_s or (trace.start_s, max(trace.start_s, trace.end_s - offsets_s[-1]))
        self._warn(scenario, last + offsets_s[-2])
        for _ in range(_WINDOW_TRIES if last > first else 1):
            paths = self._window(rng, scenario, rng.uniform(first, last) + offsets_s)
            if not np.isnan(paths[:-1]).all():
                return paths

        # Every window tried was empty, as at night. Choose one in which a step falls on a sample of the trace.
        usable = (trace.t_s >= first) & (trace.t_s <= last + offsets_s[-2])
        if self.crop:
            usable &= self._kept(self.on_layout(trace.xy_m, scenario), scenario)
        if last > first and usable.any():
            time = rng.choice(trace.t_s[usable])
            steps_before = np.ceil(max(time - last, 0) / scenario.step_s)
            paths = self._window(rng, scenario, time - steps_before * scenario.step_s + offsets_s)
            if not np.isnan(paths[:-1]).all():
                return paths
        problem = "no node is in the users' area at any step of an episode"
        remedy = 'set start_s or offset_m, place="centre", place="fit" or crop=False, or a larger area'
        raise error_at(trace.path, None, f"{problem}. The trace covers {_span(trace)}; {remedy}")

    def _window(self, rng: np.random.Generator, scenario: "Scenario", times_s: np.ndarray) -> np.ndarray:
        """The paths of a random choice among the nodes that are in the area at one of these times."""
        n = scenario.n_users
        paths = np.full((len(times_s), n, 2), np.nan)
        if self.trace.n_nodes <= n:  # user i is node i
            paths[:, : self.trace.n_nodes] = self._placed(np.arange(self.trace.n_nodes), scenario, times_s)
            return paths
        nodes, filled = rng.permutation(self.trace.nodes_between(times_s[0], times_s[-1])), 0
        while filled < n and len(nodes):
            batch, nodes = np.split(nodes, [max(n, 64)])
            placed = self._placed(batch, scenario, times_s)
            placed = placed[:, ~np.isnan(placed[:-1, :, 0]).all(axis=0)][:, : n - filled]
            paths[:, filled : filled + placed.shape[1]] = placed
            filled += placed.shape[1]
        return paths

    def _placed(self, nodes: np.ndarray, scenario: "Scenario", times_s: np.ndarray) -> np.ndarray:
        placed = self.on_layout(self.trace.positions_at(times_s, nodes), scenario)
        if self.crop:
            placed[~self._kept(placed, scenario)] = np.nan
        return placed

    def _warn(self, scenario: "Scenario", last_step_s: float) -> None:
        """Warn if the trace ends before the episode or lies largely outside the area. Python shows each text once."""
        trace = self.trace
        if last_step_s > trace.end_s + 1e-6 and trace.duration_s > 0:
            problem = f"ends up to {last_step_s - trace.end_s:,.6g} s before the episode's last step"
            effect = f"users then {'stand still' if trace.hold else 'are absent'}: lower n_steps or step_s"
            warnings.warn(f"{trace.path.name} {problem}, and {effect}", InputWarning, stacklevel=1)
        if scenario.sites and self.place == "auto" and (off_the_map := self._off_the_map(scenario)):
            warnings.warn(off_the_map, InputWarning, stacklevel=1)
        spread = trace.xy_m[:: 1 + len(trace.xy_m) // 256]
        if self.crop and self.place == "auto":
            placed = self.on_layout(spread, scenario)
            share = _inside(placed, scenario).mean()
            if (kept := self._kept(placed, scenario).mean()) < share:
                problem = f"about {max(1 - kept, 0.01):.0%} of {trace.path.name} is left out, since wrap-around would"
                problem += " lay it beside users who are far away"
                remedy = 'set place="fit" to shrink it, or give the scenario wrap_around=False and a large enough area'
                accept = f'to accept this set place="{self.placement(scenario)}"'
                warnings.warn(f"{problem}: {remedy}; {accept}", InputWarning, stacklevel=1)
            elif share < 0.75 and isinstance(scenario.area, str):
                problem = f"about {1 - share:.0%} of {trace.path.name} lies outside the users' area"
                remedy = 'set place="fit" to shrink it, a larger area, or place="centre" to accept this'
                warnings.warn(f"{problem}, where nodes are absent: {remedy}", InputWarning, stacklevel=1)

    def _off_the_map(self, scenario: "Scenario") -> str | None:
        """The warning for a trace that shares no map with the own sites, if it does not."""
        trace, origin = self.trace, map_origin(scenario.sites)
        centred = self.placement(scenario) == "centre"
        effect = (
            "it was moved to the middle of the users' area" if centred else "its origin was put on theirs"
        )
        remedy = 'to put it in the middle without this warning set place="centre"'
        if origin and trace.degrees is not None and origin != trace.origin:
            problem = "was recorded far from the sites"
            if distances_m(trace.degrees[:1, ::-1], origin)[0] < _SAME_CITY_M:
                order = "lon-lat" if trace.options.order == "lat-lon" else "lat-lon"
                remedy = f'its longitude and latitude seem swapped, so set order="{order}"'
        elif centred and trace.origin:
            problem = "is in degrees and the sites are in metres"
            remedy = f"set origin to the [longitude, latitude] of the sites' (0, 0), or {remedy}"
        elif centred:
            problem = "does not overlap the sites"
        else:
            return None
        return f"{trace.path.name} {problem}, so {effect}: {remedy}"
