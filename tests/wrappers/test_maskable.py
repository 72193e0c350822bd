"""MaskablePPO learns the same weights whichever `VecEnv` feeds it, and plays allowed actions only."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from integration_cases import CASES, ENV_ID, N_STEPS
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from d2d_gym import SB3VecEnv
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.wrappers import PerUser

MaskablePPO = pytest.importorskip("sb3_contrib").MaskablePPO


def train(envs):
    """The weights before and after two episodes of each environment, and the episodes' returns."""
    options = {"n_steps": N_STEPS + 1, "batch_size": 2 * N_STEPS + 2, "n_epochs": 1, "device": "cpu"}
    try:
        model = MaskablePPO("MultiInputPolicy", envs, seed=3, policy_kwargs={"net_arch": [8]}, **options)
        before = model.policy.parameters_to_vector()
        model.learn(4 * N_STEPS)
    finally:
        envs.close()
    buffer = model.rollout_buffer
    masks = buffer.observations["action_mask"]
    assert np.take_along_axis(masks, buffer.actions.astype(int)[..., None], axis=-1).all()
    assert buffer.actions.any() and not masks.all()
    return before, model.policy.parameters_to_vector(), [info["r"] for info in model.ep_info_buffer]


@pytest.mark.parametrize("case", CASES)
def test_it_trains_alike_under_every_vec_env(case):
    make = functools.partial(gym.make, f"d2d_gym:{ENV_ID}", scenario=resolve_scenario(ENV_ID, **CASES[case]))
    makers = [lambda: Monitor(make())] * 2
    before, after, returns = train(DummyVecEnv(makers))
    assert np.isfinite(after).all() and np.abs(after - before).max() > 1e-4 and len(returns) == 4
    for build in (lambda: SubprocVecEnv(makers), lambda: SB3VecEnv(gym.make_vec(ENV_ID, 2, **CASES[case]))):
        _, weights, same_returns = train(build())
        np.testing.assert_allclose(weights, after, atol=1e-6)
        assert same_returns == pytest.approx(returns, abs=1e-5)


def test_rows_of_single_users_play_allowed_actions_only():
    venv = SB3VecEnv(users := PerUser(gym.make_vec(ENV_ID, 1)))
    buffer = (
        MaskablePPO("MlpPolicy", venv, n_steps=4, batch_size=120, n_epochs=1, seed=3)
        .learn(120)
        .rollout_buffer
    )
    filled = buffer.observations[:, [name.endswith(".filled") for name in users.observation_names]]
    assert (buffer.actions[:, 0] <= filled.sum(axis=1)).all() and buffer.actions.any() and not filled.all()
