"""The urban models against the literal equations, together and each alone, on random clusterings."""

import numpy as np
import pytest
from integration_cases import EXAMPLES
from numpy.testing import assert_allclose, assert_array_equal
from oracle_cases import (
    HIGH_HEAD_LIMITS,
    LOW_HEAD_LIMITS,
    MIXED_TRAFFIC,
    ComingAndGoing,
    foliage_loss,
    make,
    random_action,
)
from oracle_channels import City, d2d_gains_db, offsets, site_gains_db
from oracle_urban import UrbanEpisode, UrbanNetwork

from d2d_gym import Site, TraceMobility, TrafficClass
from d2d_gym.env.observation import candidate_index, columns
from d2d_gym.network.interference.fixed_point import TOLERANCE

URBAN = {"preset": "D2DUrban-v0", "site_distance_m": 250, "role_change_weight": 0.4}
SECTORS = (
    Site(1500, 300, serves=False, azimuth_deg=-110),
    Site(1000, 0, azimuth_deg=10, height_m=32),
    Site(1150, 80, "small", height_m=6),
    Site(1000, 0, azimuth_deg=135, height_m=32),
    Site(1300, 0),
    Site(1000, 0, azimuth_deg=250, height_m=18),
    Site(1100, -120, "small", azimuth_deg=0),
)
HEAVY = (TrafficClass(0.5, 2e7, 4e6), TrafficClass(0.5, 3e6, 9e6))
V1 = {**URBAN, "preset": "D2DUrban-v1"}
LIMITED = {"phone_limits": True, "observation": "extended", "service_weight": 3}
BUSY = {"session_s": 0, "gaining_candidates": False, "site_distance_m": 200}
UPLOADS = (TrafficClass(0.5, 3e5, 8e6), TrafficClass(0.5, 2e6, 1e6))
LIMIT_CASES = {
    "v1": V1,
    "v1, downlink overload": {**V1, **BUSY, "macro_prbs": 12},
    "v1, uplink overload": {**V1, **BUSY, "macro_prbs": 20, "traffic": UPLOADS},
    "v1, overload of both bands": {**V1, **BUSY, "macro_prbs": 25, "traffic": HEAVY},
    "v1, half duplex": {**V1, **BUSY, "macro_prbs": 25, "traffic": HEAVY, "duplex": "half"},
    "v1, cqi": {**V1, **BUSY, "link_model": "cqi"},
    "v1, absent users": {**V1, "mobility": ComingAndGoing(), "session_s": 0, "n_users": 90},
    "v1, low head limits": {**V1, **BUSY, **LOW_HEAD_LIMITS},
    "v1, high head limits": {**V1, **BUSY, **HIGH_HEAD_LIMITS, "traffic": HEAVY},
    "v1, high head limits, full power": {
        **V1,
        **BUSY,
        **HIGH_HEAD_LIMITS,
        "traffic": HEAVY,
        "d2d_power_control": False,
        "p0_dbm": -50,
    },
    "v1, fixed interference": {**V1, **BUSY, "interference": "fixed"},
    "v1, basic observation": {**V1, "observation": "basic", "saving_weight": 0.5},
    "urban, phone limits": {**URBAN, "phone_limits": True},
    "urban, service": {**URBAN, **BUSY, "service_weight": 5, "macro_prbs": 12},
    "urban, gaining candidates": {**URBAN, "gaining_candidates": True, "session_s": 10, "session_gap_s": 5},
    **{f"urban, {name}": {**URBAN, "traffic": MIXED_TRAFFIC, name: n} for name, n in LOW_HEAD_LIMITS.items()},
    "urban, high head limits": {**URBAN, "traffic": MIXED_TRAFFIC, **HIGH_HEAD_LIMITS},
    "phone limits": {"phone_limits": True},
    "phone limits, overload": {**LIMITED, "traffic": HEAVY},
    "phone limits, half duplex, cqi": {**LIMITED, "traffic": UPLOADS, "duplex": "half", "link_model": "cqi"},
    "phone limits, outage": {**LIMITED, "traffic": MIXED_TRAFFIC, "outage_db": 3, "ul_interference_db": 20},
    "phone limits, high head limits": {**LIMITED, "traffic": UPLOADS, **HIGH_HEAD_LIMITS},
    "phone limits, load": {**LIMITED, "traffic": UPLOADS, "interference": "load"},
}
CASES = {
    **LIMIT_CASES,
    "urban": URBAN,
    "urban, 19 sites": {**URBAN, "n_macros": 19, "site_distance_m": 120},
    "urban, overload": {**URBAN, "traffic": HEAVY, "session_s": 0},
    "urban, cqi": {**URBAN, "link_model": "cqi", "traffic": MIXED_TRAFFIC},
    "urban, half duplex, full D2D power": {**URBAN, "duplex": "half", "d2d_power_control": False},
    "urban, small cells": {**URBAN, "small_cells_per_macro": 2, "small_cell_macro_gap_m": 60},
    "urban, indoors at 3.5 GHz": {**URBAN, "indoor_share": 0.5, "carrier_ghz": 3.5},
    "urban, absent users": {**URBAN, "mobility": ComingAndGoing()},
    "urban, a trace": {
        **URBAN,
        "mobility": TraceMobility(EXAMPLES / "station.csv", start_s=300),
        "step_s": 30,
    },
    "urban, own sectors": {**URBAN, "sites": SECTORS, "antenna_elements": 4, "downtilt_deg": 6},
    "load": {"interference": "load", "traffic": MIXED_TRAFFIC},
    "load, all cells": {
        "interference": "load",
        "area": "all",
        "site_distance_m": 300,
        "traffic": MIXED_TRAFFIC,
    },
    "load, range expansion": {"interference": "load", "association": "rsrp-expanded", "shadowing_db": 6},
    "uma": {"channel": "uma"},
    "uma at 0.8 GHz, absent users": {"channel": "uma", "carrier_ghz": 0.8, "mobility": ComingAndGoing()},
    "uma, indoors at 6 GHz": {"channel": "uma", "carrier_ghz": 6, "indoor_share": 0.6},
    "umi at 28 GHz": {"channel": "umi", "carrier_ghz": 28, "site_distance_m": 300},
    "sectors": {"sectors": 3, "shadowing_db": 6},
    "own sectors": {"sites": SECTORS},
    "wrap-around": {"wrap_around": True, "site_distance_m": 240},
    "indoors": {"indoor_share": 0.3},
    "power control": {"d2d_power_control": True, "d2d_target_snr_db": 15, "traffic": MIXED_TRAFFIC},
    "extended, own path loss": {
        "observation": "extended",
        "macro_path_loss": foliage_loss,
        "d2d_path_loss": foliage_loss,
    },
}
pytestmark = pytest.mark.filterwarnings("ignore:some users hear a site")


