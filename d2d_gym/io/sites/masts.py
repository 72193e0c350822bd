"""From cells to masts: rows that share a mast become one site, or one for each azimuth."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from d2d_gym import limits
from d2d_gym.scenario.parts import Site

BEAM_DEG = 65  # the width of a sector's beam
OVERLAP_DEG = (
    45  # well inside one beam, and less than the 60 degrees between the sectors of a six-sector mast
)
_SAME_PLACE_M = 0.001
_ONE_ROOF_M = 25.0  # how far apart the antennas of one mast are listed
_ESTIMATES_M = 3000.0  # how far from its mast a cell may be placed when phones' reports locate it
_LISTED_M = 100.0  # rows with one site id that are further apart are remote antennas, or the id is reused


def _medians(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the lower median of its group's values. Groups count from 0."""
    sizes = np.bincount(groups)
    return values[np.lexsort((values, groups))][np.cumsum(sizes) - sizes + (sizes - 1) // 2][groups]


def _centres(groups: np.ndarray, xy_m: np.ndarray) -> np.ndarray:
    """For each row, its group's mean; exactly the common position if all rows have one."""
    _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
    anchor = xy_m[first][groups]
    sums = np.stack([np.bincount(groups, offsets) for offsets in (xy_m - anchor).T], 1)
    return anchor + (sums / np.bincount(groups)[:, None])[groups]


def _by_id(rows: np.ndarray, reach_m: float) -> np.ndarray:
    """The positions, with the cells of each named mast moved to their middle."""
    alone = -1 - np.arange(len(rows))
    groups = np.unique(np.where(rows["mast"] < 0, alone, rows["mast"]), return_inverse=True)[1]
    middle = np.stack([_medians(groups, values) for values in rows["xy"].T], 1)
    near = np.linalg.norm(rows["xy"] - middle, axis=1) <= reach_m
    return _centres(np.where(near, groups, alone), rows["xy"])


def _by_distance(xy_m: np.ndarray, within_m: float) -> np.ndarray | None:
    """Each row's mast, or None as soon as there are more masts than sites are allowed.

    A row joins the first mast whose first row is within reach, so a long chain of close rows does not become one mast.
    """
    places, first, inverse = np.unique(xy_m, axis=0, return_index=True, return_inverse=True)
    grid: dict[tuple[int, int], list[tuple[int, complex]]] = {}
    masts, found = np.empty(len(places), int), 0
    for k in np.argsort(first):
        here = complex(*places[k])
        i, j = int(here.real // within_m), int(here.imag // within_m)
        around = (grid.get(square, ()) for square in product((i - 1, i, i + 1), (j - 1, j, j + 1)))
        near = [mast for square in around for mast, there in square if abs(there - here) <= within_m]
        masts[k] = min(near, default=found)
        if not near:
            grid.setdefault((i, j), []).append((found, here))
            if (found := found + 1) > limits.MAX_SITES:
                return None
    return masts[inverse.ravel()]


def merge_distance_m(given_m: float | None, by_cell: bool) -> float:
    """The distance within which rows are one mast."""
    return max(_SAME_PLACE_M, given_m if given_m is not None else _ONE_ROOF_M if by_cell else 0)


def placed(rows: np.ndarray, within_m: float, estimated: bool) -> np.ndarray | None:
    """The rows (`rows.ROW`, in metres), with those of one mast and tier in one place; None for too many masts."""
    xy_m = _by_id(rows, _ESTIMATES_M if estimated else _LISTED_M)
    if (masts := _by_distance(xy_m, within_m)) is None:
        return None
    rows = rows.copy()
    rows["mast"] = masts * 4 + rows["small"] * 2 + rows["serves"]
    rows["xy"] = _centres(rows["mast"], xy_m)
    return rows


def merged_into(rows: np.ndarray, within_deg: float = 0.0) -> np.ndarray:
    """For each of the `placed` rows, the index of the row that stands for it: the first of its mast and azimuth.

    A row without an azimuth joins the first sector of its mast, if that has any.
    """
    azimuths = rows["azimuth"]
    keys = np.stack([rows["mast"], np.nan_to_num(azimuths, nan=-1)], 1)
    _, firsts, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    into, kept = firsts.copy(), defaultdict[int, list[int]](list)
    for k in np.lexsort((firsts, np.isnan(azimuths[firsts]))):
        row, others = firsts[k], kept[rows["mast"][firsts[k]]]
        distinct = _apart_deg(azimuths[others], azimuths[row]) >= within_deg
        if distinct.all():
            others.append(row)
        else:
            into[k] = others[distinct.argmin()]
    return into[inverse.ravel()]


def merged(rows: np.ndarray, within_m: float, estimated: bool) -> np.ndarray | None:
    """The rows (`rows.ROW`, in metres), one for each mast, tier and azimuth; None for too many masts."""
    found = placed(rows, within_m, estimated)
    return None if found is None else found[np.unique(merged_into(found))]


def _apart_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs((first - second + 180) % 360 - 180)


def overlapping(sites: Sequence[Site]) -> list[tuple[int, int]]:
    """The pairs of sectors of one mast and tier that point so nearly the same way that they jam each other."""
    xy_m = np.array([(site.x_m, site.y_m) for site in sites])
    azimuths = np.array([site.azimuth_deg for site in sites], float)
    small = np.array([site.kind == "small" for site in sites])
    a, b = KDTree(xy_m).query_pairs(_ONE_ROOF_M, output_type="ndarray").T
    close = (small[a] == small[b]) & (_apart_deg(azimuths[a], azimuths[b]) < OVERLAP_DEG)
    return sorted(zip(a[close].tolist(), b[close].tolist(), strict=True))


def overlap_problem(sites: Sequence[Site], pairs: Sequence[tuple[int, int]]) -> str:
    """The start of a warning about the `overlapping` pairs."""
    a, b = (sites[k] for k in pairs[0])
    return (
        f"{len(np.unique(pairs)):,} of {len(sites):,} sites are sectors that overlap another of their mast, such as "
        f"those at {a.azimuth_deg:g} and {b.azimuth_deg:g} degrees at ({a.x_m:.0f}, {a.y_m:.0f}) m, and jam each "
        "other on the one carrier that is simulated"
    )


def overlap_warnings(sites: Sequence[Site]) -> list[str]:
    """The warning about overlapping sectors among a scenario's sites, wherever they came from; [] if none do."""
    pairs = overlapping(sites) if sites else []
    return [f"{overlap_problem(sites, pairs)}: keep one sector for each direction"] if pairs else []
