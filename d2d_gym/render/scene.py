"""What a picture shows, read from a simulator without changing it."""

import math
from collections import Counter
from typing import NamedTuple, Protocol

import numpy as np
from gymnasium.error import ResetNeeded

from d2d_gym.network import layout
from d2d_gym.network import rows as R
from d2d_gym.network.snapshot import last_heads
from d2d_gym.network.worlds import Worlds
from d2d_gym.scenario import Scenario

Box = tuple[float, float, float, float]  # x_min, y_min, x_max, y_max
_LEAST_SPAN_M = 100.0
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


def read_scene(simulator: Stage, b: int) -> Scene:
    """Network b as it stood when its last action was applied."""
    if not simulator.started[b]:
        raise ResetNeeded("call reset() before render()")
    worlds = simulator.worlds
    step, now, prbs = int(worlds.clock[b]), worlds.user[b], worlds.cell[b, R.PRBS]
    position_m, n = worlds.paths[b, max(step - 1, 0)], now.shape[1]
    load, direct = worlds.cell[b, R.LAST_DL : R.LAST_DIRECT_UL + 1].reshape(2, 2, -1)
    ratio = np.divide(now[R.ENERGY], now[R.DIRECT_ENERGY], out=np.ones(n), where=now[R.DIRECT_ENERGY] > 0)
    needed = load.sum() + worlds.cell[b, R.LAST_SIGNALLING].sum()
    return Scene(
        step=step,
        position_m=position_m.copy(),
        head=last_heads(now),
        role=now[R.ROLE].astype(int),
        overconsumption=ratio - 1,
        load=load / prbs,
        direct_load=direct / prbs,
        prb_saving=float(1 - needed / direct.sum()) if direct.any() else 0.0,
    )


def view_box(worlds: Worlds, b: int, aspect: float) -> Box:
    """A box, `aspect` times as wide as high, around the users' area and every path of the episode."""
    points = np.vstack([np.reshape(worlds.scenario.bounds_m, (2, 2)), worlds.paths[b].reshape(-1, 2)])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    x, y = (low + high) / 2
    half = 0.53 * max((high[0] - low[0]) / aspect, high[1] - low[1], _LEAST_SPAN_M)
    return x - half * aspect, y - half, x + half * aspect, y + half


def link_offsets_m(scenario: Scenario, scene: Scene) -> np.ndarray:
    """(N, 2): from each user to its head or, with wrap-around, to the head's nearest copy."""
    straight = (scene.position_m[scene.head] - scene.position_m) @ (1, 1j)
    shifts = complex(*layout.wrap_shift_m(scenario)) * np.exp(1j * np.pi / 3 * np.arange(6))
    copies = straight[:, None] - np.append(0, shifts)
    nearest = copies[np.arange(len(copies)), np.abs(copies).argmin(axis=1)]
    return np.column_stack([nearest.real, nearest.imag])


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
    cells = np.concatenate([worlds.probe(b, batch)[R.SERVING].astype(int) for batch in batches])
    return cells.reshape(len(ys), len(xs)).repeat(stride, axis=0).repeat(stride, axis=1)[:height, :width]
