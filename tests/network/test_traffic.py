"""Traffic sessions, own traffic, and the cost of new links, each on its own."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from d2d_gym import InputError, Scenario
from d2d_gym.env.observation import feature
from d2d_gym.network.worlds import Worlds

ENV = "D2DCluster-v0"


class Given:
    def __init__(self, rates):
        self._rates = rates

    def rates(self, rng, scenario):
        return self._rates


class Bursts:
    def rates(self, rng, scenario):
        return rng.exponential(2e5, (scenario.n_steps + 1, scenario.n_users, 2))


def test_sessions_and_gaps_have_their_mean_lengths():
    worlds = Worlds(Scenario(n_users=2000, n_steps=200, step_s=1, session_s=20, session_gap_s=60), 1)
    worlds.draw(0, 3)
    busy = worlds.offered[0, :, :, 0] > 0
    assert busy[0].mean() == pytest.approx(0.25, abs=0.03) and busy.mean() == pytest.approx(0.25, abs=0.015)
    # A two-state Markov process, read every second.
    moved = 1 - np.exp(-1 / 20 - 1 / 60)
    assert (~busy[1:])[busy[:-1]].mean() == pytest.approx(0.75 * moved, rel=0.04)
    assert busy[1:][~busy[:-1]].mean() == pytest.approx(0.25 * moved, rel=0.04)
    assert {tuple(rates) for rates in worlds.offered[0, :3].reshape(-1, 2)} == {
        (0, 0),
        (64e3, 64e3),
        (700e3, 0),
    }


def test_sessions_leave_the_rest_of_the_world_alone():
    steady, broken = (gym.make(ENV, session_s=length).unwrapped for length in (0, 30))
    for env in (steady, broken):
        env.reset(seed=2)
    a, b = steady.snapshot(), broken.snapshot()
    assert_array_equal(a.position_m, b.position_m)
    assert ((b.rate_dl_bps == a.rate_dl_bps) | (b.rate_dl_bps == 0)).all() and 0 < b.prb_direct < a.prb_direct


def test_own_traffic_is_offered_step_by_step():
    rates = np.arange(4 * 5 * 2).reshape(4, 5, 2) * 1e4
    env = gym.make(ENV, n_users=5, n_steps=3, traffic=Given(rates)).unwrapped
    observation, _ = env.reset(seed=0)
    for t in range(3):
        s = env.snapshot()
        assert_allclose(feature(observation, "users", "rate_ul_bps"), rates[t, :, 1], rtol=1e-5)
        observation, *_, info = env.step(np.zeros(5, int))
        assert info["prb_direct"] == pytest.approx(rates[t, :, 0] @ s.phi_dl + rates[t, :, 1] @ s.phi_ul)


def test_own_traffic_follows_the_episode_seed():
    envs = gym.make_vec(ENV, 3, traffic=Bursts(), n_steps=2)
    envs.reset(seed=[5, 6, 5])
    first, second, third = (envs.snapshot(b).rate_dl_bps for b in range(3))
    assert (first == third).all() and (first != second).all()


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        (np.ones((3, 5, 2)), r"\(4, 5, 2\)"),
        (np.full((4, 5, 2), np.nan), "never NaN"),
        (-np.ones((4, 5, 2)), "from 0"),
    ],
)
def test_wrong_own_traffic_is_named(rates, words):
    with pytest.raises(InputError, match=f"Given.rates must .*{words}"):
        gym.make(ENV, n_users=5, n_steps=3, traffic=Given(rates)).reset(seed=0)


def test_only_a_new_link_costs_signalling():
    crowd = {"n_users": 4, "area": (100, 0, 120, 20), "speed_kmh": 0, "action_mode": "assignment"}
    free, costly = (gym.make(ENV, link_setup_prb_s=cost, **crowd) for cost in (0, 2))
    for env in (free, costly):
        env.reset(seed=0)
    for head, new in (
        ([1, 1, 1, 3], 2),
        ([1, 1, 1, 3], 0),
        ([1, 1, 3, 3], 1),
        ([0, 1, 2, 3], 0),
        ([1, 1, 2, 3], 1),
    ):
        (_, plain, *_), (_, reward, _, _, info) = free.step(head), costly.step(head)
        assert info["new_links"] == new and info["prb_signalling"] == pytest.approx(new * 2 / 5)
        assert plain - reward == pytest.approx(new * 2 / 5 / info["prb_direct"])
        assert info["reward_share"].sum() == pytest.approx(reward)
