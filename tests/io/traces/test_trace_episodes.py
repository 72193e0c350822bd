"""Episodes whose users follow a trace."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from d2d_gym import InputError, Scenario, Site, TraceMobility, load_trace
from d2d_gym.baselines import POLICIES, make_policy

SHORT = Scenario(n_users=4, n_steps=5, step_s=2)


@pytest.fixture
def saved(tmp_path):
    def saved(rows, header="t,id,x,y"):
        (tmp_path / "walk.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
        return tmp_path / "walk.csv"

    return saved


@pytest.fixture
def walkers(saved):
    """Ten nodes far from the origin; x tells the time and y the node."""
    return saved([(t, i, 400_000 + t, 5_000_000 + 10 * i) for i in range(10) for t in (0, 100)])


@pytest.fixture
def crowd(saved):
    """Node i is present from 5·i − 20 to 5·i + 20 s, near the edge of a cell; nobody from 76 s on."""
    return saved([(5 * i + t, i, 200 + i + t / 4, 3 * i) for i in range(12) for t in (-20, 20)])


def paths(mobility, seed=0, scenario=SHORT):
    return mobility.paths(np.random.default_rng(seed), scenario)


def test_the_seed_picks_the_window_and_the_nodes(walkers):
    mobility, starts, nodes = TraceMobility(walkers), set(), set()
    for seed in range(30):
        t, node = (paths(mobility, seed) + (50, 45)).transpose(2, 0, 1) / [[[1]], [[10]]]
        assert 0 <= t[0, 0] <= 90 and len(set(node[0])) == 4 and (node == node[0]).all()
        np.testing.assert_allclose(t - t[0, 0], np.tile([0, 2, 4, 6, 8, 10], (4, 1)).T, atol=1e-6)
        starts.add(t[0, 0])
        nodes.update(node[0])
    assert len(starts) == 30 and nodes == set(range(10))
    np.testing.assert_array_equal(paths(mobility, 3), paths(mobility, 3))


def test_start_s_fixes_or_narrows_the_window(walkers):
    assert paths(TraceMobility(walkers, start_s=20))[0, 0, 0] == -30
    narrow = TraceMobility(walkers, start_s=[60, 70])
    assert all(10 <= paths(narrow, seed)[0, 0, 0] <= 20 for seed in range(20))
    with pytest.raises(InputError, match="start_s=101 is after the trace"):
        TraceMobility(walkers, start_s=101)


def test_spare_users_are_absent(walkers):
    found = paths(TraceMobility(walkers), scenario=SHORT.replace(n_users=12))
    np.testing.assert_array_equal(found[0, :, 1], [*range(-45, 46, 10), np.nan, np.nan])


@pytest.mark.parametrize(
    ("options", "changes", "expected_x"),
    [
        ({"place": "centre"}, {}, [np.nan, 0, np.nan]),
        ({"crop": False}, {}, [-500, 0, 500]),
        ({"place": "fit"}, {}, [-250, 0, 250]),
        ({"place": "keep", "offset_m": (-50, 0)}, {}, [50, np.nan, np.nan]),
        ({}, {"sites": [Site(0, 0), Site(1000, 0)]}, [100, 600, 1100]),
        ({}, {"area": (5000, -10, 7000, 10)}, [5500, 6000, 6500]),
    ],
)
def test_placing_the_trace_on_the_layout(saved, options, changes, expected_x):
    mobility = TraceMobility(saved([(0, 0, 100, 0), (0, 1, 600, 0), (0, 2, 1100, 0)]), **options)
    np.testing.assert_array_equal(paths(mobility, scenario=SHORT.replace(**changes))[0, :3, 0], expected_x)


def test_an_episode_is_never_empty(saved):
    path = saved([(day + t, day, t, 0) for day in (0, 10**6) for t in (0, 1)])
    assert all(np.isfinite(paths(TraceMobility(path), seed)[:-1]).any() for seed in range(10))
    with pytest.raises(InputError, match="walk.csv: no node is in the users' area"):
        paths(TraceMobility(path, place="centre", offset_m=(9000, 0)))


def test_a_short_or_wide_trace_warns(saved):
    with pytest.warns(UserWarning, match="ends up to 5 s before .* absent"):
        found = paths(TraceMobility(saved([(0, 0, 0, 0), (3, 0, 3, 0)])))
    assert np.isfinite(found[:, 0, 0]).tolist() == [True, True, False, False, False, False]
    with pytest.warns(UserWarning, match='67% of walk.csv lies outside .* place="fit"'):
        paths(TraceMobility(saved([(0, 0, 100, 0), (0, 1, 600, 0), (0, 2, 1100, 0)])))


@pytest.mark.filterwarnings("ignore:walk.csv ends")
@pytest.mark.parametrize("name", POLICIES)
def test_absent_users_have_no_traffic_energy_or_role(crowd, name):
    mobility = TraceMobility(crowd, place="keep", start_s=0)
    env = gym.make(
        "D2DCluster-v0", trace=mobility, n_users=14, n_steps=18, action_mode="assignment"
    ).unwrapped
    env.reset(seed=1)
    policy = make_policy(name)
    policy.reset()
    for step in range(18):
        before = env.snapshot()
        absent = np.array([abs(step - i) > 4 or i >= 12 for i in range(14)])
        np.testing.assert_array_equal(before.present, ~absent)
        observation, reward, _, _, info = env.step(policy.assign(before))
        spent = env.snapshot().energy_j - before.energy_j
        assert (spent[absent] == 0).all() and (spent[~absent] > 0).all()
        assert not before.rate_dl_bps[absent].any() and not before.rate_ul_bps[absent].any()
        members = info["head"] != np.arange(14)
        assert not absent[members].any() and not absent[info["head"][members]].any()
        assert info["rejected"] == 0 and np.isfinite(reward) and observation in env.observation_space


def test_an_environment_with_a_trace_is_copied_whole(walkers):
    env = gym.make("D2DCluster-v0", scenario=SHORT, trace=load_trace(walkers))
    batch = gym.make_vec("D2DCluster-v0", num_envs=2, scenario=SHORT, trace=str(walkers))
    walkers.unlink()
    env.reset(seed=0)
    twins = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)]
    expected = env.reset(seed=5)[0]
    for key, value in batch.reset(seed=[5, 6])[0].items():
        np.testing.assert_array_equal(value[0], expected[key])
    for twin in twins:
        assert twin.unwrapped.scenario == env.unwrapped.scenario
        np.testing.assert_equal(twin.reset(seed=5)[0], expected)