def gains_of(env):
    """The simulator's linear gains: (users, sites) and (users, users)."""
    air, n = env.snapshot().air, env.scenario.n_users
    return air.site_gain[:, :n].T.astype(float), air.d2d_gain[:, :n].astype(float)


def assert_gains(env, city):
    """To 0.05 dB. `float32` shows only on the ramp of the line of sight, and 40 dB down in an antenna's null."""
    s, snapshot = env.scenario, env.snapshot()
    here, xy = snapshot.present, np.nan_to_num(snapshot.position_m)
    for ours, expected in (
        (10 * np.log10(gains_of(env)[0][here]), site_gains_db(s, city, xy)[here]),
        (snapshot.d2d_gain_db[here][:, here], d2d_gains_db(s, city, xy)[here][:, here]),
    ):
        audible = expected > -190
        assert_allclose(ours[audible], expected[audible], atol=0.05, rtol=0)
        assert np.median(np.abs(ours[audible] - expected[audible])) < 1e-3 and (ours[~audible] < -185).all()


def assert_best_heads(net, index, last_head=None):
    """`index` is the brute-force top K, up to the order of heads whose gains tie."""
    expected, gains = net.candidates(last_head), net.gains()
    assert_array_equal(index >= 0, expected >= 0)
    ours, best = (np.take_along_axis(gains, heads, axis=1)[index >= 0] for heads in (index, expected))
    assert_allclose(ours, best, rtol=1e-3, atol=1e-3)
    assert all(net.in_range[i, row[row >= 0]].all() for i, row in enumerate(index))
    assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in index)


