"""A `Scene` as a picture: a map of the users over a chart of the cells' loads, and their legend."""

import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from d2d_gym.network import layout
from d2d_gym.network import rows as R
from d2d_gym.network.worlds import Worlds
from d2d_gym.render.labels import Label, Rectangle, Symbol, place_labels
from d2d_gym.render.pen import INK, WHITE, Pen, Point, shorten, text_width
from d2d_gym.render.scene import (
    Scene,
    area_hexagons,
    link_offsets_m,
    sector_ranks,
    serving_cells,
    site_positions_m,
    view_box,
)
from d2d_gym.scenario import Scenario
from d2d_gym.scenario.parts import MapLike

# Sizes in pixels. A frame's sides are multiples of 16, which video encoders prefer.
WIDTH, HEIGHT, LEGEND_HEIGHT, MARGIN = 512, 640, 96, 12
MAP_TOP, MAP_SIZE = 54, (WIDTH - 2 * MARGIN, 464)
MAP_FRAME = (MARGIN, MAP_TOP, MARGIN + MAP_SIZE[0], MAP_TOP + MAP_SIZE[1])
CHART_LEFT, CHART_TOP, CHART_BOTTOM = 54, 544, 620
MOST_BARS = 57  # 19 sites of 3 sectors; beyond this many cells, the chart shows the busiest

# Hues from Okabe and Ito's colour-blind safe set. The colours of energy also differ in lightness.
ENERGY_COLOURS = ("#0072b2", "#ffffff", "#f0e442", "#e66100", "#4d1300")
AREA_COLOURS = ("#efefec", "#d2e8df")  # by tier
SECTOR_COLOURS = (AREA_COLOURS[0], "#dde4ee", "#f3e6d4")  # the areas of a macro's sectors, in turn
BAND_COLOURS = ("#56687a", "#b4c0cc")  # downlink, uplink
BUILDING, BORDER, SITE, FAINT = "#bdb7ae", "#b9c2be", "#00664b", "#666666"
ROLE_MARKERS = {R.DIRECT: ("disc", 4.0), R.HEAD: ("square", 4.8), R.MEMBER: ("diamond", 5.2)}
WAITING_COLOUR, WAITING_RADIUS = "#cc79a7", 10.0  # of the halo around a user whose files wait
SITE_RADII = (9.0, 5.5)  # by tier
SECTOR_REACH = 1.7  # the length of a sector's wedge, in site radii
BEAM_DEG = 65  # the wedge's angle, which is the antenna's half-power width
ARROW_RADIUS, ARROW_TEXT = 8, 11  # of the sign for a site beyond the map, and its font size
MOST_LABELS = 100  # of more cells in view, none is numbered


def energy_edges(budget: float) -> list[float]:
    """The overconsumptions at which a user's colour changes."""
    rounding = 1e-9
    return [-rounding, rounding, max(budget, rounding), max(1.0, 2 * budget)]


def _percent(share: float) -> str:
    return f"{round(100 * share, 1):,g} %"


def _distance(metres: float) -> str:
    return f"{metres:.0f} m" if metres < 999.5 else f"{round(metres / 1000, 1):,g} km"


def _arrow(pen: Pen, at: Point, bearing_deg: float) -> None:
    angles = np.radians(bearing_deg + np.array([0, 140, 180, 220]))
    reach = ARROW_RADIUS * np.array([1, 1, 0.3, 1])
    pen.polygon(
        list(zip(at[0] + reach * np.sin(angles), at[1] - reach * np.cos(angles), strict=True)), SITE, SITE
    )


def _wedge(pen: Pen, at: Point, length: float, azimuth_deg: float, fill: str, outline: str) -> None:
    angles = np.radians(azimuth_deg + BEAM_DEG * np.linspace(-0.5, 0.5, 7))
    arc = [(at[0] + length * math.sin(a), at[1] - length * math.cos(a)) for a in angles]
    pen.polygon([at, *arc], fill, outline)


def _dotted(pen: Pen, start: np.ndarray, end: np.ndarray, width: float, box: Sequence[float]) -> None:
    """The part of a dotted line that lies in the box: left, top, right, bottom."""
    points = np.linspace(start, end, 2 * math.ceil(math.dist(start, end) / 5) + 2)
    for dash in points.reshape(-1, 2, 2):
        if ((dash >= box[:2]) & (dash <= box[2:])).all():
            pen.line(dash.tolist(), INK, width)


