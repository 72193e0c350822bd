"""Where sites stand and where users may be."""

import math
from collections.abc import Sequence

import numpy as np

from d2d_gym.jit import int64, kernel, loop
from d2d_gym.network import draws
from d2d_gym.network.rows import MACRO, SMALL
from d2d_gym.scenario import Scenario, Site

# A region is (shape, centre x, centre y, half width, half height).
Region = tuple[float, float, float, float, float]
RECTANGLE, DISC, HEXAGON, SEVEN_HEXAGONS, NINETEEN_HEXAGONS = 0.0, 1.0, 2.0, 3.0, 4.0
_SIN_60 = math.sqrt(3) / 2
_RING = np.array([(math.cos(k * math.pi / 3), math.sin(k * math.pi / 3)) for k in range(6)])
MACROS = np.vstack([(0.0, 0.0), _RING, 2 * _RING, _RING + np.roll(_RING, 1, axis=0)])  # in site distances
# Clockwise from north. TR 38.901, 7.8, gives them as 30°, 150° and 270° from east.
SECTOR_AZIMUTHS_DEG = (60.0, 300.0, 180.0)
HEIGHTS_M = {"uma": 25.0, "umi": 10.0}  # TR 38.901, table 7.2-1
MAST, MAST_HEIGHT, AZIMUTH = range(3)  # columns of `antennas`
_TRIES = 10_000
_FOLD_STEPS, _FOLD_USERS = 4, 1000  # how much of an episode `folded_users` looks at


def user_regions(scenario: Scenario) -> np.ndarray:
    """(hotspots + 1, 5): each hotspot's region, then the whole area."""
    x_min, y_min, x_max, y_max = scenario.bounds_m
    shape = RECTANGLE
    if isinstance(scenario.area, str) and not (scenario.area == "auto" and scenario.sites):
        shape = {1: HEXAGON, 7: SEVEN_HEXAGONS, 19: NINETEEN_HEXAGONS}[scenario.n_hexagons]
    box = ((x_min + x_max) / 2, (y_min + y_max) / 2, (x_max - x_min) / 2, (y_max - y_min) / 2)
    spots = [(DISC, spot.x_m, spot.y_m, spot.radius_m, spot.radius_m) for spot in scenario.hotspots]
    return np.array([*spots, (shape, *box)])


def fixed_sites(scenario: Scenario) -> np.ndarray:
    """(sites, 3): x, y and tier, serving sites first. Small cells stand at their macro until they are dropped."""
    if scenario.sites:
        return np.array(
            [(s.x_m, s.y_m, MACRO if s.kind == "macro" else SMALL) for s in _serving_first(scenario)]
        )
    tiers = [MACRO] * scenario.sectors + [SMALL] * scenario.small_cells_per_macro
    macros = MACROS[: scenario.n_macros] * scenario.site_distance_m
    return np.array([(x, y, tier) for x, y in macros for tier in tiers])


def serving_order(sites: Sequence[Site]) -> list[int]:
    """The places in a scenario's own `sites` of the rows of `fixed_sites`."""
    return sorted(range(len(sites)), key=lambda s: not sites[s].serves)


def _serving_first(scenario: Scenario) -> list[Site]:
    return [scenario.sites[s] for s in serving_order(scenario.sites)]


def sites_of(scenario: Scenario) -> tuple[Site, ...]:
    """The scenario's own sites, or else those of its grid, in the order of the rows that `site_gains` must return.

    Small cells that are drawn for each episode stand at their macro here.
    """
    return scenario.sites or tuple(
        Site(
            x,
            y,
            "small" if tier else "macro",
            s < scenario.n_cells,
            None if np.isnan(azimuth) else azimuth,
            height,
        )
        for s, (x, y, tier, _, height, azimuth) in enumerate(
            np.hstack([fixed_sites(scenario), antennas(scenario)])
        )
    )


def antennas(scenario: Scenario) -> np.ndarray:
    """(sites, 3), in the order of `fixed_sites`: the first sector of the same mast, height in m, and azimuth.

    The azimuth is in degrees clockwise from north, and NaN for an antenna that radiates all round.
    """
    sites, masts = fixed_sites(scenario), dict[tuple[float, ...], int]()
    macro_m = HEIGHTS_M["umi" if scenario.channel == "umi" else "uma"]
    table = np.full((len(sites), 3), np.nan)
    table[:, MAST_HEIGHT] = np.where(sites[:, 2] == MACRO, macro_m, HEIGHTS_M["umi"])
    for s, site in enumerate(_serving_first(scenario)):
        table[s, MAST_HEIGHT] = site.height_m or table[s, MAST_HEIGHT]
        table[s, AZIMUTH] = np.nan if site.azimuth_deg is None else site.azimuth_deg
    if not scenario.sites and scenario.sectors > 1:
        table[sites[:, 2] == MACRO, AZIMUTH] = SECTOR_AZIMUTHS_DEG * scenario.n_macros
    for s, site in enumerate(sites):
        table[s, MAST] = s if np.isnan(table[s, AZIMUTH]) else masts.setdefault(tuple(site), s)
    return table


