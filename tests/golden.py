"""The golden episodes that pin the released ids, and how they are recorded.

The files in `stored/` hold what a release computed, so they are never recorded again. A new id or `-vN` gets a
file of its own: `python tests/golden.py FILE CASE...`, with that release first on PYTHONPATH.
"""

import sys

import gymnasium as gym
import numpy as np

from d2d_gym import Hotspot, Site, TrafficClass
from d2d_gym.evaluation import load_policy

BASELINES = ("none", "random", "core", "ecore", "calb", "ceea", "cs", "ilp", "priced")
SEED = 7


class ComingAndGoing:
    """Users on straight lines, each absent for a part of the episode."""

    def paths(self, rng, scenario):
        t, i = np.arange(scenario.n_steps + 1)[:, None], np.arange(scenario.n_users)
        paths = np.stack([150 * np.cos(2.4 * i) + t * np.sin(i), 150 * np.sin(1.3 * i) + t * np.cos(i)], -1)
        paths[(t + 3 * i) % 17 < 4] = np.nan
        return paths


def two_slopes(distance_m):
    return 40 + 30 * np.log10(distance_m) + 15 * np.log10(np.maximum(distance_m / 60, 1))


# name: (id, changes, policies)
CASES = {
    "cluster": ("D2DCluster-v0", {}, (*BASELINES, "ilp-energy", "ppo")),
    "small": ("D2DCluster-Small-v0", {}, (*BASELINES, "ilp-energy", "ppo")),
    "dense": ("D2DCluster-Dense-v0", {}, (*BASELINES, "ppo")),
    "capacity": ("D2DCapacity-v0", {}, (*BASELINES, "ppo")),
    "shadowed": (
        "D2DCluster-v0",
        {"area": "all", "shadowing_db": 6, "n_users": 90, "n_steps": 20, "association": "rsrp-expanded"},
        ("ecore", "calb", "ceea", "priced", "ppo"),
    ),
    "own-sites": (
        "D2DCluster-v0",
        {
            "sites": [Site(0, 0), Site(400, 50), Site(180, 120, "small"), Site(-500, 0, serves=False)],
            "hotspots": [Hotspot(200, -60, 70, 0.5)],
            "traffic": [TrafficClass(0.6, 2e6, 1e5), TrafficClass(0.4, 0, 8e5)],
            "mobility": "random-waypoint",
            "pause_s": 7,
            "duplex": "half",
            "throughput_weight": 0.5,
            "role_change_weight": 0.3,
            "n_users": 40,
            "n_steps": 30,
        },
        ("random", "ecore", "calb", "ceea", "ilp", "priced", "ppo"),
    ),
    "own-models": (
        "D2DCluster-v0",
        {"mobility": ComingAndGoing(), "d2d_path_loss": two_slopes, "n_users": 25, "n_steps": 30},
        ("random", "ecore", "ceea", "priced", "ppo"),
    ),
    "urban": ("D2DUrban-v0", {"n_steps": 12}, ()),
    "urban-indoors": (
        "D2DUrban-v0",
        {"n_steps": 6, "channel": "umi", "indoor_share": 0.5, "n_users": 80},
        (),
    ),
    "urban-policies": ("D2DUrban-v0", {"n_steps": 8}, ("rsrp", "priced", "margin", "search", "ceea", "ppo")),
    "urban-v1": ("D2DUrban-v1", {"n_steps": 8}, ("rsrp", "priced", "margin", "search", "pretrained")),
    "later-policies": ("D2DCluster-v0", {"n_steps": 20}, ("rsrp", "margin", "search")),
}
SCALARS = (
    *("prb_dl", "prb_ul", "prb_direct", "prb_saving", "throughput_dl_bps", "throughput_ul_bps"),
    *("direct_throughput_dl_bps", "prb_used_dl", "prb_used_ul", "reward_saving", "reward_energy"),
    *("reward_throughput", "reward_role_changes", "rejected", "clusters", "members", "role_changes"),
)
ARRAYS = (
    *("overconsumption", "reward_share", "saving_share", "power_w", "served_dl_bps", "served_ul_bps"),
    *("head", "cell_prb_dl", "cell_prb_ul"),
)


def scrambled(step, n_users, n_choices):
    """An action that no policy would take, so that requests are rejected too."""
    mixed = (np.arange(n_users) * 7919 + step * 104729) ** 2 % 1009
    return np.where(mixed % 2, mixed % n_choices, 0)


def play(case, policy):
    """One episode as arrays. With the policy "scrambled" they hold every observation column and `info` key."""
    env_id, changes, _ = CASES[case]
    env = gym.make(env_id, **changes).unwrapped
    actor = None if policy == "scrambled" else load_policy(policy, env.scenario)
    if actor:
        env = gym.make(env_id, action_mode=actor.action_mode, **changes).unwrapped
        actor.reset()
    observation, _ = env.reset(seed=SEED)
    n, steps, first = env.scenario.n_users, [], observation
    for t in range(env.scenario.n_steps):
        action = actor.act(observation, env.snapshot) if actor else scrambled(t, n, env.action_space.nvec[0])
        observation, reward, _, _, info = env.step(action)
        step = {"reward": reward, "head": info["head"].astype(np.int16)}
        if not actor:
            step["scalars"] = [info[key] for key in SCALARS]
            step["column_means"] = np.hstack(
                [
                    np.atleast_2d(v).reshape(-1, v.shape[-1]).mean(0, float)
                    for _, v in sorted(observation.items())
                ]
            )
        steps.append(step)
    arrays = {key: np.array([step[key] for step in steps]) for key in steps[0]}
    arrays["overconsumption"] = info["overconsumption"]
    if not actor:
        arrays |= {key: info[key] for key in ARRAYS if key != "head"}
        for name, seen in (("first", first), ("last", observation)):
            arrays |= {f"{name}_{key}": value[:30] for key, value in seen.items()}
    return arrays


def episodes(cases=CASES):
    return [(case, policy) for case in cases for policy in ("scrambled", *CASES[case][2])]


if __name__ == "__main__":
    recorded = {f"{c}/{p}/{key}": v for c, p in episodes(sys.argv[2:]) for key, v in play(c, p).items()}
    np.savez_compressed(sys.argv[1], **recorded)
