"""Stable-Baselines3 on the environments, and `SB3VecEnv` against SB3's own `DummyVecEnv`."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from oracle_cases import ENV
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from d2d_gym import InputError, SB3VecEnv
from d2d_gym.wrappers import PerUser

SHORT = {"n_users": 12, "n_steps": 4}


def dummy(n_envs, **more):
    return DummyVecEnv([lambda: Monitor(gym.make(ENV, **SHORT, **more))] * n_envs)


def native(n_envs, **more):
    return SB3VecEnv(gym.make_vec(ENV, n_envs, **SHORT, **more))


def trained_weights(env):
    model = PPO("MultiInputPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0)
    before = model.policy.parameters_to_vector()
    after = model.learn(16).policy.parameters_to_vector()
    assert np.isfinite(after).all() and not np.array_equal(before, after)
    return after


@pytest.fixture(autouse=True)
def one_torch_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.mark.filterwarnings("ignore::UserWarning")  # SB3 takes any array of two or more axes for a picture
@pytest.mark.parametrize("action_mode", ["candidates", "assignment"])
def test_sb3_accepts_the_environment_and_stock_ppo_trains_on_it(action_mode):
    env = gym.make(ENV, action_mode=action_mode)
    check_env(env)
    trained_weights(env)


def test_ppo_learns_the_same_on_the_adapter_as_on_dummy_vec_env():
    assert_array_equal(trained_weights(native(2)), trained_weights(dummy(2)))


@pytest.mark.parametrize("limit", [None, 3, 4])
def test_the_adapter_steps_like_dummy_vec_env(limit):
    ours, theirs = native(3, max_episode_steps=limit), dummy(3, max_episode_steps=limit)
    assert ours.seed(4) == theirs.seed(4)
    assert_equal(ours.reset(), theirs.reset())
    for action in np.random.default_rng(0).integers(2, size=(10, 3, 12)):
        step, expected = ours.step(action), theirs.step(action)
        for info, expected_info in zip(step[-1], expected[-1], strict=True):
            episode, monitored = info.pop("episode", {}), expected_info.pop("episode", {})
            monitored.pop("t", None)
            assert episode == pytest.approx(monitored, abs=1e-6)
        assert_equal(step, expected)
        assert ours.reset_infos == theirs.reset_infos
        assert_array_equal(
            ours.env_method("action_masks", indices=[2, 0]), theirs.env_method("action_masks", indices=[2, 0])
        )
    assert_equal(ours.reset(), theirs.reset())
    for name in ("scenario", "action_space", "observation_space"):
        assert ours.get_attr(name) == theirs.get_attr(name)
    assert ours.has_attr("action_masks") and not ours.has_attr("nothing")


def test_the_adapter_refuses_other_environments():
    with pytest.raises(InputError, match="gym.make_vec"):
        SB3VecEnv(gym.make(ENV))


def test_rows_step_as_per_user_does():
    venv = SB3VecEnv(PerUser(gym.make_vec(ENV, 2, **SHORT)))
    users = PerUser(gym.make_vec(ENV, 2, autoreset_mode="SameStep", **SHORT))
    venv.seed(5)
    assert_array_equal(venv.reset(), users.reset(seed=5)[0])
    assert venv.get_attr("action_space", 23) == [users.single_action_space]
    team = np.zeros(24)
    for t, action in enumerate(np.random.default_rng(0).integers(2, size=(8, 24)), 1):
        rows, rewards, dones, infos = venv.step(action)
        expected = users.step(action)
        assert_equal((rows, rewards, dones), (expected[0], expected[1].astype(np.float32), expected[2]))
        assert_array_equal(venv.env_method("action_masks"), users.action_masks())
        told = expected[4].get("final_info", expected[4])
        assert [info["cost"] for info in infos] == told["cost"].tolist()
        team += told["team_reward"]
        if t % 4 == 0:
            assert_equal([info["terminal_observation"] for info in infos], list(expected[4]["final_obs"]))
            assert [info["episode"]["r"] for info in infos] == team.tolist() and team.all()
            team[:] = 0


def test_deferring_charges_keeps_the_return():
    plain, deferring = native(2), SB3VecEnv(gym.make_vec(ENV, 2, **SHORT), defer_charges=True)
    actions, rewards = np.random.default_rng(0).integers(2, size=(8, 2, 12)), []
    for venv in (plain, deferring):
        venv.seed(5), venv.reset()
        rewards.append(np.reshape([venv.step(action)[1] for action in actions], (2, 4, 2)))
    assert_allclose(rewards[0].sum(axis=1), rewards[1].sum(axis=1), atol=1e-6)
    assert (rewards[1][:, 0] >= rewards[0][:, 0]).all() and not np.allclose(*rewards)


def speeds_kmh(venv):
    return [3.6 * np.hypot(*snapshot.velocity_mps.T).max() for snapshot in venv.env_method("snapshot")]


@pytest.mark.parametrize("view", [lambda envs: envs, PerUser])
def test_a_new_scenario_holds_from_the_next_episode(view):
    venv = SB3VecEnv(view(gym.make_vec(ENV, 2, **SHORT)))
    venv.reset()
    venv.set_attr("scenario", venv.get_attr("scenario")[0].replace(speed_kmh=6))
    for speed in (3, 3, 3, 6, 6):
        venv.step(np.zeros((venv.num_envs, *venv.action_space.shape), int))
        assert_allclose(speeds_kmh(venv), speed)
    venv.set_attr("scenario", {"energy_weight": 2})
    venv.set_options({"scenario": {"speed_kmh": 9}})
    venv.reset()
    assert_allclose(speeds_kmh(venv), 9)
    assert venv.get_attr("scenario")[0].energy_weight == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda venv: venv.set_attr("scenario", {"n_users": 5}), "may not change the spaces"),
        (lambda venv: venv.set_attr("scenario", {}, indices=0), "on all"),
        (lambda venv: venv.set_attr("speed_kmh", 30), "part of the scenario"),
        (lambda venv: venv.set_attr("action_mode", "scores"), "cannot change"),
        (lambda venv: (venv.set_options([{"scenario": {"speed_kmh": 9}}, {}]), venv.reset()), "the same"),
    ],
)
def test_a_change_that_cannot_hold_is_refused(change, message):
    venv = native(2)
    with pytest.raises(InputError, match=message):
        change(venv)
    venv.reset()
    assert venv.get_attr("scenario") == native(2).get_attr("scenario")