def wrap_shift_m(scenario: Scenario) -> tuple[float, float]:
    """From the grid's centre to that of a copy beside it; zero without wrap-around. Five more lie 60° apart."""
    along, across = {7: (2, 1), 19: (3, 2)}[scenario.n_macros]
    x, y = (along * _RING[0] + across * _RING[1]) * scenario.site_distance_m * scenario.wraps
    return x, y


def folded_users(scenario: Scenario, paths: np.ndarray) -> list[str]:
    """A message if these paths leave the grid so far that wrap-around lays some users among others."""
    if not scenario.wraps:
        return []
    steps = [xy[np.isfinite(xy[:, 0])][:_FOLD_USERS] for xy in paths[:: 1 + len(paths) // _FOLD_STEPS]]
    shifts = complex(*wrap_shift_m(scenario)) * np.exp(1j * np.pi / 3 * np.arange(6))
    macros = MACROS[: scenario.n_macros] * scenario.site_distance_m
    for shift in np.stack([shifts.real, shifts.imag], 1):
        for xy in steps:
            to_grid, to_copy = (_nearest_m(xy, macros + place) for place in (0, shift))
            strays = (
                xy[to_copy < to_grid - 1e-3] - shift
            )  # where those in this copy of the grid count as being
            if (_nearest_m(strays, xy) <= min(scenario.d2d_range_m, np.hypot(*shift) / 2)).any():
                return [
                    f"users spread beyond the grid, which wrap-around repeats every {np.hypot(*shift):,.0f} m, so some "
                    "that are far apart count as neighbours: keep the area, the hotspots or the paths on the grid, "
                    'or set wrap_around=False and area="all"'
                ]
    return []


def _nearest_m(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each point's distance to the nearest of the others."""
    return np.linalg.norm(points[:, None] - others, axis=2).min(axis=1, initial=np.inf)


@loop
def _in_hexagon(x: float, y: float, apothem: float) -> bool:
    return abs(x) <= apothem and abs(x) / 2 + abs(y) * _SIN_60 <= apothem


@loop
def _in_grid(shape: float, half_width: float, x: float, y: float) -> bool:
    count, apothem = (7, half_width / 3) if shape == SEVEN_HEXAGONS else (19, half_width / 5)
    for k in range(count):
        if _in_hexagon(x - 2 * apothem * MACROS[k, 0], y - 2 * apothem * MACROS[k, 1], apothem):
            return True
    return False


@loop
def contains(region: Region, x: float, y: float) -> bool:
    """Whether a point lies in the region."""
    shape, centre_x, centre_y, half_width, half_height = region
    x, y = x - centre_x, y - centre_y
    if shape == HEXAGON:
        return _in_hexagon(x, y, half_width)
    if shape == DISC:
        return x * x + y * y <= half_width * half_width
    if shape == RECTANGLE:
        return abs(x) <= half_width and abs(y) <= half_height
    return _in_grid(shape, half_width, x, y)


@loop
def random_point(state: np.ndarray, region: Region) -> tuple[float, float]:
    """A uniform point in the region."""
    while True:
        x = region[1] + region[3] * (2 * draws.uniform(state) - 1)
        y = region[2] + region[4] * (2 * draws.uniform(state) - 1)
        if contains(region, x, y):
            return x, y


@kernel
def drop_small_cells(
    seed: int, distance_m: float, macro_gap_m: float, gap_m: float, sites: np.ndarray
) -> bool:
    """Move each small cell to a uniform point of its macro's hexagon that keeps both gaps; False if none does."""
    state = draws.stream(seed, int64(draws.SITES))
    macro_x = macro_y = 0.0
    for s in range(len(sites)):
        if sites[s, 2] == MACRO:
            macro_x, macro_y = sites[s, 0], sites[s, 1]
            continue
        for _ in range(_TRIES):
            x, y = random_point(state, (HEXAGON, macro_x, macro_y, distance_m / 2, distance_m / math.sqrt(3)))
            fits = (x - macro_x) ** 2 + (y - macro_y) ** 2 >= macro_gap_m**2
            for other in range(s):
                if (
                    sites[other, 2] == SMALL
                    and (x - sites[other, 0]) ** 2 + (y - sites[other, 1]) ** 2 < gap_m**2
                ):
                    fits = False
            if fits:
                sites[s, 0], sites[s, 1] = x, y
                break
        else:
            return False
    return True
