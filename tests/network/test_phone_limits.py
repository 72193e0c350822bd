"""Phone limits: one cluster by hand, and what must hold in every scenario and under every baseline."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import watts
from oracle_cases import ComingAndGoing, hand_built, make, play, random_action

from d2d_gym import TrafficClass
from d2d_gym.baselines import POLICIES, make_policy
from d2d_gym.env.observation import feature
from d2d_gym.network import delivery
from d2d_gym.network.interference.fixed_point import TOLERANCE
from d2d_gym.network.result import empty_result

pytestmark = pytest.mark.filterwarnings("ignore:some users hear a site")

PRB_BPS = 90e3 * np.log2(1 + 10**2.2)  # what one PRB carries at the cap of eq. (1)
FULL_W = 0.1  # a phone's whole power, to its site and to a peer


def one_cluster(head_prbs, member_prbs, **changes):
    """Two users whose links are all at the cap, and who offer (down, up) so many PRBs' worth of traffic.

    A phone's limits are 25 PRBs, and the cell has 50. Phones send at full power, 4 mW for each PRB.
    """

    class Rates:
        def rates(self, rng, scenario):
            return np.tile(PRB_BPS * np.array([head_prbs, member_prbs]), (scenario.n_steps + 1, 1, 1))

    fixed = {"phone_limits": True, "ue_power_dbm": 20, "d2d_power_dbm": 20, "p0_dbm": -30}
    return hand_built([(50, 0), (55, 0)], traffic=Rates(), **fixed | changes)


# The PRBs offered by the head and by the member, the changes, the PRBs' worth served of each, and both air times.
BY_HAND = {
    "all fits": ((5, 1), (10, 2), {}, (5, 1), (10, 2), (15 / 25, 12 / 25)),
    # 40 of 25 PRBs in the downlink: d = 5/8.
    "the downlink limit": ((24, 1), (16, 2), {}, (15, 1), (10, 2), (1, 12 / 25)),
    # 10 to the member, 10 from it and 30 to the site, of 25: u = 1/2. The head's own download is left whole.
    "the uplink limit": ((5, 20), (10, 10), {}, (5, 10), (5, 5), (1, 10 / 25)),
    # d = 1/2 leaves 10 + 10 + 30 PRBs in the uplink band, so u = 1/2.
    "both limits": ((30, 20), (20, 10), {}, (15, 10), (5, 5), (1, 10 / 25)),
    # 20 PRBs in the downlink and 10 + 5 + 15 in the uplink band, of 25 in all.
    "half duplex": ((10, 10), (10, 5), {"duplex": "half"}, (5, 5), (5, 2.5), (1, 7.5 / 25)),
    "a higher downlink limit": ((24, 0), (16, 0), {"max_prbs_head_dl": 50}, (24, 0), (16, 0), (0.8, 16 / 25)),
    "a lower limit to the member": ((5, 0), (10, 0), {"max_prbs_to_member": 8}, (5, 0), (8, 0), (1, 1)),
    # 10/8 of the time from the member, and 15/20 to the site: u = 1/2.
    "lower limits for uploads": (
        (5, 5),
        (0, 10),
        {"max_prbs_to_head": 8, "max_prbs_head_ul": 20},
        (5, 2.5),
        (0, 5),
        (1, 5 / 8),
    ),
    # The head's power covers only 25 of these 100 PRBs at a time.
    "a limit beyond the power": (
        (0, 0),
        (40, 0),
        {"max_prbs_head_dl": 50, "max_prbs_to_member": 100},
        (0, 0),
        (25, 0),
        (1, 1),
    ),
    # 20 of the cell's 10 PRBs. The uplink band then needs 5 + 1 + 2, which fit.
    "a full downlink": ((10, 1), (10, 1), {"macro_prbs": 10}, (5, 1), (5, 1), (10 / 25, 6 / 25)),
    # 4 + 4 + 12 of the cell's 10 PRBs.
    "a full uplink": ((3, 8), (4, 4), {"macro_prbs": 10}, (3, 4), (2, 2), (10 / 25, 4 / 25)),
}


@pytest.mark.parametrize("interference", ["fixed", "load"])
@pytest.mark.parametrize("name", BY_HAND)
@pytest.mark.filterwarnings("ignore:d2d_interference_db has no effect")
def test_one_cluster_by_hand(name, interference):
    of_head, of_member, changes, (own_dl, own_ul), (relayed_dl, relayed_ul), air_time = BY_HAND[name]
    info = one_cluster(of_head, of_member, interference=interference, **changes).step([0, 0])[4]
    assert_allclose(info["served_dl_bps"] / PRB_BPS, [own_dl, relayed_dl])
    assert_allclose(info["served_ul_bps"] / PRB_BPS, [own_ul, relayed_ul])
    assert info["prb_used_dl"] == pytest.approx(own_dl + relayed_dl)
    assert info["prb_used_ul"] == pytest.approx(own_ul + 2 * relayed_ul + relayed_dl)
    assert info["prb_dl"] == pytest.approx(of_head[0] + of_member[0])
    assert info["prb_ul"] == pytest.approx(of_head[1] + 2 * of_member[1] + of_member[0])
    radiated_w = FULL_W / 25 * np.array([own_ul + relayed_ul + relayed_dl, relayed_ul])
    assert_allclose(info["air_time"], air_time)
    assert_allclose(info["radiated_w"], radiated_w)
    assert_allclose(info["power_w"], 0.03 + 0.97 * np.array(air_time) + radiated_w)


def test_lost_service_by_hand():
    """Alone, the head is served 25 of its 30 PRBs of download, and all else fits. The cluster is "both limits"."""
    env = one_cluster((30, 20), (20, 10), service_weight=3, observation="extended")
    observation, _ = env.reset(seed=0)
    losses = max((25 - 15) / 30, 10 / 20), max(15 / 20, 5 / 10)
    assert_allclose(env.snapshot().direct_served_dl_bps / PRB_BPS, [25, 20])
    assert_allclose(feature(observation, "users", "air_time_dl"), [30 / 25, 20 / 25], rtol=1e-5)
    for name, value in {"head_air_time_dl": 2, "head_air_time_ul": 2.4, "service_loss": sum(losses)}.items():
        assert feature(observation, "candidates", name)[1, 0] == pytest.approx(value, rel=1e-5)
    info = env.step([0, 0])[4]
    assert info["reward_service"] == pytest.approx(-3 * np.mean(losses))
    assert info["prb_used_direct"] == pytest.approx(25 + 20 + 20 + 10)


def test_serving_one_user_more_does_not_make_up_for_another():
    """Alone they are served 25 of 40 PRBs and all of 10. In the cluster each is served 80%."""
    info = one_cluster((40, 0), (10, 0), service_weight=1, max_prbs_head_dl=40).step([0, 0])[4]
    assert info["throughput_dl_bps"] > info["direct_throughput_dl_bps"]
    assert info["reward_service"] == pytest.approx(-0.2 / 2)


def random_scenario(rng):
    """Any mixture of the models, from light traffic to a hundred times what the cells can carry."""

    def pick(*values):
        return values[rng.integers(len(values))]

    down, up = 10 ** rng.uniform(5, 8, 2)
    names = ("max_prbs_head_dl", "max_prbs_head_ul", "max_prbs_to_member", "max_prbs_to_head")
    return {
        "preset": pick("D2DUrban-v1", "D2DUrban-v1", "D2DCluster-v0"),
        "phone_limits": True,
        "n_users": pick(30, 60, 120),
        "n_steps": 4,
        "site_distance_m": pick(300, 500),
        "traffic": (TrafficClass(0.5, down, up / 10), TrafficClass(0.3, down / 30, up), TrafficClass(0.2, 0)),
        "macro_prbs": pick(6, 25, 50, 100),
        "interference": pick("load", "load", "fixed"),
        "duplex": pick("full", "half"),
        "link_model": pick("shannon", "cqi"),
        "d2d_power_control": pick(True, False),
        "p0_dbm": pick(-95, -80, -50),
        "gaining_candidates": pick(True, False),
        "service_weight": 5,
        "throughput_weight": pick(0, 1),
        "role_change_weight": pick(0, 0.4),
        **{name: pick(None, 3, 12, 40, 100) for name in names},
        **pick({}, {}, {"mobility": ComingAndGoing()}),
    }


def cell_prbs_used(snapshot, head):
    """(2, cells), which `info` gives only as sums."""
    result = empty_result(snapshot.n_users, len(snapshot.cell_prbs), 0)
    result.head[:] = head
    delivery.deliver(snapshot.params[0], snapshot.assumed_truth, result)
    return result.used


def assert_physical(snapshot, reward, info):
    s, slack, used = snapshot.scenario, 1 + 1e-9, cell_prbs_used(snapshot, info["head"])
    most_w = watts(max(s.ue_power_dbm, s.d2d_power_dbm))
    assert info["fixed_point_error"] <= TOLERANCE
    assert info["air_time"].min() >= 0 and info["air_time"].max() <= slack
    assert (info["radiated_w"] <= slack * most_w * info["air_time"]).all()
    assert info["power_w"].max() <= slack * (s.connected_power_w + most_w)
    assert (used <= slack * snapshot.cell_prbs).all()
    assert (used <= slack * np.array([info["cell_prb_dl"], info["cell_prb_ul"]])).all()
    assert_allclose(used.sum(axis=1), [info["prb_used_dl"], info["prb_used_ul"]])
    for way in ("dl", "ul"):
        served = info[f"served_{way}_bps"]
        assert (served >= 0).all() and (served <= slack * getattr(snapshot, f"rate_{way}_bps")).all()
    assert info["reward_service"] <= 0
    assert info["reward_share"].sum() == pytest.approx(reward, rel=1e-9, abs=1e-9)
    assert info["saving_share"].sum() == pytest.approx(info["reward_saving"], rel=1e-9, abs=1e-9)


def test_random_actions_in_random_scenarios_keep_to_all_limits():
    rng, reached = np.random.default_rng(0), []
    for seed in range(120):
        action_mode = ("candidates", "assignment")[seed % 2]
        env = make(action_mode=action_mode, **random_scenario(rng))
        (observation, _), n = env.reset(seed=seed), env.scenario.n_users
        observation, reward, _, _, info = env.step(np.arange(n) * (action_mode == "assignment"))
        assert reward == 0 and not info["reward_share"].any(), seed
        for _ in range(3):
            snapshot = env.snapshot()
            observation, reward, _, _, info = env.step(random_action(rng, observation, action_mode))
            assert_physical(snapshot, reward, info)
            assert observation in env.observation_space
            heads = info["head"][info["head"] != np.arange(n)]
            full = (cell_prbs_used(snapshot, info["head"]) > 0.999 * snapshot.cell_prbs).any(axis=1)
            reached.append([(info["air_time"][heads] > 0.999).any(), *full])
    assert (np.mean(reached, axis=0) > 0.2).all()  # heads and both bands are often at their limits


@pytest.mark.parametrize("name", POLICIES)
def test_every_baseline_keeps_to_all_limits(name):
    env, members = make(preset="D2DUrban-v1", n_users=120, n_steps=5, session_s=0), 0
    for snapshot, _, reward, info in play(env, make_policy(name)):
        assert_physical(snapshot, reward, info)
        assert info["rejected"] == 0 and (reward == 0 or name != "none")
        members += info["members"]
    assert members > 0 or name in ("none", "ilp-energy")
