"""Scenarios, hand-built networks and small helpers for the tests of the simulator and the heuristics."""

import gymnasium as gym
import numpy as np
from oracle import Network, World

from d2d_gym import Hotspot, Site, TrafficClass

ENV = "d2d_gym:D2DCluster-v0"


class Standing:
    """Users who stay where they are put."""

    def __init__(self, positions_m):
        self.positions_m = np.array(positions_m, float)

    def paths(self, rng, scenario):
        return np.tile(self.positions_m, (scenario.n_steps + 1, 1, 1))


class ComingAndGoing:
    """A random walk on which each user is absent a third of the time, and user 0 always."""

    def paths(self, rng, scenario):
        shape = (scenario.n_steps + 1, scenario.n_users)
        paths = rng.uniform(-200, 200, (shape[1], 2)) + rng.normal(0, 4, (*shape, 2)).cumsum(axis=0)
        paths[rng.random(shape) < 1 / 3] = np.nan
        paths[:, 0] = np.nan
        return paths


def foliage_loss(distance_m):
    return 120 + 35 * np.log10(distance_m / 1000) + 0.02 * distance_m


ALL_TERMS = {"saving_weight": 0.7, "energy_weight": 3, "throughput_weight": 2, "role_change_weight": 0.4}
OWN_SITES = (
    Site(900, 400, serves=False),
    Site(1000, 0),
    Site(1150, 80, "small"),
    Site(1400, 0),
    Site(1200, -150, "small", serves=False),
)
MIXED_TRAFFIC = (
    TrafficClass(0.3, 2e6, 1e5),
    TrafficClass(0.3, 5e4, 9e5),
    TrafficClass(0.2, 0, 2e5),
    TrafficClass(0.2, 0),
)
LOW_HEAD_LIMITS = {
    "max_prbs_head_dl": 9,
    "max_prbs_head_ul": 14,
    "max_prbs_to_member": 6,
    "max_prbs_to_head": 18,
}
HIGH_HEAD_LIMITS = {
    "max_prbs_head_dl": 40,
    "max_prbs_head_ul": 60,
    "max_prbs_to_member": 100,
    "max_prbs_to_head": 45,
}
OPTIONS = {
    "default": {},
    "half duplex": {"duplex": "half"},
    "cqi": {"link_model": "cqi"},
    "sinr": {"association": "sinr"},
    "rsrp": {"association": "rsrp"},
    "range expansion": {"association": "rsrp-expanded", "range_expansion_db": 9},
    "own sites": {"sites": OWN_SITES},
    "small cells alone": {"sites": (Site(0, 0, "small"), Site(90, 0, "small")), "area": (-50, -90, 150, 90)},
    "no small cells": {"small_cells_per_macro": 0},
    "all cells": {"area": "all", "n_users": 90},
    "short range": {"d2d_range_m": 45},
    "range set by outage": {"d2d_range_m": 5000},
    "shadowing": {"shadowing_db": 8},
    "own path loss": {"macro_path_loss": foliage_loss, "d2d_path_loss": foliage_loss, "d2d_range_m": 5000},
    "absent users": {"mobility": ComingAndGoing(), **ALL_TERMS},
    "hotspots": {"hotspots": (Hotspot(150, 0, 20, 0.4), Hotspot(-100, 90, 2, 0.2))},
    "waypoints": {"mobility": "random-waypoint", "speed_kmh": 60, "pause_s": 7},
    "overload": {"traffic": MIXED_TRAFFIC, "macro_prbs": 15, "small_prbs": 6, **ALL_TERMS},
    "outage": {"outage_db": 3, "ul_interference_db": 20, **ALL_TERMS},
    "other constants": {
        "max_prbs_dl": 40,
        "max_prbs_ul": 12,
        "compensation": 0.6,
        "p0_dbm": -62,
        "prb_hz": 360e3,
        "attenuation": 0.75,
        "sinr_cap_db": 12,
        "idle_power_w": 0.01,
        "connected_power_w": 1.7,
        "energy_budget": 0.05,
        "step_s": 2,
        "n_candidates": 3,
    },
}
# Each field that `D2DUrban-v1` or a head's limits bring, to be set alone.
LIMITS_AND_SERVICE = {
    "phone limits": {"phone_limits": True},
    "service": {"service_weight": 5},
    "gaining candidates": {"gaining_candidates": True},
    **{name: {name: limit} for name, limit in LOW_HEAD_LIMITS.items()},
    "high head limits": HIGH_HEAD_LIMITS,
}
DEGENERATE = {
    "one user": {"n_users": 1},
    "two users on one spot": {"n_users": 2, "mobility": Standing([(80, 80), (80, 80)])},
    "a crowd on a mast": {"n_users": 40, "mobility": Standing(np.zeros((40, 2)))},
    "everyone in outage": {"macro_power_dbm": -100, "small_power_dbm": -100, "ue_power_dbm": -100},
    "no D2D links": {"d2d_power_dbm": -100},
    "zero traffic": {"traffic": (TrafficClass(1, 0, 0),)},
    "nobody present": {"n_users": 3, "mobility": Standing(np.full((3, 2), np.nan))},
    "an area of one point": {"area": (30, 30, 30, 30), "n_users": 5},
}

