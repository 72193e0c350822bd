"""The scenarios, each one change away from a task, on which `robustness` tries policies."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.io.traces import TraceMobility, folding
from d2d_gym.scenario import Scenario, TrafficClass

_STREET_GAP_M = 100.0  # a city block
_GROUP_SPREAD_M = 3.0  # how far companions walk from their group's middle
_WALKING_MPS = (0.5, 1.5)
_STREET_REACH = 0.97  # of the way to where wrap-around crops a trace, which leaves room for companions
_START_TRIES = 50
_TRACE_EPISODES = 10  # the length of the made-up trace, in which each seed picks its window


def _streets(rng: np.random.Generator, scenario: Scenario, along: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each group's start on a street, and the corners between which it walks, from the area's south-west corner.

    Under wrap-around the streets end a little before a trace would be cropped.
    """
    low, high = np.reshape(scenario.bounds_m, (2, 2))
    size, n = high - low, len(along)

    def draw() -> np.ndarray:
        start = rng.uniform(0, size, (n, 2))
        return np.where(along, start, start // _STREET_GAP_M * _STREET_GAP_M + _STREET_GAP_M / 2)

    def clear(xy_m: np.ndarray) -> np.ndarray:
        return folding.unfolded_reach(scenario, xy_m - size / 2) < _STREET_REACH

    start, first, last = draw(), np.zeros((n, 2)), np.tile(size, (n, 1))
    if not folding.folds(scenario, size):
        return start, first, last
    for _ in range(_START_TRIES):
        start = np.where(clear(start)[:, None], start, draw())
    start = np.where(clear(start)[:, None], start, size / 2)
    for end, sign in ((first, -1), (last, 1)):
        reached, stride = start, size / 2
        while stride.max() > 0.01:  # bisect for the end of each street
            further = np.clip(reached + sign * along * stride, 0, size)
            reached, stride = np.where(clear(further)[:, None], further, reached), stride / 2
        end[:] = np.where(along, reached, end)
    return start, first, last


def street_walk(scenario: Scenario) -> TraceMobility:
    """A made-up trace: groups of one to three walk up and down a grid of streets. It is the same at every call."""
    rng, n = np.random.default_rng(0), scenario.n_users
    low, high = np.reshape(scenario.bounds_m, (2, 2))
    group = np.repeat(np.arange(n), rng.integers(1, 4, n))[:n]
    along = np.eye(2)[rng.integers(2, size=n)]
    start, first, last = _streets(rng, scenario, along)
    velocity = along * rng.uniform(*_WALKING_MPS, (n, 1)) * rng.choice([-1, 1], (n, 1))
    times_s = scenario.step_s * np.arange(_TRACE_EPISODES * scenario.n_steps + 1)
    walked = (start - first)[group] + times_s[:, None, None] * velocity[group]
    walked += rng.normal(0, _GROUP_SPREAD_M, (n, 2))
    length = (last - first)[group]
    xy_m = (
        high - (high - low - last[group]) - np.abs(walked % (2 * length) - length)
    )  # they turn back at the ends
    return TraceMobility(xy_m, place="keep", interval_s=scenario.step_s)


def _classes(s: Scenario) -> tuple[TrafficClass, ...]:
    if not isinstance(s.traffic, tuple):
        raise InputError("own traffic cannot be scaled")
    return s.traffic


def _load(s: Scenario, factor: float) -> dict[str, Any]:
    if s.file_traffic:
        return {"files_per_s": factor * s.files_per_s}
    scaled = (replace(c, dl_bps=factor * c.dl_bps, ul_bps=factor * c.ul_bps) for c in _classes(s))
    return {"traffic": tuple(scaled)}


def _heavy_upload(s: Scenario) -> dict[str, Any]:
    """Each user uploads at least half as much as it downloads. This loads the band that D2D links share."""
    if s.file_traffic:
        return {"upload_share": max(s.upload_share, 0.5)}
    return {"traffic": tuple(replace(c, ul_bps=max(c.ul_bps, c.dl_bps / 2)) for c in _classes(s))}


def _fast(s: Scenario) -> dict[str, Any]:
    if not isinstance(s.mobility, str) or s.mobility == "static":
        raise InputError("this mobility takes no speed")
    return {"speed_kmh": 30}


def _umi(s: Scenario) -> dict[str, Any]:
    """TR 38.901, table 7.8-1: masts 200 m apart with 5 dB less power. A layout that cannot shrink keeps its masts."""
    if s.radio_map is not None or s.site_gains is not None:
        raise InputError("the sites' gains come from a radio map or an own function")
    if s.sites or s.hotspots or s.small_cells_per_macro or not isinstance(s.area, str) or s.channel == "umi":
        return {"channel": "umi"}
    layout = {"site_distance_m": 200, "macro_min_distance_m": 10, "macro_power_dbm": s.macro_power_dbm - 5}
    return {"channel": "umi", **layout}


def _street_walk(s: Scenario) -> dict[str, Any]:
    if s.radio_map is not None and s.radio_map.streets is not None:
        raise InputError("the made-up streets are not those of the radio map")
    return {"mobility": street_walk(s)}


def on_map(radio_map: Any) -> dict[str, Any]:
    """The fields of the shift RADIO_MAP. The map replaces the task's sites, their gains and where its users are."""
    return {
        "radio_map": radio_map,
        "sites": (),
        "site_gains": None,
        "area": "auto",
        "hotspots": (),
        "mobility": "random-direction",
    }


TRAINING, TRACE, RADIO_MAP = "training", "trace", "radio-map"
# Each gives the fields to change, or raises an `InputError` that says why it does not apply.
SHIFTS: dict[str, Callable[[Scenario], dict[str, Any]]] = {
    TRAINING: lambda s: {},
    "light-load": lambda s: _load(s, 0.5),
    "heavy-load": lambda s: _load(s, 1.5),
    "heavy-upload": _heavy_upload,
    "30-kmh": _fast,
    "umi": _umi,
    "half-indoors": lambda s: {"indoor_share": 0.5},
    "half-budget": lambda s: {"energy_budget": s.energy_budget / 2},
    "late-reports": lambda s: {"report_delay_steps": s.report_delay_steps + 1},
    "noisy-reports": lambda s: {"report_noise_db": s.report_noise_db + 2 if s.report_noise_db else 4},
    TRACE: _street_walk,
}
