"""The rule `planned`: its first-order estimates against the simulator, and its place among the rules."""

import numpy as np
import pytest

from d2d_gym import InputError, Scenario
from d2d_gym.baselines import make_policy, planned
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.scenario import PRESETS

URBAN = PRESETS["D2DUrban-v1"]


def start(scenario, seed):
    env = D2DClusterEnv(scenario, "assignment")
    env.reset(seed=seed)
    return env


def score(name, seed, scenario):
    env, policy = start(scenario, seed), make_policy(name)
    return np.mean([env.step(policy.assign(env.snapshot()))[1] for _ in range(scenario.n_steps)])


@pytest.mark.parametrize("seed", range(3))
def test_at_the_load_without_clusters_its_downlink_is_the_simulators(seed):
    s = start(URBAN, seed).snapshot()
    phi, _ = planned.downlink(s, s.air, load=1.0)
    np.testing.assert_allclose(phi, s.phi_dl, rtol=2e-3)


def test_all_its_requests_are_granted():
    env, policy = start(URBAN, 0), make_policy("planned")
    for _ in range(5):
        head = policy.assign(env.snapshot())
        assert (head != np.arange(len(head))).sum() > 5
        np.testing.assert_array_equal(env.step(head)[4]["head"], head)


def test_it_beats_margin_on_the_urban_task():
    assert all(score("planned", seed, URBAN) > score("margin", seed, URBAN) for seed in range(2))


def test_under_fixed_interference_it_plays_as_priced():
    short = Scenario(n_steps=10)
    assert score("planned", 0, short) == score("priced", 0, short) > 0


def test_a_floor_above_every_gain_leaves_all_users_direct():
    s = start(URBAN, 0).snapshot()
    np.testing.assert_array_equal(make_policy("planned", least=100).assign(s), np.arange(s.n_users))


def test_it_refuses_an_urban_observation():
    env = D2DClusterEnv(URBAN)
    with pytest.raises(InputError, match="assign"):
        make_policy("planned", env=env).predict(env.reset(seed=0)[0])
