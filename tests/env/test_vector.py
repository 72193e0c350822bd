"""The native batch against single environments."""

import copy
import pickle

import gymnasium as gym
import numba
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_array_equal, assert_equal
from oracle_cases import ENV, OPTIONS, make, outputs

from d2d_gym import InputError
from d2d_gym.env.threads import claim, run_split
from d2d_gym.env.vector import D2DVectorEnv

SHORT = {"n_users": 20, "n_steps": 3}


def unbatched(infos, b):
    """The entries that environment b has, by Gymnasium's `_key` masks."""
    keys = [key for key in infos if not key.startswith("_") and infos["_" + key][b]]
    return {key: unbatched(infos[key], b) if isinstance(infos[key], dict) else infos[key][b] for key in keys}


def assert_same(ours, expected):
    assert_equal(ours[:-1], expected[:-1])
    for b in range(len(ours[0]["time"])):
        assert_equal(unbatched(ours[-1], b), unbatched(expected[-1], b))


@pytest.mark.parametrize("changes", [{}, {"action_mode": "assignment", **OPTIONS["absent users"]}])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_batch_equals_sync_vector_env(mode, changes):
    ours = gym.make_vec(ENV, 3, autoreset_mode=mode, **SHORT, **changes)
    sync = gym.make_vec(ENV, 3, "sync", {"autoreset_mode": mode}, **SHORT, **changes)
    assert isinstance(ours, D2DVectorEnv) and ours.metadata["autoreset_mode"] is mode
    assert (ours.observation_space, ours.action_space) == (sync.observation_space, sync.action_space)
    assert_same(ours.reset(seed=5), sync.reset(seed=5))
    for t in range(14):
        (step,), (expected,) = outputs(ours, 1, t), outputs(sync, 1, t)
        assert_same(step, expected)
        assert step[0] in ours.observation_space
        assert_array_equal(ours.action_masks(), sync.call("action_masks"))
        again = step[2] if mode is AutoresetMode.DISABLED else np.zeros(3, bool)
        if t == 7:  # from here on, the episodes end at different steps
            again = again | [False, True, False]
        if again.any():
            assert_same(*(envs.reset(options={"reset_mask": again}) for envs in (ours, sync)))


def test_a_world_is_the_same_alone_and_at_any_place_in_a_batch():
    envs, env = gym.make_vec(ENV, 4, shadowing_db=5), make(9, "candidates", shadowing_db=5)
    envs.reset(seed=[1, 9, 2, 9])
    for action in np.random.default_rng(0).integers(2, size=(5, 60)):
        observations, rewards, *_ = envs.step(np.stack([action * 0, action, action * 2, action]))
        observation, reward, *_ = env.step(action)
        for b in (1, 3):
            assert_equal(
                ({key: value[b] for key, value in observations.items()}, rewards[b]), (observation, reward)
            )
            assert_array_equal(envs.snapshot(b).phi_d2d, env.snapshot().phi_d2d)


@pytest.mark.parametrize("n_threads", [2, 3, 7, 50])
def test_results_do_not_depend_on_the_thread_count(n_threads):
    one, many = (gym.make_vec(ENV, 7, n_threads=k, n_steps=4, shadowing_db=5) for k in (1, n_threads))
    assert_equal((many.reset(seed=0), outputs(many, 12)), (one.reset(seed=0), outputs(one, 12)))


@numba.njit(nogil=True)
def count_claims(thread, runs, claims):
    index = claim(thread, runs)
    while index >= 0:
        claims[thread, index] += 1
        index = claim(thread, runs)


@pytest.mark.parametrize(("size", "n_threads"), [(1, 1), (5, 5), (200_001, 2), (200_001, 7)])
def test_threads_claim_each_index_once(size, n_threads):
    claims = np.zeros((n_threads, size), int)
    run_split(count_claims, size, n_threads, (claims,))
    assert_array_equal(claims.sum(axis=0), 1)


def test_a_thread_takes_over_the_runs_of_those_that_do_not_come():
    def only_the_caller(thread, runs, claims):
        if thread == 0:
            count_claims(thread, runs, claims)

    claims = np.zeros((3, 10), int)
    run_split(only_the_caller, 10, 3, (claims,))
    assert_array_equal(claims[0], 1)


def test_an_episode_after_an_autoreset_replays_from_its_seed():
    envs = gym.make_vec(ENV, 3, **SHORT)
    envs.reset()
    observations, *_, infos = outputs(envs, 4)[-1]
    assert len(set(infos["episode_seed"])) == 3 and infos["episode_seed"].min() >= 1_000_000
    env = gym.make(ENV, **SHORT)
    assert_equal(env.reset(seed=infos["episode_seed"][2])[0], {key: v[2] for key, v in observations.items()})
    for action in np.random.default_rng(0).integers(2, size=(3, 3, 20)):
        assert envs.step(action)[1][2] == env.step(action[2])[1]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copied_batch_goes_on_alike(clone):
    envs = gym.make_vec(ENV, 3, n_threads=2, **SHORT)
    envs.reset(seed=0)
    outputs(envs, 2)
    assert_equal(outputs(clone(envs), 6), outputs(envs, 6))


def test_wrong_input_changes_no_environment_of_a_batch():
    envs, untouched = (gym.make_vec(ENV, 3, **SHORT) for _ in range(2))
    for batch in (envs, untouched):
        batch.reset(seed=0)
        outputs(batch, 3)
    action = np.zeros((3, 20), int)
    action[2, 4] = 9
    with pytest.raises(InputError, match="user 4 in environment 2 is 9"):
        envs.step(action)
    with pytest.raises(InputError, match=r"shape \(3, 20\)"):
        envs.step(action[0])
    with pytest.raises(InputError, match="seed must be"):
        envs.reset(seed=[1, 2, -3])
    with pytest.raises(InputError, match="needs 3 entries"):
        envs.reset(seed=[1, 2])
    assert_equal(outputs(envs, 3), outputs(untouched, 3))


def test_without_autoreset_an_ended_batch_asks_for_a_reset():
    envs = gym.make_vec(ENV, 2, autoreset_mode="Disabled", **SHORT)
    envs.reset(seed=0)
    with pytest.raises(ResetNeeded):
        outputs(envs, 4)


def test_an_error_in_another_thread_reaches_the_caller():
    def fails_elsewhere(thread, runs, claims):
        if thread:
            raise MemoryError("in the worker")
        count_claims(thread, runs, claims)

    with pytest.raises(MemoryError, match="in the worker"):
        run_split(fails_elsewhere, 10, 2, (np.zeros((2, 10), int),))
