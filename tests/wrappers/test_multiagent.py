"""The PettingZoo environment, against PettingZoo's own tests and the single-agent environment."""

import importlib
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from integration_cases import CASES, CUSTOM

from d2d_gym import InputError, Scenario
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.wrappers import PerUser

pytest.importorskip("pettingzoo")

from pettingzoo.test import parallel_api_test, parallel_seed_test, seed_test
from pettingzoo.utils import parallel_to_aec

from d2d_gym.wrappers.multiagent import parallel_env

# PettingZoo's checks report by warnings. They also pass reset an unknown option, of which we rightly warn.
STRICT = pytest.mark.filterwarnings("error::UserWarning", "ignore::d2d_gym.errors.InputWarning")


class Visitors:
    """A tight crowd. User 0 is away at steps 2 and 3, user 1 arrives at step 3, user 2 never comes."""

    def paths(self, rng, scenario):
        paths = rng.uniform(150, 190, (scenario.n_steps + 1, scenario.n_users, 2))
        paths[2:4, 0] = paths[:3, 1] = paths[:, 2] = np.nan
        return paths


def sum_of_clusters(snapshot, info):
    return info["clusters"]


SCENARIOS = {
    "preset": Scenario(n_users=30),
    "custom": CUSTOM,
    "trace": resolve_scenario(**CASES["trace"]),
    "visitors": Scenario(n_users=9, n_steps=8, mobility=Visitors()),
    "own reward": Scenario(n_users=9, n_steps=8, mobility=Visitors(), reward=sum_of_clusters),
    "alone": Scenario(n_users=1, n_steps=2),
}


@STRICT
@pytest.mark.parametrize("mode", ["candidates", "assignment"])
@pytest.mark.parametrize("name", SCENARIOS)
def test_pettingzoo_accepts_it(name, mode):
    def make():
        return parallel_env(scenario=SCENARIOS[name], action_mode=mode)

    parallel_api_test(make(), num_cycles=130)
    parallel_seed_test(make)
    seed_test(lambda: parallel_to_aec(make()), num_cycles=5)


@pytest.mark.parametrize("mode", ["candidates", "assignment"])
@pytest.mark.parametrize("name", SCENARIOS)
def test_it_is_the_single_agent_episode_split_by_user(name, mode):
    team = parallel_env(scenario=SCENARIOS[name], action_mode=mode)
    single = gym.make("D2DCluster-v0", scenario=SCENARIOS[name], action_mode=mode)
    seen, _ = team.reset(seed=5)
    whole, _ = single.reset(seed=5)
    rng, agents, members = np.random.default_rng(0), team.possible_agents, 0
    while team.agents:
        for i, agent in enumerate(agents):
            expected = [*whole["users"][i], *whole["candidates"][i].ravel(), *whole["time"]]
            assert seen[agent]["observation"].tolist() == expected
            assert seen[agent]["action_mask"].tolist() == whole["action_mask"][i].tolist()
            assert seen[agent] in team.observation_space(agent)
        parts = [whole[key].ravel() for key in ("users", "candidates", "cells", "time")]
        assert np.array_equal(team.state(), np.concatenate(parts)) and team.state() in team.state_space
        action = np.array([rng.choice(np.flatnonzero(mask)) for mask in whole["action_mask"]])
        seen, shares, terminated, truncated, infos = team.step(dict(zip(agents, action, strict=True)))
        whole, reward, ended, _, info = single.step(action)
        assert sum(shares.values()) == pytest.approx(reward, abs=1e-9)
        assert [infos[agent]["head"] for agent in agents] == info["head"].tolist()
        assert infos["user_0"]["team_reward"] == reward
        assert set(terminated.values()) == {ended} and not any(truncated.values())
        members += info["members"]
    assert members > 0 or name == "alone"


@STRICT
@pytest.mark.parametrize("name", ["custom", "visitors"])
def test_flat_agents_are_the_rows_of_per_user(name):
    options = {"credit": "cluster", "defer_charges": True}
    team = parallel_env(scenario=SCENARIOS[name], flat=True, row_candidates=2, **options)
    parallel_api_test(team, num_cycles=20)
    users = PerUser(gym.make_vec("D2DCluster-v0", scenario=SCENARIOS[name]), 2, **options)
    (seen, first), (rows, _), rng = team.reset(seed=5), users.reset(seed=5), np.random.default_rng(0)
    assert team.observation_names == users.observation_names
    while team.agents:
        assert np.array_equal(list(seen.values()), rows) and seen["user_0"] in team.observation_space(
            "user_0"
        )
        action = rng.integers(2, size=users.num_envs)
        seen, rewards, _, _, infos = team.step(dict(zip(team.agents, action, strict=True)))
        rows, expected, _, _, told = users.step(action)
        assert list(rewards.values()) == pytest.approx(expected / users.n_users)
        assert [info["cost"] for info in infos.values()] == pytest.approx(told["cost"] / users.n_users)
        assert np.array_equal([info["action_mask"] for info in infos.values()], told["action_mask"])
        assert {k: type(v) for k, v in infos["user_0"].items()} == {
            k: type(v) for k, v in first["user_0"].items()
        }


def test_a_scenario_given_to_reset_holds():
    env = parallel_env(n_users=2)
    env.reset(seed=0, options={"scenario": {"n_steps": 1}})
    assert env.scenario.n_steps == 1 and env.step({"user_0": 0, "user_1": 0})[2]["user_0"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"action_mode": "scores"}, "action_mode of the agents"),
        ({"action_mode": "assignment", "flat": True}, 'action_mode="candidates"'),
        ({"row_candidates": 2}, "needs flat=True"),
    ],
)
def test_options_that_do_not_fit(options, message):
    with pytest.raises(InputError, match=message):
        parallel_env(**options)


def test_absent_users_stay_agents_and_may_be_left_out():
    env = parallel_env(scenario=SCENARIOS["visitors"])
    seen, infos = env.reset(seed=0)
    history = []
    while env.agents:
        assert env.agents == env.possible_agents
        history.append([infos[f"user_{i}"]["present"] for i in range(3)])
        assert seen["user_2"]["action_mask"].tolist() == [1] + [0] * 8
        assert seen["user_2"]["observation"][env.observation_names.index("present")] == 0
        seen, rewards, _, _, infos = env.step({agent: 0 for agent in env.agents if infos[agent]["present"]})
        assert rewards["user_2"] == 0
    assert history == [[t not in (2, 3), t >= 3, False] for t in range(8)]


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ({"user_0": 0}, "no action for user_1"),
        ({"user_0": 0, "user_1": 0, "user_2": 0}, "unknown agent 'user_2'"),
        ({"user_0": 0, "user_1": 9}, "user_1 must be an integer from 0 to 8"),
        ({"user_0": 0.5, "user_1": 0}, "user_0 must be an integer"),
        ([0, 0], "must be a dict"),
    ],
)
def test_bad_actions_change_nothing(actions, message):
    env = parallel_env(n_users=2)
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.step(actions)
    assert env.snapshot().step == 0


def test_calls_outside_an_episode():
    env = parallel_env("D2DCapacity-v0", n_users=1, n_steps=1)
    assert env.scenario.throughput_weight == 1
    with pytest.raises(ResetNeeded):
        env.state()
    env.reset(seed=0)
    env.step({"user_0": 0})
    with pytest.raises(ResetNeeded):
        env.step({})


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    monkeypatch.delitem(sys.modules, "d2d_gym.wrappers.multiagent")
    with pytest.raises(InputError, match="'multiagent' extra"):
        importlib.import_module("d2d_gym.wrappers.multiagent")
