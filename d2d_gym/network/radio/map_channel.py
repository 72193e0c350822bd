"""Reading a radio map: the gain from each site, and the line of sight between phones."""

import functools
import math
from typing import NamedTuple

import numpy as np

from d2d_gym.jit import float32, formula, hot, int64, kernel, loop, single
from d2d_gym.network.layout import HEIGHTS_M, serving_order
from d2d_gym.network.radio import tr38901
from d2d_gym.network.radio.link_budget import larger, smaller
from d2d_gym.scenario.parts import MapLike, Site

# Entries of `Grid.frame`. The last two are cells for each metre.
WEST, SOUTH, PER_M_EAST, PER_M_NORTH = range(4)
# The line between two phones is tested at points this far apart, so that the time does not depend on the cells' size.
PROBE_M = 4.0
FARTHEST_SIGHT_M = 500.0  # TR 36.843 gives phones this far apart a line of sight in 3.6% of cases
# Shares of the line that are tested first. These few block most pairs.
_FIRST_PROBES = (0.5, 0.25, 0.75, 0.125, 0.875, 0.375, 0.625)
_PHONE_M, _NEAREST_M = 1.5, 10.0


class Grid(NamedTuple):
    """A map as compiled code reads it."""

    frame: np.ndarray  # (4,)
    gain: np.ndarray  # (y, x, sites) linear float32, without holes, the serving sites first
    streets: np.ndarray  # (y, x) uint8; (0, 0) if unknown
    buildings: np.ndarray  # likewise


def hidden_gain_db(site: Site, x_m: np.ndarray, y_m: np.ndarray, ghz: float) -> np.ndarray:
    """(y, x): TR 38.901's gain without line of sight, through that report's antenna element for a sector."""
    law, channel = (tr38901.URBAN_MACRO, "uma") if site.kind == "macro" else (tr38901.URBAN_MICRO, "umi")
    ground_m = np.maximum(np.hypot(x_m - site.x_m, y_m[:, None] - site.y_m), _NEAREST_M)
    slant_m = np.hypot(ground_m, (site.height_m or HEIGHTS_M[channel]) - _PHONE_M)
    loss_db = law.nlos_db + law.nlos_slope * np.log10(slant_m) + law.nlos_frequency_slope * math.log10(ghz)
    if site.azimuth_deg is None:
        return -loss_db
    aside_deg = (
        np.degrees(np.arctan2(x_m - site.x_m, y_m[:, None] - site.y_m)) - site.azimuth_deg + 180
    ) % 360 - 180
    return 8 - np.minimum(12 * (aside_deg / 65) ** 2, 30) - loss_db  # table 7.3-1


def filled_db(radio_map: MapLike, site: int, ghz: float) -> np.ndarray:
    """(y, x): one site's gains. A hole gets the lesser of the nearest traced gain and `hidden_gain_db`."""
    from scipy import ndimage  # slow to load

    gain_db = radio_map.gain_db[site]
    if (traced := gain_db > -np.inf).all():
        return gain_db
    nearest = ndimage.distance_transform_edt(~traced, radio_map.cell_m[::-1], False, True)
    hidden_db = hidden_gain_db(radio_map.sites[site], radio_map.x_m, radio_map.y_m, ghz)
    return np.where(traced, gain_db, np.minimum(gain_db[tuple(nearest)], hidden_db))


@functools.lru_cache(maxsize=2)
def grid_of(radio_map: MapLike, ghz: float) -> Grid:
    """The map's grid. It is kept, so that the networks of one process share it."""
    order = serving_order(radio_map.sites)
    gain = np.empty((*radio_map.gain_db.shape[1:], len(order)), np.float32)
    for place, site in enumerate(order):
        gain[..., place] = 10 ** (np.maximum(filled_db(radio_map, site, ghz), -240) / 10)
    streets, buildings = (
        np.zeros((0, 0), np.uint8) if mask is None else np.array(mask, np.uint8, order="C")
        for mask in (radio_map.streets, radio_map.buildings)
    )
    return Grid(
        np.array([*radio_map.bounds_m[:2], *(1 / size for size in radio_map.cell_m)]),
        gain,
        streets,
        buildings,
    )


