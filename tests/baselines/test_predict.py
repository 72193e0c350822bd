"""`predict` on observations against `assign` on snapshots."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle_cases import DEGENERATE, ENV, OPTIONS, make, outputs, play
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from d2d_gym import InputError, SB3VecEnv
from d2d_gym.baselines import POLICIES, make_policy
from d2d_gym.baselines.common.predict import snapshot_from
from d2d_gym.network import rows as R

SHORT = {"n_users": 16, "n_steps": 6, "n_candidates": 20}  # every head in range is a candidate
# The default thresholds suit the urban network alone.
OWN = {
    "rsrp": {
        "remote_dbm": -80,
        "relay_dbm": -100,
        "sidelink_dbm": -150,
        "lead_db": 0,
        "remote_sinr_db": 99,
        "relay_sinr_db": -9,
    }
}
FIELDS = "position_m velocity_mps present serving_bs rate_dl_bps rate_ul_bps covered_dl covered_ul direct_power_w role"
FIELDS += " energy_j direct_energy_j cell_prbs cell_direct_dl cell_direct_ul prb_direct step"


def return_by_assign(name, seed, **changes):
    return sum(step[2] for step in play(make(seed, **changes), make_policy(name, **OWN.get(name, {}))))


def run(env, policy, seed=0):
    """The `info` of each step of an episode played through `predict`."""
    observation, infos = env.reset(seed=seed)[0], []
    for _ in range(env.scenario.n_steps):
        observation, *_, info = env.step(policy.predict(observation)[0])
        infos.append(info)
    return infos


@pytest.mark.parametrize("name", [*OPTIONS, *DEGENERATE])
def test_an_observation_holds_the_whole_snapshot(name):
    env = make(0, "candidates", **{**OPTIONS, **DEGENERATE}[name])
    observation, snapshot = outputs(env, 4)[-1][0], env.snapshot()
    rebuilt = snapshot_from(observation, env.scenario, snapshot.model)
    for field in FIELDS.split():
        assert_allclose(
            getattr(rebuilt, field), getattr(snapshot, field), rtol=1e-4, atol=1e-4, err_msg=field
        )
    for field in ("phi_dl", "phi_ul", "ul_power_w", "phi_d2d"):
        ours, expected = (getattr(s, field)[snapshot.present] for s in (rebuilt, snapshot))
        assert_allclose(ours, expected, rtol=1e-4, err_msg=field)
    assert_allclose(rebuilt.cell[: R.LAST_DL], snapshot.cell[: R.LAST_DL], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("bound", [False, True])
@pytest.mark.parametrize("action_mode", ["candidates", "assignment"])
@pytest.mark.parametrize("name", POLICIES)
def test_evaluate_policy_scores_each_baseline_as_assign_does(name, action_mode, bound):
    envs = SB3VecEnv(gym.make_vec(ENV, 2, action_mode=action_mode, **SHORT))
    envs.seed(3)
    episodes = []

    def note(local, _):
        assert local["info"]["rejected"] == 0
        if local["done"]:
            episodes.append((local["info"]["episode_seed"], local["info"]["episode"]["r"]))

    mean, _ = evaluate_policy(
        make_policy(name, env=envs if bound else None, **OWN.get(name, {})), envs, 4, callback=note
    )
    assert len(episodes) == 4 and mean == pytest.approx(np.mean([episode[1] for episode in episodes]))
    assert (mean == 0) == (name == "none")
    if name != "random":  # whose draws follow the episode seed, which an observation does not hold
        for seed, episode_return in episodes:
            assert episode_return == pytest.approx(return_by_assign(name, seed, **SHORT), abs=1e-4)


@pytest.mark.parametrize("bound", [False, True])
@pytest.mark.parametrize("action_mode", ["candidates", "assignment"])
def test_evaluate_policy_takes_a_single_environment(action_mode, bound):
    env = Monitor(gym.make(ENV, action_mode=action_mode, **SHORT))
    seeds = [make(1, **SHORT).reset()[1]["episode_seed"]]
    env.reset(seed=1)
    returns, _ = evaluate_policy(
        make_policy("ceea", env=env if bound else None), env, 1, return_episode_rewards=True
    )
    assert returns == pytest.approx([return_by_assign("ceea", seed, **SHORT) for seed in seeds], abs=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda **k: gym.make(ENV, **k),
        lambda **k: gym.make_vec(ENV, 2, **k),
        lambda **k: gym.make_vec(ENV, 2, "sync", **k),
        lambda **k: gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ENV, 2, "sync", **k)),
        lambda **k: DummyVecEnv([lambda: Monitor(gym.make(ENV, **k))]),
    ],
)
def test_a_policy_binds_to_any_kind_of_environment(build):
    changes = {"n_steps": 10, "duplex": "half", "energy_budget": 0.5, "area": (900, 0, 1200, 300)}
    policy = pickle.loads(pickle.dumps(make_policy("ceea", env=build(action_mode="assignment", **changes))))
    expected = [step[1] for step in play(make(0, **changes), make_policy("ceea"))]
    assert_array_equal([info["head"] for info in run(make(**changes), policy)], expected)


@pytest.mark.parametrize("name", [*OPTIONS, *DEGENERATE])
def test_a_bound_policy_has_nothing_rejected_in_any_network(name):
    env = make(0, "candidates", n_steps=4, **{**OPTIONS, **DEGENERATE}[name])
    assert [info["rejected"] for info in run(env, make_policy("calb", env=env))] == [0] * 4


def test_a_bound_policy_answers_with_scores():
    env = make(0, "scores", **SHORT)
    expected = [step[1] for step in play(make(0, **SHORT), make_policy("ecore"))]
    assert_array_equal([info["head"] for info in run(env, make_policy("ecore", env=env))], expected)


def test_a_bound_policy_follows_a_scenario_changed_at_reset():
    env, changes = make(n_steps=10), {"energy_budget": 1.0, "d2d_range_m": 60}
    policy = make_policy("ceea", env=env)
    run(env, policy)
    env.reset(options={"scenario": changes})
    expected = [step[1] for step in play(make(0, n_steps=10, **changes), make_policy("ceea"))]
    assert_array_equal([info["head"] for info in run(env, policy)], expected)


def test_rounding_never_puts_a_head_out_of_range():
    env = make(area=(-1e6, -200, 1e6, 200), hotspots=[(9e5, 0, 2000, 1)], n_users=200, n_steps=10)
    infos = run(env, make_policy("random", env=env))
    assert sum(info["rejected"] for info in infos) == 0 < sum(info["members"] for info in infos)


@pytest.mark.parametrize(
    "changes",
    [
        {"d2d_power_dbm": 10},
        {"d2d_range_m": 50},
        {"d2d_range_m": 150},
        {"link_model": "cqi"},
        {"connected_power_w": 2},
        {"energy_budget": 0.5},
        {"n_users": 9},
    ],
)
def test_an_unbound_policy_refuses_another_model(changes):
    with pytest.raises(InputError, match=r"make_policy\(name, env=env\)"):
        run(make(0, "candidates", n_steps=3, **changes), make_policy("ceea"))


@pytest.mark.parametrize(
    "changes", [{"n_users": 1}, {"n_users": 300, "n_candidates": 3}, {"step_s": 1}, {"shadowing_db": 6}]
)
def test_an_unbound_policy_accepts_changes_that_the_observation_shows(changes):
    env = make(n_steps=10, **changes)
    unbound, bound = (run(env, make_policy("ceea", env=given)) for given in (None, env))
    assert_array_equal([info["head"] for info in unbound], [info["head"] for info in bound])


def test_wrong_input_to_predict_is_named():
    env = make()
    with pytest.raises(InputError, match="Dict observation"):
        make_policy("ecore").predict(np.zeros(10))
    with pytest.raises(InputError, match="Dict observation"):
        make_policy("ecore").predict({"candidates": np.zeros(10)})
    with pytest.raises(InputError, match="must be a d2d-gym environment"):
        make_policy("ecore", env=gym.make("CartPole-v1"))
    with pytest.raises(InputError, match="another environment"):
        make_policy("ecore", env=env).predict(make(n_users=5).reset()[0])
