"""Load coupling: by hand, under overload, against finite differences, and whatever came before."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from oracle_cases import hand_built, make, random_action
from oracle_channels import City
from oracle_urban import UrbanNetwork

from d2d_gym import TrafficClass
from d2d_gym.env.preview import what_if
from d2d_gym.network.interference.fixed_point import TOLERANCE

SMALL = {"n_users": 60, "n_steps": 6, "site_distance_m": 300}


def urban(seed=0, **changes):
    return make(seed, "candidates", preset="D2DUrban-v0", **{**SMALL, **changes})


def two_cells(interference="load", **changes):
    """Two users near the edge of the western cell, and one in the eastern cell."""
    places = [(200, 0), (240, 0), (350, 0)]
    return hand_built(
        places, ((0, 0), (500, 0)), interference=interference, d2d_interference_db=2.5, **changes
    )


def test_a_cluster_raises_the_other_cells_prbs():
    """Only the uplink carries traffic. Users 0 and 1 send in the western cell, and user 2 in the eastern."""

    def gain(metres, at_1km_db=128.1, slope=37.6):
        return 10 ** (-(at_1km_db + slope * np.log10(metres / 1000)) / 10)

    def prbs(bps, signal_w, interference_w, noise_figure_db=5):
        noise_w = 10 ** ((-204 + noise_figure_db) / 10) * 180e3
        return bps / (90e3 * np.log2(1 + min(signal_w / (noise_w + interference_w), 10**2.2)))

    # Power control: −95 dBm + 0.8 · path loss. D2D sends 18 dBm over 25 PRBs.
    (w0, w1, w2), d2d_w, east = (10**-12.5 * gain(m) ** -0.8 for m in (200, 240, 150)), 10**-1.2 / 25, 0
    for _ in range(30):
        head = prbs(1e6, w0 * gain(200), east / 50 * w2 * gain(350))
        link = prbs(5e5, d2d_w * gain(40, 148, 40), east / 50 * w2 * gain(150, 148, 40), 9)
        east = prbs(5e5, w2 * gain(150), (head * w0 * gain(300) + link * d2d_w * gain(260)) / 50)
    assert d2d_w > 20 * w1  # the member is far louder than it was
    steps = {
        (model, name): two_cells(model, dl_bps=0, ul_bps=5e5, p0_dbm=-95).step(heads)[4]["cell_prb_ul"]
        for model in ("load", "fixed")
        for name, heads in (("direct", [0, 1, 2]), ("cluster", [0, 0, 2]))
    }
    assert_allclose(steps["load", "cluster"], [head + link, east], rtol=1e-4)
    assert steps["load", "cluster"][1] > 1.1 * steps["load", "direct"][1]
    assert steps["fixed", "cluster"][1] == steps["fixed", "direct"][1]


@pytest.mark.parametrize(
    ("dl_bps", "ul_bps", "controlled"), [(2e4, 0, False), (0, 2e4, False), (2e4, 2e4, True)]
)
def test_harm_and_relief_are_the_slopes_of_the_other_cells_prbs(dl_bps, ul_bps, controlled):
    """Traffic is light, so that the first order is nearly all. User 2 always sends, and so can be harmed."""

    class Rates:
        def rates(self, rng, scenario):
            return np.tile([(dl_bps, ul_bps), (dl_bps, ul_bps), (1e5, 1e5)], (scenario.n_steps + 1, 1, 1))

    env = two_cells(
        traffic=Rates(), p0_dbm=-92, macro_power_dbm=20, d2d_power_dbm=10, d2d_power_control=controlled
    )
    snapshot = env.snapshot()
    pairs = snapshot.pairs(-np.inf)
    (e,) = np.flatnonzero((pairs.member == 1) & (pairs.head == 0))
    harm, relief = (values[e] for values in snapshot.side_effects(pairs))
    direct, cluster = (what_if(snapshot, heads) for heads in ([0, 1, 2], [0, 0, 2]))
    more = sum(cluster[key][1] - direct[key][1] for key in ("cell_prb_dl", "cell_prb_ul"))
    assert harm > 0 and relief > 0
    assert harm - relief == pytest.approx(more, rel=0.05)
    if not ul_bps:  # then the downlink feels the relief alone, and the uplink the harm
        assert relief == pytest.approx(direct["cell_prb_dl"][1] - cluster["cell_prb_dl"][1], rel=0.05)
        assert harm == pytest.approx(cluster["cell_prb_ul"][1] - direct["cell_prb_ul"][1], rel=0.05)


@pytest.mark.parametrize("link_model", ["shannon", "cqi"])
@pytest.mark.parametrize("bps", [1e6, 5e6, 1e9])
def test_the_fixed_point_is_reached_under_overload(bps, link_model):
    changes = {"traffic": [TrafficClass(1, bps, bps)], "session_s": 0, "link_model": link_model}
    env, rng, peak = urban(n_users=100, d2d_power_control=False, **changes), np.random.default_rng(0), 0
    for seed in range(4):
        observation, _ = env.reset(seed=seed)
        for _ in range(6):
            observation, _, _, _, info = env.step(random_action(rng, observation, "candidates"))
            assert info["fixed_point_error"] <= TOLERANCE
            peak = max(peak, info["cell_prb_ul"].max())
    assert peak > 50
    if link_model == "shannon":  # a small last change must also mean a small distance from the fixed point
        net = UrbanNetwork(env.scenario, City.of(env.simulator.worlds), 5).truly(info["head"])[0]
        assert_allclose([info["cell_prb_dl"], info["cell_prb_ul"]], net.prbs_needed(info["head"]), rtol=2e-3)


@pytest.mark.parametrize("link_model", ["shannon", "cqi"])
def test_a_step_does_not_depend_on_earlier_actions(link_model):
    outcomes = []
    for history in range(3):
        env = make(4, preset="D2DUrban-v0", link_model=link_model, **SMALL)
        (observation, _), rng = env.reset(seed=4), np.random.default_rng(history)
        for _ in range(4):
            observation = env.step(
                random_action(rng, observation, "assignment") if history else np.arange(60)
            )[0]
        snapshot, last = env.snapshot(), random_action(np.random.default_rng(9), observation, "assignment")
        info = env.step(last)[4]
        world = (
            "position_m",
            "rate_dl_bps",
            "serving_bs",
            "coupling_gain_db",
            "d2d_gain_db",
            "direct_energy_j",
        )
        costs = ("head", "cell_prb_dl", "cell_prb_ul", "prb_direct", "power_w", "served_dl_bps")
        outcomes.append([getattr(snapshot, name) for name in world] + [info[key] for key in costs])
        assert info["members"] > 0
    assert_equal(outcomes[1:], outcomes[:-1])


def test_no_clustering_earns_exactly_nothing():
    env = urban(throughput_weight=1)
    assert [env.step(np.zeros(60, int))[1] for _ in range(6)] == [0.0] * 6


@pytest.mark.parametrize(("size", "n_threads"), [(2, 1), (5, 1), (5, 3)])
def test_one_seed_gives_one_episode_in_any_batch(size, n_threads):
    envs = gym.make_vec("D2DUrban-v0", size, n_threads=n_threads, indoor_share=0.2, **SMALL)
    singles, rng = [urban(99, indoor_share=0.2) for _ in range(size)], np.random.default_rng(0)
    batch, _ = envs.reset(seed=7)
    observations = [env.reset(seed=7 + b)[0] for b, env in enumerate(singles)]
    for _ in range(6):
        for key, values in batch.items():
            assert_array_equal(values, [observation[key] for observation in observations])
        actions = np.array([random_action(rng, observation, "candidates") for observation in observations])
        batch, rewards, *_ = envs.step(actions)
        observations, expected, *_ = zip(*map(lambda env, a: env.step(a), singles, actions), strict=True)
        assert_array_equal(rewards, expected)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["copy", "pickle"]
)
def test_a_copy_made_mid_episode_goes_on_alike(clone):
    env, rng = urban(), np.random.default_rng(0)
    observation, _ = env.reset(seed=2)
    for _ in range(3):
        observation = env.step(random_action(rng, observation, "candidates"))[0]
    other = clone(env)
    for _ in range(3):
        action = random_action(rng, observation, "candidates")
        step = env.step(action)
        assert_equal(other.step(action), step)
        observation = step[0]
    assert_equal(other.reset(), env.reset())
