"""The scenarios, each one change away from a task, on which `robustness` tries policies."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.io.traces import TraceMobility
from d2d_gym.scenario import Scenario

_STREET_GAP_M = 100.0  # a city block
_GROUP_SPREAD_M = 3.0  # how far companions walk from their group's middle
_WALKING_MPS = (0.5, 1.5)
_TRACE_EPISODES = 10  # the length of the made-up trace, in which each seed picks its window


def street_walk(scenario: Scenario) -> TraceMobility:
    """A made-up trace: groups of one to three walk up and down a grid of streets. It is the same at every call."""
    rng, n = np.random.default_rng(0), scenario.n_users
    low, high = np.reshape(scenario.bounds_m, (2, 2))
    group = np.repeat(np.arange(n), rng.integers(1, 4, n))[:n]
    along = np.eye(2)[rng.integers(2, size=n)]
    start = rng.uniform(0, high - low, (n, 2))
    start = np.where(along, start, start // _STREET_GAP_M * _STREET_GAP_M + _STREET_GAP_M / 2)
    velocity = along * rng.uniform(*_WALKING_MPS, (n, 1)) * rng.choice([-1, 1], (n, 1))
    times_s = scenario.step_s * np.arange(_TRACE_EPISODES * scenario.n_steps + 1)
    walked = start[group] + times_s[:, None, None] * velocity[group]
    walked += rng.normal(0, _GROUP_SPREAD_M, (n, 2))
    xy_m = high - np.abs(walked % (2 * (high - low)) - (high - low))  # they turn back at the edge
    return TraceMobility(xy_m, place="keep", interval_s=scenario.step_s)


def _load(s: Scenario, factor: float) -> dict[str, Any]:
    if not isinstance(s.traffic, tuple):
        raise InputError("own traffic cannot be scaled")
    scaled = (replace(c, dl_bps=factor * c.dl_bps, ul_bps=factor * c.ul_bps) for c in s.traffic)
    return {"traffic": tuple(scaled)}


def _fast(s: Scenario) -> dict[str, Any]:
    if not isinstance(s.mobility, str) or s.mobility == "static":
        raise InputError("this mobility takes no speed")
    return {"speed_kmh": 30}


def _umi(s: Scenario) -> dict[str, Any]:
    """TR 38.901, table 7.8-1: masts 200 m apart with 5 dB less power. A layout that cannot shrink keeps its masts."""
    if s.sites or s.hotspots or s.small_cells_per_macro or not isinstance(s.area, str) or s.channel == "umi":
        return {"channel": "umi"}
    layout = {"site_distance_m": 200, "macro_min_distance_m": 10, "macro_power_dbm": s.macro_power_dbm - 5}
    return {"channel": "umi", **layout}


TRAINING, TRACE = "training", "trace"
# Each gives the fields to change, or raises an `InputError` that says why it does not apply.
SHIFTS: dict[str, Callable[[Scenario], dict[str, Any]]] = {
    TRAINING: lambda s: {},
    "light-load": lambda s: _load(s, 0.5),
    "heavy-load": lambda s: _load(s, 1.5),
    "30-kmh": _fast,
    "umi": _umi,
    "half-indoors": lambda s: {"indoor_share": 0.5},
    "half-budget": lambda s: {"energy_budget": s.energy_budget / 2},
    TRACE: lambda s: {"mobility": street_walk(s)},
}
