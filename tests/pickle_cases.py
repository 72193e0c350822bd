"""The objects that a release pickles for `test_stored_pickles.py`, and what is asked of each afterwards.

To store a release's pickles and its own answers, run this file against a checkout of that release:

    PYTHONPATH=../release python tests/pickle_cases.py
"""

import gzip
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np

import d2d_gym
from d2d_gym import compare, what_if
from d2d_gym.baselines import make_policy
from d2d_gym.wrappers import PerUser

SIZES = {"n_users": 12, "n_steps": 6, "n_candidates": 3, "role_change_weight": 0.1}
CLUSTER = {"id": "D2DCluster-v0", "area": (100, -60, 250, 60), "energy_budget": 0.02, **SIZES}
SHADED = CLUSTER | {"shadowing_db": 6, "session_s": 40, "session_gap_s": 10, "link_setup_prb_s": 1}
URBAN = {"id": "D2DUrban-v1", "area": (170, 60, 290, 160), "session_gap_s": 10, **SIZES}
STEPS_BEFORE, STEPS_AFTER = 2, 6  # the latter reach into the next episode


def action_for(env):
    """Every other user asks for its best candidate."""
    shape = env.action_space.shape
    return np.arange(np.prod(shape)).reshape(shape) % 2


def mid_episode(env):
    env.reset(seed=3)
    for _ in range(STEPS_BEFORE):
        env.step(action_for(env))
    return env


def made():
    envs = {
        "env": gym.make(**CLUSTER),
        "urban-env": gym.make(**URBAN).unwrapped,
        "batch": gym.make_vec(num_envs=2, **SHADED),
        "per-user": PerUser(gym.make_vec(num_envs=2, **CLUSTER)),
        "urban-per-user": PerUser(gym.make_vec(num_envs=1, **URBAN), credit="members"),
    }
    things = {name: mid_episode(env) for name, env in envs.items()}
    for prefix in ("", "urban-"):
        snapshot = things[f"{prefix}snapshot"] = envs[f"{prefix}env"].unwrapped.snapshot()
        assert (snapshot.role == 2).any() and snapshot.phi_d2d.size  # with links in use and its caches filled
    things["scenario"] = things["urban-env"].scenario
    scenario = things["env"].unwrapped.scenario
    things["comparison"] = compare(["ceea", "ecore"], range(3), scenario=scenario, workers=1, progress=False)
    things["comparison"].table()
    return things


def _steps(env):
    for step in range(STEPS_AFTER):
        observation, reward, ended, cut, info = env.step(action_for(env))
        yield step, {"observation": observation, "reward": reward, "ended": ended, "cut": cut, "info": info}
        if not isinstance(env, gym.vector.VectorEnv) and (ended or cut):
            yield "reset", dict(zip(("observation", "info"), env.reset(), strict=True))


def _answers(name, thing):
    if name.endswith("snapshot"):
        read = ("phi_d2d", "last_head", "energy_j", "coupling_gain_db", "d2d_gain_db", "direct_served_dl_bps")
        return {key: getattr(thing, key) for key in read} | {
            "action": what_if(thing, 1 - np.arange(thing.n_users) % 2),
            "kept": what_if(thing, thing.last_head, "assignment"),
            "ecore": make_policy("ecore").assign(thing),
        }
    if name == "scenario":
        return dict(_steps(mid_episode(gym.make("D2DCluster-v0", scenario=thing))))
    if name == "comparison":
        return {
            "scores": {label: thing.values(label) for label in thing.policies},
            "summary": {label: thing.summary[label]["score"] for label in thing.policies},
            "difference": thing.paired("ecore").difference,
        }
    return dict(_steps(thing))


def flat(path, value):
    """Nested dicts as one dict of arrays."""
    if not isinstance(value, dict):
        return {path: np.array(value)}
    return {k: v for key, part in value.items() for k, v in flat(f"{path}/{key}", part).items()}


def answers(name, thing):
    """What the object gives from here on, as arrays by name. An environment is stepped."""
    return flat(name, _answers(name, thing))


def read(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


def write(path, thing):
    path.write_bytes(gzip.compress(pickle.dumps(thing, protocol=4), mtime=0))


if __name__ == "__main__":
    folder = Path(__file__).with_name("stored") / f"pickles-{d2d_gym.__version__}"
    folder.mkdir()  # fails if it exists, since a release's pickles are never made anew
    things = made()
    for name, thing in things.items():
        write(folder / f"{name}.pkl.gz", thing)
    write(folder / "answers.pkl.gz", {name: answers(name, thing) for name, thing in things.items()})
    print(f"Stored the pickles of {d2d_gym.__file__} in {folder}")