class Panel:
    """Draws the steps of one episode. What stays the same throughout is drawn once."""

    def __init__(self, worlds: Worlds, b: int) -> None:
        self.scenario, self.seed = worlds.scenario, int(worlds.seeds[b])
        self.box = view_box(worlds, b, MAP_SIZE[0] / MAP_SIZE[1])
        self.px_per_m = MAP_SIZE[0] / (self.box[2] - self.box[0])
        self._zoom = min(1.0, max(0.4, (100 / self.scenario.n_users) ** 0.3))  # of the users' markers
        cells = serving_cells(worlds, b, self.box, MAP_SIZE)
        tints = np.array([ImageColor.getrgb(c) for c in (*SECTOR_COLOURS, AREA_COLOURS[R.SMALL])], np.uint8)
        turns = sector_ranks(self.scenario) % len(SECTOR_COLOURS)
        areas = tints[np.where(worlds.sites[b, :, 2] == R.SMALL, -1, turns)][cells]
        # 3GPP's shadowing makes the cells' borders ragged, so there the sectors' colours alone tell them apart.
        if (town := self.scenario.radio_map) is not None:
            self._draw_town(areas, town)
        elif self.scenario.channel == "paper" or not turns.any():
            areas[1:][cells[1:] != cells[:-1]] = ImageColor.getrgb(BORDER)
            areas[:, 1:][cells[:, 1:] != cells[:, :-1]] = ImageColor.getrgb(BORDER)
        pen = Pen(self._fade_outside(Image.fromarray(areas)))
        self._sites_px = self.pixels(site_positions_m(worlds, b, self.box))
        within = (self._sites_px >= MAP_FRAME[:2]) & (self._sites_px <= MAP_FRAME[2:])
        self._in_view = within[:, 0] & within[:, 1]
        self._symbols, self._label_size = self._draw_sites(pen, worlds.sites[b, :, 2].astype(int))
        self._scale_box = self._draw_scale(pen)
        self.labels = place_labels(self._symbols, self._label_size, MAP_FRAME, [self._scale_box])
        self._signs: dict[tuple[int, ...], tuple[list[Symbol], list[Label]]] = {}
        self._background = Image.new("RGB", (WIDTH, HEIGHT), WHITE)
        self._background.paste(pen.finish(), (MARGIN, MAP_TOP))

    def pixels(self, position_m: np.ndarray) -> np.ndarray:
        """Where positions, (..., 2), lie in the picture."""
        return (position_m - (self.box[0], self.box[3])) * (self.px_per_m, -self.px_per_m) + (MARGIN, MAP_TOP)

    def draw(self, scene: Scene, title: str = "") -> Image.Image:
        """One step of the episode, under this title."""
        pen = Pen(self._background)
        self._draw_heading(pen, scene, title)
        arrows, notes = self.signs(scene)
        for labels, size in ((self.labels, self._label_size), (notes, ARROW_TEXT)):
            for label in labels:
                pen.label(label.at, label.text, size, SITE)
                if label.leader:
                    pen.line(label.leader, SITE, 0.5)
        for arrow in arrows:
            _arrow(pen, arrow.at, arrow.bearing_deg + 180)
        self._draw_users(pen, scene)
        _draw_loads(pen, scene, "used" if self.scenario.file_traffic else "needed")
        return pen.finish()

    def signs(self, scene: Scene) -> tuple[list[Symbol], list[Label]]:
        """An arrow at the map's edge towards each mast beyond it that serves users, and the arrows' labels."""
        beyond = tuple(k for k in scene.serving if not self._in_view[k])
        if beyond not in self._signs:
            masts: dict[Point, list[int]] = {}
            for k in beyond:
                masts.setdefault(tuple(self._sites_px[k]), []).append(k)
            arrows = [self._arrow_to(mast, cells) for mast, cells in masts.items()]
            sites = [symbol._replace(text="") for symbol in self._symbols]
            taken = [self._scale_box, *(label.box for label in self.labels)]
            self._signs[beyond] = arrows, place_labels(arrows + sites, ARROW_TEXT, MAP_FRAME, taken)
        return self._signs[beyond]

    def _arrow_to(self, mast: Point, cells: list[int]) -> Symbol:
        """The arrow lies on the line from the map's middle to the mast. Its text lies inwards."""
        middle = np.reshape(MAP_FRAME, (2, 2)).mean(axis=0)
        offset, clear = mast - middle, ARROW_RADIUS + 2
        x, y = middle + offset / (abs(offset) / (np.array(MAP_SIZE) / 2 - clear)).max()
        left, top, right, _ = self._scale_box
        if left - clear < x < right + clear and y > top - clear:
            x, y = middle + offset * (top - clear - middle[1]) / offset[1]
        names = shorten(", ".join(map(str, cells)), ARROW_TEXT, 90)
        text = f"cell{'s' * (len(cells) > 1)} {names}: {_distance(math.hypot(*offset) / self.px_per_m)}"
        return Symbol((x, y), ARROW_RADIUS, math.degrees(math.atan2(-offset[0], offset[1])), text)

    def _draw_town(self, areas: np.ndarray, town: MapLike) -> None:
        """Paint the buildings over the cells' areas, and leave white what lies outside the map."""
        x_m = self.box[0] + (np.arange(MAP_SIZE[0]) + 0.5) / self.px_per_m
        y_m = self.box[3] - (np.arange(MAP_SIZE[1]) + 0.5) / self.px_per_m
        x, y = (
            np.floor((m - town.bounds_m[k]) / town.cell_m[k]).astype(int) for k, m in enumerate((x_m, y_m))
        )
        inner_x, inner_y = x.clip(0, len(town.x_m) - 1), y.clip(0, len(town.y_m) - 1)
        if town.buildings is not None:
            areas[town.buildings[inner_y[:, None], inner_x]] = ImageColor.getrgb(BUILDING)
        areas[(y != inner_y)[:, None] | (x != inner_x)] = ImageColor.getrgb(WHITE)

    def _fade_outside(self, areas: Image.Image) -> Image.Image:
        if hexagons := area_hexagons(self.scenario):
            outlines = [(self.pixels(corners) - (MARGIN, MAP_TOP)).ravel().tolist() for corners in hexagons]
            veil = Image.new("L", MAP_SIZE, 205)
            for outline in outlines:
                ImageDraw.Draw(veil).polygon(outline, 0)
            areas.paste(WHITE, mask=veil)
            for outline in outlines if self.scenario.sectors > 1 else ():
                ImageDraw.Draw(areas).polygon(outline, outline=BORDER)
        return areas

    def _draw_sites(self, pen: Pen, tiers: np.ndarray) -> tuple[list[Symbol], int]:
        """Draw the sites in view. Return them, and the font size for their numbers."""
        azimuths, shown = layout.antennas(self.scenario)[:, layout.AZIMUTH], np.flatnonzero(self._in_view)
        cells, symbols = shown[shown < self.scenario.n_cells], []
        shrink = 0.5 if len(cells) > MOST_LABELS else 0.7 if np.isfinite(azimuths[cells]).sum() > 30 else 1.0
        for k in shown:
            (x, y), radius = self._sites_px[k], shrink * SITE_RADII[tiers[k]]
            serves, on_map = k < self.scenario.n_cells, (x - MARGIN, y - MAP_TOP)
            fill, outline = (SITE, SITE) if serves else (WHITE, FAINT)
            text = str(k) if serves and len(cells) <= MOST_LABELS else ""
            if math.isnan(azimuths[k]):
                pen.marker("triangle", on_map, radius, fill, outline)
                symbols.append(Symbol((x, y), 1.2 * radius, 60, text))
            else:
                _wedge(pen, on_map, SECTOR_REACH * radius, azimuths[k], fill, outline)
                symbols.append(Symbol((x, y), SECTOR_REACH * radius, azimuths[k], text))
        return symbols, 11 if shrink == 1 else 9

    def _draw_scale(self, pen: Pen) -> Rectangle:
        """Draw the scale bar in the lower corner with fewer cells, and return what it covers of the picture."""
        most_m = 110 / self.px_per_m
        decade = 10 ** math.floor(math.log10(most_m))
        length_m = max(decade * digit for digit in (1, 2, 5) if decade * digit <= most_m)
        bar, y = length_m * self.px_per_m, MAP_SIZE[1] - 10
        cells = np.flatnonzero(self._in_view[: self.scenario.n_cells])
        x_px, y_px = (self._sites_px[cells] - (MARGIN, MAP_TOP)).T
        low = x_px[y_px > y - 30]
        hides_more = (low < bar + 30).sum() > (low > MAP_SIZE[0] - bar - 30).sum()
        left = MAP_SIZE[0] - 10 - bar if hides_more else 10
        right = left + bar
        pen.box(left - 10, y - 20, right + 10, MAP_SIZE[1], WHITE)
        pen.line([(left, y - 4), (left, y), (right, y), (right, y - 4)], FAINT)
        pen.text(((left + right) / 2, y - 10), _distance(length_m), 11, FAINT, "mm")
        return MARGIN + left - 10, MAP_TOP + y - 20, MARGIN + right + 10, MAP_FRAME[3]

    def _draw_heading(self, pen: Pen, scene: Scene, title: str) -> None:
        s, present = self.scenario, np.count_nonzero(np.isfinite(scene.position_m[:, 0]))
        clock = f"seed {self.seed}, step {scene.step} of {s.n_steps}"
        pen.text((WIDTH - MARGIN, 18), clock, 12, FAINT, "rm")
        pen.text((MARGIN, 17), shorten(title, 18, MAP_SIZE[0] - text_width(clock, 12) - 12), 18)
        over = np.count_nonzero(scene.overconsumption > energy_edges(s.energy_budget)[2])
        saving = f"saving in PRBs needed {round(100 * scene.prb_saving)} %"
        if s.file_traffic:
            saving = f"waiting time saved {round(100 * scene.waiting_saved)} %"
        facts = (
            f"users {present}" + (f" of {s.n_users}" if present < s.n_users else ""),
            f"clusters {np.count_nonzero(scene.role == R.HEAD)}",
            saving,
            f"over budget {over}",
        )
        line = "  ·  ".join(facts)
        pen.text((MARGIN, 41), line, 13 if text_width(line, 13) <= MAP_SIZE[0] else 11)

    def _draw_users(self, pen: Pen, scene: Scene) -> None:
        places: list[Point] = [(x, y) for x, y in self.pixels(scene.position_m).tolist()]
        shades = np.searchsorted(energy_edges(self.scenario.energy_budget), scene.overconsumption)
        offsets = link_offsets_m(self.scenario, scene) * (self.px_per_m, -self.px_per_m)
        present = np.isfinite(scene.position_m[:, 0])
        for user in scene.waiting:
            if present[user]:
                pen.marker("disc", places[user], WAITING_RADIUS * self._zoom, WAITING_COLOUR, WAITING_COLOUR)
        for i in np.flatnonzero(scene.role == R.MEMBER):
            member, head = np.array([places[i], places[scene.head[i]]])
            if math.dist(member + offsets[i], head) < 1:
                pen.line([places[i], places[scene.head[i]]], INK, 1.5 * self._zoom)
            else:  # it leaves the map at one edge and comes back at another
                _dotted(pen, member, member + offsets[i], 1.5 * self._zoom, MAP_FRAME)
                _dotted(pen, head, head - offsets[i], 1.5 * self._zoom, MAP_FRAME)
        for role in (R.DIRECT, R.MEMBER, R.HEAD):
            shape, radius = ROLE_MARKERS[role]
            for i in np.flatnonzero(present & (scene.role == role)):
                pen.marker(shape, places[i], radius * self._zoom, ENERGY_COLOURS[shades[i]])


