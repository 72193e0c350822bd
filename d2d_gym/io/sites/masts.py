"""From cells to masts: rows that share a mast become one site, or one for each azimuth."""

from itertools import product

import numpy as np

from d2d_gym import limits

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


def merged(rows: np.ndarray, within_m: float, estimated: bool) -> np.ndarray | None:
    """The rows (`rows.ROW`, in metres), one for each mast, tier and azimuth; None for too many masts.

    A row without an azimuth is dropped where its mast has sectors of the same tier.
    """
    xy_m = _by_id(rows, _ESTIMATES_M if estimated else _LISTED_M)
    if (masts := _by_distance(xy_m, within_m)) is None:
        return None
    rows = rows.copy()
    groups = masts * 4 + rows["small"] * 2 + rows["serves"]
    rows["xy"] = _centres(groups, xy_m)
    aimed = ~np.isnan(rows["azimuth"])
    kept = np.flatnonzero(aimed | ~np.isin(groups, groups[aimed]))
    keys = np.stack([groups, np.where(aimed, rows["azimuth"], -1)], 1)[kept]
    return rows[kept[np.sort(np.unique(keys, axis=0, return_index=True)[1])]]
