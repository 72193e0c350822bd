"""What a picture shows, read from a simulator without changing it."""

import math
from collections import Counter
from typing import NamedTuple, Protocol

import numpy as np
from gymnasium.error import ResetNeeded

from d2d_gym.jit import of_network
from d2d_gym.network import layout
from d2d_gym.network import rows as R
from d2d_gym.network.snapshot import last_heads
from d2d_gym.network.worlds import Worlds
from d2d_gym.scenario import Scenario

Box = tuple[float, float, float, float]  # x_min, y_min, x_max, y_max
_LEAST_SPAN_M, _LEAST_CROWD_M = 100.0, 5.0
_CROWD_SHARE = 0.4  # Users who keep within this share of the map's width and height get a closer view.
_PROBES_AT_ONCE = 4096


class Stage(Protocol):
    """What a picture needs of a simulator."""

    worlds: Worlds
    started: np.ndarray  # (B,)


class Scene(NamedTuple):
    """One network as it stood when its last action was applied; after a reset, as it starts."""

    step: int
    position_m: np.ndarray  # (N, 2); NaN while absent
    head: np.ndarray  # (N,)
    role: np.ndarray  # (N,)
    overconsumption: np.ndarray  # (N,) since the episode began
    load: np.ndarray  # (2, cells) downlink and uplink PRBs needed, over the cell's capacity
    direct_load: np.ndarray  # (2, cells) the same without clustering
    prb_saving: float
    serving: tuple[int, ...] = ()  # the cells that carried traffic in the step, or have a user now
    waiting: tuple[int, ...] = ()  # the users whose files still wait as the step ends
    waiting_saved: float = 0.0  # the share of the waiting time since the episode began


def read_scene(simulator: Stage, b: int) -> Scene:
    """Network b as it stood when its last action was applied."""
    if not simulator.started[b]:
        raise ResetNeeded("call reset() before render()")
    worlds = simulator.worlds
    _, truth, history, reports = of_network(worlds.batch, b)
    step, past, last, prbs = int(worlds.clock[b]), history.users, history.cells, truth.cells.prbs
    position_m = worlds.paths[b, max(step - 1, 0)]
    load, direct = last.load[:2], last.direct_load
    ratio = np.divide(
        past.energy_j, past.direct_energy_j, out=np.ones(len(past.role)), where=past.direct_energy_j > 0
    )
    needed = load.sum() + last.signalling.sum()
    attached = truth.users.serving[truth.users.serving >= 0].astype(int)
    scene = Scene(
        step=step,
        position_m=position_m.copy(),
        head=last_heads(reports.users.array),
        role=past.role.astype(int),
        overconsumption=ratio - 1,
        load=load / prbs,
        direct_load=direct / prbs,
        prb_saving=float(1 - needed / direct.sum()) if direct.any() else 0.0,
        serving=tuple(np.union1d(np.flatnonzero(direct.any(axis=0)), attached).tolist()),
    )
    if not worlds.scenario.file_traffic:
        return scene
    waited_s, direct_s = history.files.waits.waited_s.sum(), history.files.waits.direct_waited_s.sum()
    return scene._replace(
        waiting=tuple(np.flatnonzero(reports.files.backlog.queued_bits.any(axis=0)).tolist()),
        waiting_saved=float(1 - waited_s / direct_s) if direct_s else 0.0,
    )


def view_box(worlds: Worlds, b: int, aspect: float) -> Box:
    """A box, `aspect` times as wide as high, around every path of the episode.

    It holds the users' whole area too, unless two or more users keep to a small part of it.
    """

    def extent(points: np.ndarray, least_m: float) -> tuple[np.ndarray, float]:
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        return (low + high) / 2, max((high[0] - low[0]) / aspect, high[1] - low[1], least_m)

    visited = worlds.paths[b].reshape(-1, 2)
    (x, y), span = extent(np.vstack([np.reshape(worlds.scenario.bounds_m, (2, 2)), visited]), _LEAST_SPAN_M)
    half = 0.53 * span
    if np.count_nonzero(np.isfinite(worlds.paths[b, :, :, 0]).any(axis=0)) > 1:
        middle, crowd_span = extent(visited, _LEAST_CROWD_M)
        if crowd_span < _CROWD_SHARE * span:
            (x, y), half = middle, 0.65 * crowd_span  # with room for the arrows to the sites
    return x - half * aspect, y - half, x + half * aspect, y + half