# Hand arithmetic rests on these values, whatever the defaults are.
ROUND_NUMBERS = {
    "macro_min_distance_m": 35,
    "d2d_min_distance_m": 3,
    "d2d_range_m": 1000,
    "noise_dbm_hz": -174,
    "ue_noise_figure_db": 9,
    "bs_noise_figure_db": 5,
    "ul_interference_db": 6,
    "d2d_interference_db": 1.5,
    "association": "sinr",
    "link_model": "shannon",
    "attenuation": 0.5,
    "sinr_cap_db": 22,
    "outage_db": -10,
    "p0_dbm": -80,
    "compensation": 0.8,
    "max_prbs_dl": 25,
    "max_prbs_ul": 25,
    "idle_power_w": 0.03,
    "connected_power_w": 1.0,
    "duplex": "full",
    "shadowing_db": 0,
    "step_s": 5,
}


def make(seed=0, action_mode="assignment", **changes):
    """A bare environment, already reset."""
    env = gym.make(ENV, action_mode=action_mode, **changes).unwrapped
    env.reset(seed=seed)
    return env


def hand_built(positions_m, sites=((0, 0),), dl_bps=700e3, ul_bps=0.0, **changes):
    """Standing users with one traffic profile."""
    placed = {"n_users": len(positions_m), "mobility": Standing(positions_m), "sites": sites}
    return make(**{**ROUND_NUMBERS, **placed, "traffic": (TrafficClass(1, dl_bps, ul_bps),), **changes})


def network_of(env):
    """The oracle's view of the step that `env` is at."""
    return Network(env.scenario, World.of(env.simulator.worlds), env.snapshot().step)


def random_action(rng, observation, action_mode):
    """Half of the users stay direct; most others ask for someone in range, and a few for anything."""
    mask = observation["action_mask"]
    n, choices = mask.shape
    action = np.where(
        rng.random(n) < 0.85, (rng.random(mask.shape) * mask).argmax(axis=1), rng.integers(choices, size=n)
    )
    return np.where(rng.random(n) < 0.5, action, np.arange(n) if action_mode == "assignment" else 0)


def play(env, policy):
    """Yield (snapshot, head, reward, info) for each step of the episode that `env` has begun."""
    policy.reset()
    for _ in range(env.scenario.n_steps):
        snapshot = env.snapshot()
        head = policy.assign(snapshot)
        _, reward, _, _, info = env.step(head)
        yield snapshot, head, reward, info


def outputs(env, n_steps, seed=0):
    """All that a single or vector environment returns over some steps of seeded random actions."""
    rng, space = np.random.default_rng(seed), env.action_space
    high = space.nvec if isinstance(space, gym.spaces.MultiDiscrete) else space.high + 1
    return [env.step(rng.integers(high) * rng.integers(2, size=high.shape)) for _ in range(n_steps)]