@formula
def in_cells(grid: Grid, x_m: float, y_m: float) -> tuple[float, float]:
    """A position counted in cells from the south-west corner. One outside the map, or NaN, is moved to its edge."""
    x, y = (
        (x_m - grid.frame[WEST]) * grid.frame[PER_M_EAST],
        (y_m - grid.frame[SOUTH]) * grid.frame[PER_M_NORTH],
    )
    rows, columns = grid.gain.shape[:2]
    return smaller(larger(x, 0.0), columns * (1 - 1e-6)), smaller(larger(y, 0.0), rows * (1 - 1e-6))


@loop
def read_site_gains(grid: Grid, position_m: np.ndarray, gain: np.ndarray) -> None:
    """Fill `gain`, (S, W), with the gains of the cell that each phone stands in."""
    for u in range(len(position_m)):
        x, y = in_cells(grid, position_m[u, 0], position_m[u, 1])
        of_cell = grid.gain[int64(y), int64(x)]
        for s in range(len(gain)):
            gain[s, u] = of_cell[s]


@formula
@single
def _cell_at(x: float, y: float, columns: np.uint32) -> np.uint32:
    return np.uint32(np.uint32(np.int32(y)) * columns + np.uint32(np.int32(x)))


@loop
@single
def _look_around(grid: Grid, i: int, work: np.ndarray, others: np.ndarray, seen: np.ndarray) -> None:
    """Fill `seen` for the phones before i. `work` holds every phone's x and y in cells, and a spare row."""
    walls, columns = grid.buildings.reshape(grid.buildings.size), np.uint32(grid.buildings.shape[1])
    x, y, length_m, own_x, own_y, count = work[0], work[1], work[2], work[0, i], work[1, i], 0
    width_m, height_m = float32(1 / grid.frame[PER_M_EAST]), float32(1 / grid.frame[PER_M_NORTH])
    for j in range(i):
        dx, dy = (x[j] - own_x) * width_m, (y[j] - own_y) * height_m
        length_m[j], seen[j] = math.sqrt(dx * dx + dy * dy), 0
    for j in range(i):
        others[count] = j
        count += length_m[j] <= FARTHEST_SIGHT_M
    for share in _FIRST_PROBES:
        left, along = 0, float32(share)
        for c in range(count):
            others[left] = j = others[c]
            left += (
                1 - walls[_cell_at(own_x + along * (x[j] - own_x), own_y + along * (y[j] - own_y), columns)]
            )
        count = left
    for c in range(count):
        j = others[c]
        probes = int64(length_m[j] / float32(PROBE_M)) + 1
        dx, dy, hit = (x[j] - own_x) / float32(probes), (y[j] - own_y) / float32(probes), 0
        for k in range(probes + 1):
            hit |= walls[_cell_at(own_x + float32(k) * dx, own_y + float32(k) * dy, columns)]
        seen[j] = 1 - hit


@kernel
@hot
def read_map(grid: Grid, position_m: np.ndarray, site_gain: np.ndarray, seen: np.ndarray) -> None:
    """Fill `site_gain`, and unless it is empty the lower triangle of `seen`, (N, W): 1 for a line of sight."""
    read_site_gains(grid, position_m, site_gain)
    work, others = np.empty((3, len(seen)), np.float32), np.empty(len(seen), np.uint32)
    for i in range(len(seen)):
        x, y = in_cells(grid, position_m[i, 0], position_m[i, 1])
        work[0, i], work[1, i] = larger(x, 0.01), larger(y, 0.01)  # so that rounding never leaves the map
        _look_around(grid, i, work, others, seen[i])
