"""Each user's K best heads in range, by clustering gain, without visiting every pair.

Neighbouring users are grouped into *tiles* of 32. The users of a tile are handled together with SIMD instructions,
each in its own *lane*. They first rank each other as heads. After that, another tile or head is skipped if it is
out of range, or too far away to beat the K-th best head of any lane.
"""

import math
from typing import Any

import numpy as np

from d2d_gym.jit import formula, hot, int64, kernel, loop
from d2d_gym.network.demand import clustering_gain
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import d2d_cost, distance_m2, larger, smaller
from d2d_gym.network.radio.math64 import bits_of, from_bits
from d2d_gym.network.rows import Users

TILE = 32
# A key is a head's cost with its index in the lowest bits, so min and max sort both without branching.
_INDEX = (1 << 15) - 1
_NO_HEAD = 1e300
_MARGIN = 1 + 1e-9  # covers the precision that a key loses to the index
_DEPTH = 8  # places of a ranking that one pass of `_merge` updates
_X, _Y, _DL_SHARE, _ID = range(4)  # rows of a tile's lanes
# Rows of `boxes`: each tile's bounds and its lowest cellular cost φ.
_LEFT, _RIGHT, _BOTTOM, _TOP, _CHEAPEST = range(5)


@formula
def _fill(values: np.ndarray, value: float) -> None:
    for k in range(len(values)):
        values[k] = value


