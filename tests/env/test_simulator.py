"""The simulator against the literal equations, on random assignments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import World
from oracle_cases import (
    ALL_TERMS,
    DEGENERATE,
    HIGH_HEAD_LIMITS,
    LOW_HEAD_LIMITS,
    MIXED_TRAFFIC,
    OPTIONS,
    ComingAndGoing,
    hand_built,
    make,
    network_of,
    random_action,
)
from oracle_episode import Episode

from d2d_gym import Hotspot, LogDistance
from d2d_gym.env.observation import candidate_index
from d2d_gym.network.radio import math64
from d2d_gym.scenario import PRESETS

CASES = {
    **OPTIONS,
    **{name: {"traffic": MIXED_TRAFFIC, name: limit} for name, limit in LOW_HEAD_LIMITS.items()},
    "high head limits, half duplex": {"traffic": MIXED_TRAFFIC, "duplex": "half", **HIGH_HEAD_LIMITS},
    "service, overload": {**OPTIONS["overload"], "service_weight": 5},
    "service, outage": {**OPTIONS["outage"], "service_weight": 2, "mobility": ComingAndGoing()},
    "gaining candidates": {"gaining_candidates": True, "traffic": MIXED_TRAFFIC, "speed_kmh": 20},
    "two gaining candidates, absent users": {
        "gaining_candidates": True,
        "n_candidates": 2,
        "mobility": ComingAndGoing(),
    },
    **{name: {**ALL_TERMS, "service_weight": 5, **changes} for name, changes in DEGENERATE.items()},
}
LINKS = ("sinr_dl", "sinr_ul", "phi_dl", "phi_ul", "ul_power_w", "covered_dl", "covered_ul")


def tolerance(name):
    """An own path loss is interpolated from a table; all else agrees to rounding."""
    return 1e-5 if name == "own path loss" else 1e-9


def assert_top_k(net, index, tol=1e-9, last_head=None):
    """`index` is a brute-force top K, up to the order of heads whose gains tie."""
    expected, gains = net.candidates(last_head), net.gains()
    assert_array_equal(index >= 0, expected >= 0)
    ours, best = (np.take_along_axis(gains, heads, axis=1)[index >= 0] for heads in (index, expected))
    assert_allclose(ours, best, rtol=tol, atol=tol)
    assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in index)


@pytest.mark.parametrize("name", CASES)
def test_links_match_the_equations(name):
    for seed in range(3):
        env = make(seed, **CASES[name])
        snapshot, net = env.snapshot(), network_of(env)
        assert_array_equal(snapshot.present, net.present)
        assert_array_equal(snapshot.serving_bs, net.serving)
        assert_array_equal([snapshot.rate_dl_bps, snapshot.rate_ul_bps], [net.dl_bps, net.ul_bps])
        served = snapshot.direct_served_dl_bps, snapshot.direct_served_ul_bps
        assert_allclose(served, net.served_bps(net.users), rtol=tolerance(name))
        for link in LINKS:
            ours, expected = getattr(snapshot, link)[net.present], getattr(net, link)[net.present]
            assert_allclose(ours, expected, rtol=tolerance(name), err_msg=link)
        assert_allclose(snapshot.phi_d2d, net.phi_d2d, rtol=tolerance(name))


@pytest.mark.parametrize("action_mode", ["candidates", "assignment"])
@pytest.mark.parametrize("name", CASES)
def test_every_step_matches_the_equations(name, action_mode):
    changes, rng, tol = (
        {"n_users": 40, "n_steps": 5, **CASES[name]},
        np.random.default_rng(0),
        tolerance(name),
    )
    env = make(action_mode=action_mode, **changes)
    observation, _ = env.reset(seed=11)
    episode, members = Episode(env.scenario, World.of(env.simulator.worlds), action_mode), 0
    for t in range(6):
        assert_top_k(episode.net, candidate_index(observation), tol, episode.head)
        episode.candidates = candidate_index(observation)
        assert observation in env.observation_space
        for key, expected in episode.observe().items():
            assert_allclose(observation[key], expected, atol=max(1e-6, 10 * tol), err_msg=key)
        if t == 5:
            break
        action = random_action(rng, observation, action_mode)
        observation, reward, terminated, truncated, info = env.step(action)
        expected_reward, expected_info = episode.step(action)
        assert info.keys() == {*expected_info, "episode_seed"}
        for key, expected in expected_info.items():
            assert np.isfinite(info[key]).all(), key
            assert_allclose(info[key], expected, rtol=tol, atol=tol, err_msg=key)
        assert reward == pytest.approx(expected_reward, rel=tol, abs=tol)
        assert info["reward_share"].sum() == pytest.approx(reward, abs=1e-10)
        assert (terminated, truncated) == (t == 4, False)
        members += info["members"]
    assert_allclose(env.snapshot().energy_j, episode.energy_j, rtol=tol)
    assert_allclose(env.snapshot().direct_energy_j, episode.direct_energy_j, rtol=tol)
    assert members > 0 or name in DEGENERATE


def test_the_cases_reach_outage_and_overload():
    net = network_of(make(11, **OPTIONS["outage"]))
    assert 0 < net.covered_dl.sum() < net.n and not net.covered_ul.all()
    net = network_of(make(11, **OPTIONS["overload"]))
    assert net.served_share(*net.prbs_needed(net.users)).min() < 0.5
    assert not make(**DEGENERATE["everyone in outage"]).snapshot().covered_dl.any()


def test_one_link_by_hand():
    env = hand_built([(1000, 0)], dl_bps=700e3, ul_bps=64e3)
    snapshot, info = env.snapshot(), env.step([0])[-1]
    # Per PRB: 46 − 16.99 dBm sent, 128.1 dB lost, noise −174 + 52.55 + 9 dBm.
    assert 10 * np.log10(snapshot.sinr_dl[0]) == pytest.approx(13.358, abs=1e-3)
    assert info["prb_dl"] == pytest.approx(700e3 / (90e3 * np.log2(1 + 21.665)), rel=1e-4)
    # Power control asks for −80 + 0.8 · 128.1 dBm, but the phone has 4 mW a PRB: 6.02 − 128.1 + 110.45 dB.
    assert 10 * np.log10(snapshot.sinr_ul[0]) == pytest.approx(-11.632, abs=1e-3)
    assert (info["throughput_dl_bps"], info["throughput_ul_bps"]) == (700e3, 0)
    prb_ul = 64e3 / (90e3 * np.log2(1.1))
    assert info["prb_ul"] == pytest.approx(prb_ul)
    assert info["power_w"][0] == pytest.approx(0.03 + 0.97 * prb_ul / 25 + 0.004 * prb_ul)


@pytest.mark.parametrize(
    "changes",
    [
        {"n_users": 600},
        {"n_users": 600, "n_candidates": 5, "area": "all", "traffic": MIXED_TRAFFIC},
        {"n_users": 600, "n_candidates": 1, "shadowing_db": 10},
        {"n_users": 333, "n_candidates": 17, "mobility": ComingAndGoing(), "traffic": MIXED_TRAFFIC},
        {"n_users": 257, "n_candidates": 71, "link_model": "cqi"},
        {"n_users": 300, "n_candidates": 9, "hotspots": (Hotspot(200, 0, 5, 0.5),)},
        {"n_users": 200, "n_candidates": 7, "area": (-3000, 0, 3000, 1)},
        {"n_users": 129, "n_candidates": 3, "d2d_path_loss": LogDistance(100, 20), "d2d_range_m": 5000},
        {"n_users": 33, "n_candidates": 256},
    ],
    ids=lambda changes: f"{changes['n_users']} users, {', '.join(list(changes)[1:])}",
)
def test_candidates_are_the_brute_force_top_k(changes):
    env = make(action_mode="candidates", n_steps=1, **changes)
    for seed in range(3):
        observation, _ = env.reset(seed=seed)
        assert_top_k(network_of(env), candidate_index(observation))


@pytest.mark.parametrize("min_gain", [0.0, 1.0, -np.inf])
@pytest.mark.parametrize("duplex", ["full", "half"])
def test_pairs_and_their_power_match_the_equations(min_gain, duplex):
    env = make(2, n_users=150, duplex=duplex, mobility=ComingAndGoing())
    snapshot, net = env.snapshot(), network_of(env)
    pairs = snapshot.pairs(min_gain)
    assert_array_equal([pairs.member, pairs.head], np.nonzero(net.gains() > min_gain))
    assert_array_equal(np.diff(pairs.start), np.bincount(pairs.member, minlength=net.n))
    assert_allclose(pairs.gain, net.gains()[pairs.member, pairs.head], atol=1e-9)
    power, both = snapshot.pair_power(pairs), list(zip(pairs.member, pairs.head, strict=True))
    draw = power.own_draw[pairs.head] + power.relay_draw
    connected_w = draw[:, :2].sum(axis=1) if duplex == "half" else draw[:, :2].max(axis=1)
    head_w = env.scenario.idle_power_w + connected_w + draw[:, 2]
    assert_allclose(head_w, [net.head_power_w(j, [i]) for i, j in both], rtol=1e-9)
    assert_allclose(power.member_w, [net.member_power_w(i, j) for i, j in both], rtol=1e-9)


@pytest.mark.parametrize("preset", [name for name, s in PRESETS.items() if not s.file_traffic])
def test_the_rewards_add_up_to_the_score_formula(preset):
    env, rng, steps = make(action_mode="candidates", preset=preset), np.random.default_rng(1), []
    s, (observation, _) = env.scenario, env.reset(seed=5)
    for _ in range(s.n_steps):
        before = env.snapshot()
        observation, reward, _, _, info = env.step(random_action(rng, observation, "candidates"))
        saving = 1 - (info["prb_dl"] + info["prb_ul"] + info["prb_signalling"]) / info["prb_direct"]
        gain = info["throughput_dl_bps"] / info["direct_throughput_dl_bps"] - 1
        offered = np.array([before.rate_dl_bps, before.rate_ul_bps])
        less = [getattr(before, f"direct_{key}") - info[key] for key in ("served_dl_bps", "served_ul_bps")]
        loss = (np.maximum(less, 0) / np.maximum(offered, 1)).max(axis=0)[offered.any(axis=0)].mean()
        steps.append((reward, saving - 5 * loss * (preset == "D2DUrban-v1"), gain))
    score, saving, throughput_gain = np.mean(steps, axis=0)
    excess = np.maximum(0, env.snapshot().energy_j / env.snapshot().direct_energy_j - 1.2).mean()
    assert excess > 0
    assert score == pytest.approx(throughput_gain if preset == "D2DCapacity-v0" else saving - 5 * excess)


def test_no_clustering_earns_exactly_nothing():
    env = make(action_mode="candidates", n_steps=20, service_weight=5, **OPTIONS["overload"])
    assert [env.step(np.zeros(60, int))[1] for _ in range(20)] == [0.0] * 20


def test_log2_and_exp2_agree_with_numpy():
    rng = np.random.default_rng(0)
    powers = np.concatenate([rng.uniform(-999, 999, 2000), rng.normal(size=2000), np.arange(-20, 20, 0.5)])
    assert_allclose([math64.exp2(x) for x in powers], np.exp2(powers), rtol=2e-15)
    values = np.concatenate([np.exp2(powers), 1 + rng.normal(0, 1e-9, 100)])
    assert_allclose([math64.log2(x) for x in values], np.log2(values), rtol=2e-15)
