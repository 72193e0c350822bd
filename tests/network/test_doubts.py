"""Scenarios that once gave wrong figures without a word: users who stood still, or under the wrong site."""

import gymnasium as gym
import numpy as np
import pytest

from d2d_gym import Hotspot, InputError, InputWarning, Scenario, Site, TrafficClass
from d2d_gym.network import layout
from d2d_gym.network.worlds import Worlds
from d2d_gym.scenario import PRESETS

ENV = "D2DCluster-v0"


def paths(**changes):
    worlds = Worlds(Scenario(n_steps=40, **changes), 1)
    worlds.draw(0, 1)
    return worlds.paths[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"speed_kmh": 120, "step_s": 20},
        {"speed_kmh": 50, "hotspots": [Hotspot(50, 20, 30, 1)]},
        {"area": (-200, 0, 200, 0)},
        {"area": (0, -200, 1e-4, 200)},
        {"step_s": 600},
        {"step_s": 1000, "area": "all"},
        {"step_s": 86_400, "speed_kmh": 1000, "area": (0, 0, 30, 7)},
    ],
    ids=str,
)
def test_users_keep_moving_inside_a_region_smaller_than_a_stride(changes):
    walked = paths(**changes)
    assert (np.linalg.norm(np.diff(walked, axis=0), axis=2) > 0).all()
    region = layout.user_regions(Scenario(**changes))[0]
    assert all(layout.contains(tuple(region), *point) for point in walked[::8].reshape(-1, 2))
    extent = np.ptp(walked.reshape(-1, 2), axis=0)
    assert (extent >= 1.7 * region[3:]).all()  # they fill the region


def test_on_a_line_a_step_covers_the_whole_stride_unless_it_bounces():
    x = paths(area=(-200, 0, 200, 0))[..., 0]
    strides, clear = np.abs(np.diff(x, axis=0)), np.abs(x[:-1]) < 195
    assert strides[clear] == pytest.approx(3 / 3.6 * 5)
    assert (np.diff(x, axis=0) * np.diff(x, axis=0)[:1] > 0)[
        :, np.abs(x).max(axis=0) < 195
    ].all()  # no turning back


class Outside:
    def paths(self, rng, scenario):
        return np.full((scenario.n_steps + 1, scenario.n_users, 2), (450.0, 0.0))


@pytest.mark.parametrize(
    ("changes", "remedy"),
    [
        ({"shadowing_db": 8}, 'area="all"'),
        ({"hotspots": [Hotspot(400, 0, 50, 0.5)]}, 'area="all"'),
        ({"mobility": Outside()}, 'area="all"'),
        ({"channel": "uma"}, 'area="all"'),
        ({"sites": [Site(0, 0), Site(200, 0, serves=False)]}, "let those sites serve"),
        ({"carrier_ghz": 3.5}, 'carrier_ghz has no effect in this scenario: it needs channel="uma"'),
        ({"channel": "umi", "area": "all", "shadowing_db": 8}, "shadowing_db has no effect"),
    ],
)
def test_a_doubtful_scenario_names_its_remedy(changes, remedy):
    with pytest.warns(InputWarning, match=remedy):
        gym.make(ENV, **changes).reset(seed=0)


@pytest.mark.filterwarnings("error", "ignore:.*D2DUrban-v0 is out of date")
@pytest.mark.parametrize(
    ("env_id", "changes"),
    [
        *((env_id, {}) for env_id in PRESETS),
        (ENV, {"shadowing_db": 8, "area": "all"}),
        (ENV, {"link_setup_prb_s": 5, "throughput_weight": 1}),
        ("D2DCapacity-v0", {"link_setup_prb_s": 5, "reward": lambda _, info: -info["prb_signalling"]}),
        (ENV, {"hotspots": [Hotspot(100, 0, 50, 0.5)]}),
        (ENV, {"sites": [Site(0, 0), Site(2000, 0, serves=False)]}),
    ],
)
def test_a_sound_scenario_gets_no_warning(env_id, changes):
    assert gym.make(env_id, **changes).reset(seed=0)[1] == {"episode_seed": 0}


def test_signalling_that_the_reward_leaves_out_is_pointed_out():
    free, costly = (gym.make("D2DCapacity-v0", link_setup_prb_s=cost) for cost in (0, 50))
    free.reset(seed=0)
    with pytest.warns(
        InputWarning, match="link_setup_prb_s has no effect on the reward with saving_weight=0"
    ):
        costly.reset(seed=0)
    (_, reward, *_, without), (_, same, *_, info) = (env.step(np.arange(140) % 2) for env in (free, costly))
    assert same == reward != 0 and info["new_links"] > 0
    signalling_prbs = info["new_links"] * 50 / 5
    assert without["prb_saving"] - info["prb_saving"] == pytest.approx(signalling_prbs / info["prb_direct"])


def test_the_best_cqi_carries_5_55_bits_on_168_000_elements():
    lone = {"sites": [Site(0, 0)], "area": (40, 0, 40, 0), "n_users": 1, "traffic": [TrafficClass(1, 1e6)]}
    env = gym.make(ENV, link_model="cqi", **lone)
    env.reset(seed=0)
    assert env.step([0])[4]["prb_dl"] == pytest.approx(1e6 / (6 * 948 / 1024 * 12 * 14 * 1000), rel=1e-5)


@pytest.mark.parametrize("name", ["n_users", "step_s", "pause_s"])
def test_a_huge_integer_is_refused(name):
    with pytest.raises(InputError, match=f"{name} must be at most"):
        Scenario(**{name: 10**5000})


def test_typed_sectors_that_overlap_are_warned_of():
    sites = [Site(0, 0, azimuth_deg=azimuth) for azimuth in (0, 4, 120)]
    with pytest.warns(InputWarning, match="2 of 3 sites are sectors that overlap"):
        gym.make("D2DUrban-v0", sites=sites, n_users=5).reset(seed=0)