@kernel
def _tile_order(users: Users) -> np.ndarray:
    """The present users, ordered along a path that snakes through strips one tile high (a counting sort)."""
    left = bottom = math.inf
    right = top = -math.inf
    count = 0
    for i in range(len(users.present)):
        if users.present[i]:
            count += 1
            left, right = smaller(left, users.x_m[i]), larger(right, users.x_m[i])
            bottom, top = smaller(bottom, users.y_m[i]), larger(top, users.y_m[i])
    order = np.empty(count, np.int64)
    if count == 0:
        return order
    width, height = right - left + 1, top - bottom + 1
    strips = larger(int64(1), smaller(count, int64(math.sqrt(count / TILE * height / width) + 0.5)))
    columns = larger(int64(1), count // (2 * strips))
    place, start = np.empty(len(users.present), np.int64), np.empty(strips * columns + 1, np.int64)
    for k in range(len(start)):
        start[k] = 0
    for i in range(len(users.present)):
        if users.present[i]:
            strip = int64((users.y_m[i] - bottom) / height * strips)
            column = int64((users.x_m[i] - left) / width * columns)
            place[i] = strip * columns + (columns - 1 - column if strip % 2 else column)
            start[place[i] + 1] += 1
    for k in range(1, len(start)):
        start[k] += start[k - 1]
    for i in range(len(users.present)):
        if users.present[i]:
            order[start[place[i]]] = i
            start[place[i]] += 1
    return order


@formula
def _gap_m2(boxes: np.ndarray, tile: int, left: float, right: float, bottom: float, top: float) -> float:
    dx = larger(larger(left - boxes[_RIGHT, tile], boxes[_LEFT, tile] - right), 0.0)
    dy = larger(larger(bottom - boxes[_TOP, tile], boxes[_BOTTOM, tile] - top), 0.0)
    return dx * dx + dy * dy


@loop
def _measure_tiles(users: Users, order: np.ndarray, boxes: np.ndarray) -> None:
    for tile in range(boxes.shape[1]):
        left = bottom = cheapest = math.inf
        right = top = -math.inf
        for j in order[tile * TILE : (tile + 1) * TILE]:
            left, right = smaller(left, users.x_m[j]), larger(right, users.x_m[j])
            bottom, top = smaller(bottom, users.y_m[j]), larger(top, users.y_m[j])
            cheapest = smaller(cheapest, smaller(users.phi_dl[j], users.phi_ul[j]))
        for row, value in enumerate((left, right, bottom, top, cheapest)):
            boxes[row, tile] = value


@loop
@hot
def _merge(keys: np.ndarray, best: np.ndarray, width: int) -> None:
    """Insert rows of `keys` into each lane's sorted ranking `best`, two rows and _DEPTH places at a time."""
    for k in range(0, len(best) // TILE, _DEPTH):
        kept = best[k * TILE :]
        for h in range(0, len(keys) // TILE, 2):
            rows = keys[h * TILE :]
            for lane in range(width):
                a, b = rows[lane], rows[TILE + lane]
                for place in range(_DEPTH):
                    key = kept[place * TILE + lane]
                    key, a = smaller(key, a), larger(key, a)
                    kept[place * TILE + lane], b = smaller(key, b), larger(key, b)
                rows[lane], rows[TILE + lane] = a, b


@loop
@hot
def _rank(
    p: Params,
    tables: np.ndarray,
    users: Users,
    lanes: np.ndarray,
    heads: np.ndarray,
    work: np.ndarray,
    best: np.ndarray,
) -> None:
    """Merge `heads` into each lane's ranking. A head's cost is the PRBs for each bit/s of the user through it."""
    size = len(heads) * TILE
    width = lanes.shape[1]  # With the constant TILE, the compiler would unroll the loops, not vectorise them.
    distances, keys = work[0], work[1]
    for h in range(len(heads)):
        x, y, row = users.x_m[heads[h]], users.y_m[heads[h]], distances[h * TILE :]
        for lane in range(width):
            row[lane] = (lanes[_X, lane] - x) ** 2 + (lanes[_Y, lane] - y) ** 2
    d2d_cost(p, tables, distances, keys[:size])
    for h in range(len(heads)):
        j, row = heads[h], keys[h * TILE :]
        phi_dl, phi_ul = users.phi_dl[j], users.phi_ul[j]
        for lane in range(width):
            cost = row[lane] + phi_ul + lanes[_DL_SHARE, lane] * (phi_dl - phi_ul)
            cost = _NO_HEAD if lanes[_ID, lane] == j else smaller(cost, _NO_HEAD)
            row[lane] = from_bits(bits_of(cost) & ~_INDEX | j)
    if len(heads) % 2:
        _fill(keys[size : size + TILE], _NO_HEAD)
        size += TILE
    _merge(keys[:size], best, width)


@loop
@hot
def _promising(
    p: Params,
    tables: np.ndarray,
    users: Users,
    boxes: np.ndarray,
    tile: int,
    lanes: np.ndarray,
    worst: np.ndarray,
    others: np.ndarray,
    work: np.ndarray,
    heads: np.ndarray,
) -> int:
    """Put in `heads` those of `others` who might enter some lane's ranking, and return their number.

    The test is optimistic: it takes each lane's user to be at the nearest point of its tile.
    """
    n, count = len(others), 0
    gaps, phi, tilt, room = work[0, :n], work[1, :n], work[0, TILE:], work[1, TILE:]
    for h in range(n):
        j = others[h]
        gaps[h] = _gap_m2(boxes, tile, users.x_m[j], users.x_m[j], users.y_m[j], users.y_m[j])
        tilt[h], room[h] = users.phi_dl[j] - users.phi_ul[j], -math.inf
    d2d_cost(p, tables, gaps, phi)
    for lane in range(lanes.shape[1]):
        limit, share = worst[lane] * _MARGIN, lanes[_DL_SHARE, lane]
        for h in range(n):
            room[h] = larger(limit - share * tilt[h], room[h])
    for h in range(n):
        heads[count] = others[h]
        count += phi[h] + users.phi_ul[others[h]] <= room[h]
    return count


@kernel
def find_candidates(p: Params, tables: np.ndarray, users: Users, index: np.ndarray, phi: np.ndarray) -> None:
    """Fill (users, K): each user's heads from the largest gain down, -1 after the last, and φ to each."""
    n, n_candidates = index.shape
    order = _tile_order(users)
    n_tiles = -(-len(order) // TILE)
    boxes, tile_phi, lanes = np.empty((5, n_tiles)), np.empty(n_tiles), np.empty((4, TILE))
    work, heads = np.empty((2, larger(int64(TILE * TILE), n * n_candidates))), np.empty(TILE, np.int64)
    best = np.empty(-(-n_candidates // _DEPTH) * _DEPTH * TILE)
    _find(p, tables, users, order, (boxes, tile_phi, lanes, work, heads, best), index, phi.reshape(phi.size))


@loop
@hot
def _find(
    p: Params,
    tables: np.ndarray,
    users: Users,
    order: np.ndarray,
    scratch: Any,
    index: np.ndarray,
    phi: np.ndarray,
) -> None:
    (boxes, tile_phi, lanes, work, heads, best), (n, n_candidates) = scratch, index.shape
    n_tiles = len(tile_phi)
    worst = best[(n_candidates - 1) * TILE : n_candidates * TILE]
    _measure_tiles(users, order, boxes)
    for i in range(n):
        for k in range(n_candidates):
            index[i, k] = -1
    for tile in range(n_tiles):
        own = order[tile * TILE : (tile + 1) * TILE]
        for lane in range(TILE):
            i = own[smaller(lane, len(own) - 1)]
            offered = users.rate_dl_bps[i] + users.rate_ul_bps[i]
            lanes[_X, lane], lanes[_Y, lane], lanes[_ID, lane] = users.x_m[i], users.y_m[i], i
            lanes[_DL_SHARE, lane] = users.rate_dl_bps[i] / offered if offered > 0 else 1.0
        _fill(best, _NO_HEAD)
        _rank(p, tables, users, lanes, own, work, best)
        limit = 0.0
        for key in worst:
            limit = larger(key * _MARGIN, limit)
        for t in range(n_tiles):
            work[0, t] = _gap_m2(
                boxes, tile, boxes[_LEFT, t], boxes[_RIGHT, t], boxes[_BOTTOM, t], boxes[_TOP, t]
            )
        d2d_cost(p, tables, work[0], tile_phi)
        for t in range(n_tiles):
            if t != tile and tile_phi[t] + boxes[_CHEAPEST, t] <= limit:
                others = order[t * TILE : (t + 1) * TILE]
                count = _promising(p, tables, users, boxes, tile, lanes, worst, others, work, heads)
                _rank(p, tables, users, lanes, heads[:count], work, best)
        for lane in range(len(own)):
            for k in range(n_candidates):
                if best[k * TILE + lane] < _NO_HEAD / 2:
                    index[own[lane], k] = bits_of(best[k * TILE + lane]) & _INDEX
    for i in range(n):
        for k in range(n_candidates):
            work[0, i * n_candidates + k] = (
                distance_m2(users, i, index[i, k]) if index[i, k] >= 0 else math.inf
            )
    d2d_cost(p, tables, work[0], phi)


@kernel
def keep_gaining(p: Params, tables: np.ndarray, users: Users, index: np.ndarray, phi: np.ndarray) -> None:
    """`gaining_candidates`: empty the slots that do not gain, and put the last step's link after the others."""
    length_m2 = np.empty(1)
    for i in range(len(index)):
        k, last = 0, int64(users.last_link[i]) - 1
        while (
            k < index.shape[1] and index[i, k] >= 0 and clustering_gain(users, i, index[i, k], phi[i, k]) > 0
        ):
            last, k = -1 if index[i, k] == last else last, k + 1
        index[i, k:] = -1
        if k < index.shape[1] and last >= 0:
            length_m2[0] = distance_m2(users, i, last)
            d2d_cost(p, tables, length_m2, phi[i, k : k + 1])
            index[i, k] = last if phi[i, k] < math.inf else -1