def _shortest(scenario: Scenario, offsets_m: np.ndarray) -> np.ndarray:
    """(n, 2): each offset or, with wrap-around, the one to its target's nearest copy."""
    shifts = complex(*layout.wrap_shift_m(scenario)) * np.exp(1j * np.pi / 3 * np.arange(6))
    copies = (offsets_m @ (1, 1j))[:, None] - np.append(0, shifts)
    nearest = copies[np.arange(len(copies)), np.abs(copies).argmin(axis=1)]
    return np.column_stack([nearest.real, nearest.imag])


def link_offsets_m(scenario: Scenario, scene: Scene) -> np.ndarray:
    """(N, 2): from each user to its head or, with wrap-around, to the head's nearest copy."""
    return _shortest(scenario, scene.position_m[scene.head] - scene.position_m)


def site_positions_m(worlds: Worlds, b: int, box: Box) -> np.ndarray:
    """(sites, 2): where each site stands. With wrap-around, one outside the box gives way to its nearest copy."""
    at, middle = worlds.sites[b, :, :2], np.reshape(box, (2, 2)).mean(axis=0)
    inside = ((at >= box[:2]) & (at <= box[2:])).all(axis=1, keepdims=True)
    return np.where(inside, at, middle + _shortest(worlds.scenario, at - middle))


def sector_ranks(scenario: Scenario) -> np.ndarray:
    """(sites,): 0 for the first sector of each mast, 1 for the second, and so on; 0 without sectors."""
    masts, seen = layout.antennas(scenario)[:, layout.MAST], Counter[float]()
    ranks = np.zeros(len(masts), int)
    for k, mast in enumerate(masts):
        ranks[k] = seen[mast]
        seen[mast] += 1
    return ranks


def area_hexagons(scenario: Scenario) -> list[np.ndarray]:
    """The corners, (6, 2), of each hexagon that confines the users; none if no hexagons do."""
    shape = layout.user_regions(scenario)[-1, 0]
    if shape == layout.RECTANGLE or not isinstance(scenario.mobility, str):
        return []
    ring = scenario.site_distance_m * np.exp(1j * np.pi / 3 * np.arange(6))
    corners = ring * np.exp(1j * np.pi / 6) / math.sqrt(3)
    centres = layout.MACROS[: scenario.n_hexagons] @ (1, 1j) * scenario.site_distance_m
    return [np.column_stack([(centre + corners).real, (centre + corners).imag]) for centre in centres]


def serving_cells(worlds: Worlds, b: int, box: Box, size: tuple[int, int]) -> np.ndarray:
    """(height, width): the cell that would serve a user at each pixel of the box, north at the top."""
    width, height = size
    stride = math.ceil(math.sqrt(len(worlds.sites[b]) / 200))  # coarser for very large layouts
    xs = box[0] + (np.arange(0, width, stride) + stride / 2) * (box[2] - box[0]) / width
    ys = box[3] - (np.arange(0, height, stride) + stride / 2) * (box[3] - box[1]) / height
    probes = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    batches = np.array_split(probes, math.ceil(len(probes) / _PROBES_AT_ONCE))
    cells = np.concatenate([R.Users(worlds.probe(b, batch)).serving.astype(int) for batch in batches])
    return cells.reshape(len(ys), len(xs)).repeat(stride, axis=0).repeat(stride, axis=1)[:height, :width]
