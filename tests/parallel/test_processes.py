"""Worker processes, read-only installs, and what an import loads."""

import functools
import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from numba.core.caching import UserWideCacheLocator
from numpy.testing import assert_array_equal, assert_equal
from oracle_cases import ENV, outputs
from stable_baselines3.common.vec_env import SubprocVecEnv

import d2d_gym

PACKAGE = Path(d2d_gym.__file__).parent
START_METHODS = [name for name in ("fork", "spawn") if name in multiprocessing.get_all_start_methods()]
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


def threaded_rewards():
    envs = gym.make_vec(ENV, 2, n_threads=2, n_steps=3)
    envs.reset(seed=0)
    return [step[1] for step in outputs(envs, 6)]


@pytest.fixture(autouse=True)
def busy_parent():
    """By the time workers start, the parent has run its own threads and torch's."""
    torch.ones(300, 300) @ torch.ones(300, 300)
    threaded_rewards()


def run_python(code, folder, **variables):
    inherited = {
        name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR" or not variables
    }
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=inherited | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("method", START_METHODS)
def test_async_vector_env(method):
    workers = gym.vector.AsyncVectorEnv([functools.partial(gym.make, ENV, n_steps=3)] * 2, context=method)
    native = gym.make_vec(ENV, 2, n_steps=3)
    try:
        assert_equal(workers.reset(seed=0)[0], native.reset(seed=0)[0])
        assert_equal([step[:4] for step in outputs(workers, 6)], [step[:4] for step in outputs(native, 6)])
    finally:
        workers.close()


@pytest.mark.parametrize("method", START_METHODS)
def test_subproc_vec_env(method):
    workers = SubprocVecEnv([functools.partial(gym.make, ENV, n_steps=3)] * 2, method)
    native = d2d_gym.SB3VecEnv(gym.make_vec(ENV, 2, n_steps=3))
    try:
        assert workers.seed(0) == native.seed(0)
        assert_equal(workers.reset(), native.reset())
        for action in np.random.default_rng(0).integers(2, size=(5, 2, 60)):
            (observation, rewards, *_), expected = workers.step(action), native.step(action)
            assert_equal((observation, rewards.astype(np.float32)), expected[:2])
    finally:
        workers.close()


@pytest.mark.skipif("fork" not in START_METHODS, reason="needs fork")
def test_a_forked_child_runs_a_threaded_batch():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(threaded_rewards).get(timeout=120), threaded_rewards())


def test_stepping_loads_no_heavy_library():
    code = """
import sys, gymnasium as gym, d2d_gym, d2d_gym.baselines
for env in (gym.make("D2DCluster-v0"), gym.make_vec("D2DCluster-v0", 16)):
    env.reset()
    env.step(env.action_space.sample())
print(*sys.modules)
"""
    loaded = set(run_python(code, PACKAGE.parent))
    assert "numba" in loaded and not loaded & {"torch", "pulp", "matplotlib", "stable_baselines3"}


@pytest.fixture
def read_only_install(tmp_path):
    """A copy of the package in which a file has taken each `__pycache__` name: unlike permissions, that stops root."""
    site = tmp_path.resolve() / "site"
    shutil.copytree(PACKAGE, site / "d2d_gym", ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(site.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    files = sorted(site.rglob("*"))
    yield site
    assert sorted(site.rglob("*")) == files


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is for Linux")
def test_a_read_only_install_steps_from_the_users_cache(read_only_install, tmp_path):
    from d2d_gym.env.transition import advance
    from d2d_gym.network.links import connect

    for folder, kernel in (("env", advance), ("network", connect)):  # spare the compile that would fill it
        name = UserWideCacheLocator.get_suitable_cache_subpath(
            read_only_install / "d2d_gym" / folder / "any.py"
        )
        shutil.copytree(kernel.stats.cache_path, tmp_path / "cache" / "numba" / name)
    code = """
import gymnasium as gym, d2d_gym
from d2d_gym.env.transition import advance
env = gym.make("D2DCluster-v0")
env.reset(seed=0)
print(d2d_gym.__file__, advance.stats.cache_path, env.step([0, 1] * 30)[1])
"""
    source, cache, reward = run_python(code, read_only_install, XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert Path(source).is_relative_to(read_only_install) and Path(cache).is_relative_to(tmp_path / "cache")
    env = gym.make(ENV)
    env.reset(seed=0)
    assert float(reward) == env.step([0, 1] * 30)[1]


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is for Linux")
def test_kernels_compile_when_no_cache_is_writable(read_only_install, tmp_path):
    (tmp_path / "a file").touch()
    code = """
import d2d_gym.env.vector
from d2d_gym.network.radio.math64 import log2
print(log2(8.0), log2.stats.cache_path)
"""
    assert run_python(code, read_only_install, XDG_CACHE_HOME=str(tmp_path / "a file")) == ["3.0", "None"]