def play(changes, action_mode, own_gains=False, tol=3e-4):
    """An episode beside the oracle's. Gains are checked first, and then shared so that the rest can be tight."""
    env, rng = make(action_mode=action_mode, **changes), np.random.default_rng(0)
    s, (observation, _), members = env.scenario, env.reset(seed=11), 0
    city = City.of(env.simulator.worlds)
    episode = UrbanEpisode(s, city, action_mode, lambda: None if own_gains else gains_of(env))
    for t in range(s.n_steps + 1):
        assert_gains(env, city)
        snapshot, seen = env.snapshot(), episode.seen
        assert_array_equal(snapshot.serving_bs, seen.serving)
        assert_allclose(
            snapshot.coupling_gain_db[seen.present], 10 * np.log10(seen.gain[seen.present]), atol=0.05
        )
        assert_allclose(snapshot.phi_d2d, seen.mean_phi(), rtol=10 * tol)
        served = snapshot.direct_served_dl_bps, snapshot.direct_served_ul_bps
        assert_allclose(served, episode.direct.served_bps(seen.users), rtol=tol)
        assert_best_heads(seen, candidate_index(observation), episode.head)
        episode.candidates = candidate_index(observation)
        assert observation in env.observation_space
        expected = episode.observe()
        for key in ("action_mask", "time"):
            assert_allclose(observation[key], expected[key], atol=1e-6)
        for key, names in columns(s).items():
            assert observation[key].shape == expected[key].shape
            for c, name in enumerate(names):
                assert_allclose(observation[key][..., c], expected[key][..., c], atol=10 * tol, err_msg=name)
        if t == s.n_steps:
            break
        action = random_action(rng, observation, action_mode)
        observation, reward, _, _, info = env.step(action)
        expected_reward, expected_info = episode.step(action)
        assert info["fixed_point_error"] <= TOLERANCE
        assert info.keys() == {*expected_info, "episode_seed"}
        for key in expected_info.keys() - {"fixed_point_error"}:
            slack = tol / 10 if key.endswith("share") else tol
            assert_allclose(info[key], expected_info[key], rtol=tol, atol=slack, err_msg=key)
        assert reward == pytest.approx(expected_reward, rel=tol, abs=tol)
        assert info["reward_share"].sum() == pytest.approx(reward, abs=1e-9)
        members += info["members"]
    assert_allclose(env.snapshot().energy_j, episode.energy_j, rtol=tol)
    assert_allclose(env.snapshot().direct_energy_j, episode.direct_energy_j, rtol=tol)
    assert members > 0


@pytest.mark.parametrize("name", CASES)
def test_every_step_matches_the_equations(name):
    play({"n_users": 40, "n_steps": 3, "n_candidates": 3, **CASES[name]}, "candidates")


@pytest.mark.parametrize("name", ["urban", "urban, absent users", "power control", "v1, absent users"])
def test_so_do_assignments(name):
    play({"n_users": 40, "n_steps": 2, "n_candidates": 2, **CASES[name]}, "assignment")


@pytest.mark.parametrize("task", [URBAN, V1], ids=["v0", "v1"])
def test_so_does_an_oracle_that_keeps_to_its_own_gains(task):
    play({"n_users": 40, "n_steps": 3, "n_candidates": 3, **task}, "candidates", own_gains=True, tol=2e-3)


def test_more_users_than_one_chunk():
    play(
        {**URBAN, "n_users": 261, "n_steps": 1, "n_candidates": 2, "indoor_share": 0.2, "session_gap_s": 400},
        "candidates",
    )


def test_the_best_head_is_often_beyond_the_nearest():
    env = make(action_mode="candidates", **URBAN, n_users=80, n_steps=1, n_candidates=1, session_s=0)
    best, snapshot = candidate_index(env.reset(seed=3)[0]), env.snapshot()
    channels = UrbanNetwork(env.scenario, City.of(env.simulator.worlds), 0)
    assert_best_heads(channels.truly(channels.users)[0], best)
    metres = np.abs(offsets(env.scenario, snapshot.position_m, snapshot.position_m)) + 1e9 * np.eye(80)
    assert (snapshot.d2d_gain_db.argmax(axis=1) != metres.argmin(axis=1)).mean() > 0.2
    assert (best[:, 0] != metres.argmin(axis=1)).mean() > 0.4
