"""A map of a scenario: its sites, the users' area and where the users go."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.patches import Rectangle
from matplotlib.transforms import Affine2D

from d2d_gym.errors import InputError
from d2d_gym.io.files import atomic_path
from d2d_gym.io.traces import TraceMobility
from d2d_gym.scenario import Scenario, Site

FORMATS = (".png", ".pdf", ".svg")

_MOST_MOVES = 100_000  # more would not show, and slow the drawing
_TRACE, _MACRO, _SMALL, _AREA = "#0072b2", "#d55e00", "#009e73", "#555555"
_NEEDLE = [(0, 0), (-0.22, 1), (0.22, 1), (0, 0)]  # a sector's marker, pointing north


def trace_moves(mobility: TraceMobility, scenario: Scenario) -> np.ndarray:
    """(moves, 2, 2): the ends of the trace's straight moves on the layout. A lone sample has length 0."""
    trace = mobility.beside(scenario.sites).trace
    starts = np.flatnonzero(trace.linked | ~np.roll(trace.linked, 1))
    starts = starts[:: 1 + len(starts) // _MOST_MOVES]
    ends = np.stack([starts, starts + trace.linked[starts]], 1)
    return mobility.on_layout(trace.xy_m[ends], scenario)


def _draw_sites(axes: Axes, sites: Sequence[Site]) -> None:
    scale = 1 if len(sites) <= 150 else 0.4
    for kind, name, marker, colour in (("macro", "macro", "^", _MACRO), ("small", "small cell", "s", _SMALL)):
        for serves in (True, False):
            chosen = [site for site in sites if site.kind == kind and site.serves == serves]
            if not chosen:
                continue
            x, y = np.unique([(site.x_m, site.y_m) for site in chosen], axis=0).T
            label = name if serves else f"{name}, only interferes"
            size, face = (60 if kind == "macro" else 25) * scale, colour if serves else "white"
            axes.scatter(x, y, size, marker=marker, facecolors=face, edgecolors=colour, label=label, zorder=4)
            for azimuth in {site.azimuth_deg for site in chosen if site.azimuth_deg is not None}:
                x, y = np.array([(site.x_m, site.y_m) for site in chosen if site.azimuth_deg == azimuth]).T
                needle = MarkerStyle(_NEEDLE, transform=Affine2D().rotate_deg(-azimuth))  # type: ignore[arg-type]
                axes.scatter(x, y, 1100 * scale, colour, marker=needle, alpha=0.35, linewidths=0, zorder=3)


def draw_map(path: Path, scenario: Scenario, sites: Sequence[Site], moves: np.ndarray, label: str) -> None:
    """Draw movements over the sites, with north up.

    Args:
        path: The picture to write, whose suffix is one of `FORMATS`.
        scenario: Gives the users' area.
        sites: The sites to draw.
        moves: (moves, 2, 2) metres: the two ends of each straight move.
        label: What the legend calls the movements.

    Raises:
        InputError: The suffix is unknown.
    """
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: the drawing must end in {', '.join(FORMATS)}")
    figure = Figure((7.5, 7), layout="constrained")
    axes = figure.add_subplot(xlabel="east (m)", ylabel="north (m)")
    if (town := scenario.radio_map) is not None and town.buildings is not None:
        west, south, east, north = town.bounds_m
        axes.imshow(
            town.buildings, "Greys", vmin=0, vmax=3, origin="lower", extent=(west, east, south, north)
        )
    still = (moves[:, 0] == moves[:, 1]).all(axis=1)
    if not still.all():
        alpha = float(np.clip(60 / np.sqrt(len(moves)), 0.15, 0.8))
        lines = LineCollection(list(moves[~still]), colors=_TRACE, linewidths=1, alpha=alpha, rasterized=True)
        axes.add_collection(lines)
        axes.plot([], [], color=_TRACE, label=label)
    if still.any():
        x, y = np.unique(moves[still, 0], axis=0).T
        axes.scatter(x, y, 6, _TRACE, linewidths=0, label="standing")
    x_min, y_min, x_max, y_max = scenario.bounds_m
    hexagons = isinstance(scenario.area, str) and not (scenario.sites and scenario.area == "auto")
    width, height = x_max - x_min, y_max - y_min
    area = Rectangle((x_min, y_min), width, height, fill=False, edgecolor=_AREA, linestyle="--")
    area.set_label("around the users' area" if hexagons else "users' area")
    axes.add_patch(area)
    _draw_sites(axes, sites)
    axes.margins(0.07)
    axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(useOffset=False, style="plain")
    legend = figure.legend(loc="outside lower center", ncols=3, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=130)