def _draw_loads(pen: Pen, scene: Scene, counted: str) -> None:
    """Two bars for each cell. The axis follows the load without clusters, which no policy changes."""
    peak = scene.direct_load.max(axis=0)
    cells = np.sort(np.argsort(-peak, kind="stable")[:MOST_BARS])
    top, right = max(1, math.ceil(peak.max())), WIDTH - MARGIN
    which = "each cell" if len(cells) == len(peak) else f"the {len(cells)} busiest of {len(peak):,} cells"
    pen.text((MARGIN, CHART_TOP - 15), f"PRBs {counted} in {which}, as a share of its capacity", 11, FAINT)

    def height(load: float) -> float:
        return CHART_BOTTOM - min(load / top, 1.0) * (CHART_BOTTOM - CHART_TOP)

    for level in {0, 1, top}:
        pen.line([(CHART_LEFT, height(level)), (right, height(level))], FAINT if level == 1 else BORDER)
        if level != 1 or top <= 6:
            pen.text((CHART_LEFT - 4, height(level)), f"{100 * level} %", 10, FAINT, "rm")
    slot = (right - CHART_LEFT) / len(cells)
    bar = min(0.4 * slot, 26)
    label_every = math.ceil((text_width(str(cells[-1]), 9) + 1) / slot)
    for place, k in enumerate(cells):
        middle = CHART_LEFT + (place + 0.5) * slot
        for band, left in enumerate((middle - bar, middle)):
            load, direct_y = scene.load[band, k], height(scene.direct_load[band, k])
            pen.box(left, height(load), left + bar, CHART_BOTTOM, BAND_COLOURS[band])
            if load > top:
                pen.marker("triangle", (left + bar / 2, CHART_TOP - 3), 3, INK)
            pen.line([(left, direct_y), (left + bar, direct_y)], INK, 2)
        if place % label_every == 0:
            pen.text((middle, CHART_BOTTOM + 9), str(k), 11 if slot > 30 else 9, SITE, "mm")


