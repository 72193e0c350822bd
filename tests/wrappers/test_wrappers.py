"""Gymnasium's wrappers and vector environments, against the bare single environment."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import vector as wrappers
from integration_cases import CASES, ENV_ID, N_STEPS

from d2d_gym.env.observation import feature

pytestmark = pytest.mark.parametrize("case", CASES)


def flat(observation):
    return np.concatenate([observation[key].ravel() for key in sorted(observation)])


def episode(case, seed):
    """The observations, allowed random actions and rewards of one episode without wrappers."""
    env, rng = gym.make(ENV_ID, **CASES[case]).unwrapped, np.random.default_rng(seed)
    observations, actions, rewards = [env.reset(seed=seed)[0]], [], []
    for _ in range(N_STEPS):
        actions.append(np.array([rng.choice(np.flatnonzero(row)) for row in observations[-1]["action_mask"]]))
        observation, reward, *_ = env.step(actions[-1])
        observations.append(observation)
        rewards.append(reward)
    assert any(rewards)
    return observations, actions, rewards


def test_only_the_trace_has_arrivals_and_departures(case):
    present = [feature(observation, "users", "present") for observation in episode(case, 4)[0]]
    assert set(np.diff(present, axis=0).ravel()) == ({-1, 0, 1} if case == "trace" else {0})


def test_flatten_observation_and_episode_statistics(case):
    observations, actions, rewards = episode(case, 4)
    env = gym.wrappers.FlattenObservation(gym.make(ENV_ID, **CASES[case]))
    env = gym.wrappers.RecordEpisodeStatistics(env)
    np.testing.assert_array_equal(env.reset(seed=4)[0], flat(observations[0]))
    for action, expected in zip(actions, observations[1:], strict=True):
        seen, _, terminated, _, info = env.step(action)
        np.testing.assert_array_equal(seen, flat(expected))
        assert seen in env.observation_space
    assert terminated and info["episode"]["l"] == N_STEPS
    assert info["episode"]["r"] == pytest.approx(sum(rewards))


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_vector_wrappers(case, mode):
    observations, actions, rewards = zip(*(episode(case, seed) for seed in (4, 5)), strict=True)
    envs = gym.make_vec(ENV_ID, 2, mode, **CASES[case])
    envs = wrappers.RecordEpisodeStatistics(wrappers.FlattenObservation(envs))
    envs = wrappers.DictInfoToList(wrappers.TransformReward(envs, lambda reward: 2 * reward))
    try:
        envs.reset(seed=4)
        for t in range(N_STEPS):
            seen, doubled, terminated, _, infos = envs.step(np.array(actions)[:, t])
            np.testing.assert_array_equal(seen, [flat(each[t + 1]) for each in observations])
            np.testing.assert_allclose(doubled, 2 * np.array(rewards)[:, t])
        assert terminated.all() and [info["episode_seed"] for info in infos] == [4, 5]
        assert [info["episode"]["r"] for info in infos] == pytest.approx(np.sum(rewards, axis=1))
        seen, _, terminated, _, infos = envs.step(np.array(actions)[:, 0])  # begins the next episodes
        assert not terminated.any()
        np.testing.assert_array_equal(seen[1], flat(episode(case, int(infos[1]["episode_seed"]))[0][0]))
    finally:
        envs.close()


def test_normalising_wrappers_on_the_native_batch(case):
    envs = wrappers.FlattenObservation(gym.make_vec(ENV_ID, 2, **CASES[case]))
    envs = wrappers.NormalizeReward(normaliser := wrappers.NormalizeObservation(envs))
    observations, actions, _ = zip(*(episode(case, seed) for seed in (4, 5)), strict=True)
    envs.reset(seed=4)
    for t in range(N_STEPS):
        seen, rewards, *_ = envs.step(np.array(actions)[:, t])
        assert np.isfinite(seen).all() and np.isfinite(rewards).all()
    mean = np.mean([flat(observation) for each in observations for observation in each], axis=0)
    np.testing.assert_allclose(normaliser.obs_rms.mean, mean, atol=1e-4)