@functools.lru_cache(maxsize=8)
def _legend(budget: float, width: int, sectors: bool, wraps: bool, files: bool) -> Image.Image:
    """The legend: four rows under one panel, two under several."""
    _, _, within, far = map(_percent, energy_edges(budget))
    energies = ("saves", "none", f"≤ {within} (budget)", f"≤ {far}", "more")
    names = {R.DIRECT: "direct", R.HEAD: "head", R.MEMBER: "member"}
    groups: dict[str, list[tuple[str, float, str, str]]] = {
        "Role": [
            *((*ROLE_MARKERS[role], WHITE, name) for role, name in names.items()),
            ("line", 1.5, INK, "D2D link"),
        ],
        "Extra energy": [("disc", 5, *pair) for pair in zip(ENERGY_COLOURS, energies, strict=True)],
        "Site": [
            ("triangle", SITE_RADII[0], SITE, "macro"),
            ("triangle", SITE_RADII[1], SITE, "small cell"),
            ("square", 5, AREA_COLOURS[1], "its area"),
            ("triangle", SITE_RADII[1], WHITE, "only interferes"),
        ],
        "Load": [
            ("square", 5, BAND_COLOURS[0], "downlink"),
            ("square", 5, BAND_COLOURS[1], "uplink and D2D"),
            ("line", 2, INK, "without clusters"),
        ],
    }
    if sectors:
        groups["Site"].insert(1, ("wedge", 13, SITE, "sector"))
    if wraps:
        groups["Role"].append(("dots", 1.5, INK, "wraps around"))
    if files:
        groups["Load"].append(("disc", 7, WAITING_COLOUR, "files wait"))
    columns = 1 if width < 2 * WIDTH else 2
    pen = Pen(Image.new("RGB", (width, LEGEND_HEIGHT // columns), WHITE))
    for index, (heading, entries) in enumerate(groups.items()):
        row, column = divmod(index, columns)
        x, y = (width - columns * WIDTH) / 2 + column * WIDTH + MARGIN, 14 + 21 * row
        pen.text((x, y), heading, 11, FAINT)
        x += max(text_width(heading, 11), 28) + 6
        for shape, size, colour, label in entries:
            if shape == "line":
                pen.line([(x, y), (x + 14, y)], colour, size)
            elif shape == "dots":
                _dotted(pen, np.array((x, y)), np.array((x + 14, y)), size, (0, 0, width, LEGEND_HEIGHT))
            elif shape == "wedge":
                _wedge(pen, (x, y), size, 90, colour, colour)
            else:
                pen.marker(shape, (x + 7, y), size, colour)
            pen.text((x + 18, y), label, 11)
            x += 27 + text_width(label, 11)
    return pen.finish()


def compose(
    panels: Sequence[Image.Image], energy_budget: float, scenario: Scenario | None = None
) -> Image.Image:
    """The panels in rows of up to four, over one legend. `scenario` adds sectors, wrap-around and files to it."""
    s = scenario or Scenario()
    sectors = any(site.azimuth_deg is not None for site in s.sites) if s.sites else s.sectors > 1
    rows = math.ceil(len(panels) / 4)
    columns = math.ceil(len(panels) / rows)
    legend = _legend(energy_budget, columns * WIDTH, sectors, s.wraps, s.file_traffic)
    image = Image.new("RGB", (legend.width, rows * HEIGHT + legend.height), WHITE)
    for index, panel in enumerate(panels):
        image.paste(panel, (index % columns * WIDTH, index // columns * HEIGHT))
    image.paste(legend, (0, rows * HEIGHT))
    return image


def save_gif(frames: Iterator[Image.Image], sample: Image.Image, path: Path | BinaryIO, fps: float) -> None:
    """A looping GIF. All frames get the palette of `sample`, so that only what moves is stored again."""
    palette = sample.quantize(255)  # the last index marks unchanged pixels
    indexed = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    next(indexed).save(path, "GIF", save_all=True, append_images=indexed, duration=1000 / fps, loop=0)
