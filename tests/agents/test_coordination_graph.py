"""`dcg`: its choice and its targets by hand, that it learns and resumes, and the shipped agent of D2DUrban-v1."""

import dataclasses
import shutil

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from d2d_gym import InputError, Scenario, compare
from d2d_gym.agents import ALGORITHMS, Settings, coordination_graph, load_agent
from d2d_gym.agents.columns import layout_of
from d2d_gym.agents.coordination_graph import DCG, Reader, _equal_pairs, choose
from d2d_gym.agents.registry import default_algo
from d2d_gym.agents.variation import varied
from d2d_gym.env.observation import candidate_index, conflict_choices
from d2d_gym.scenario import PRESETS
from d2d_gym.training import Run
from d2d_gym.training.progress import Progress

V1 = PRESETS["D2DUrban-v1"]
SHORT = V1.replace(n_steps=4, n_users=100)
QUICK = {"width": 16, "value_updates": 4}


def test_the_greedy_choice_by_hand():
    member, head = np.array([0, 2, 1, 4, 0, 6]), np.array([1, 3, 5, 1, 3, 7])
    value = np.array([5.0, 4, 3, 2, 1, 0.5])
    # Links 2 and 4 cannot form beside link 0. Link 1 loses 3 + 2 beside it, and link 3 loses only 1.
    pairs, payoff = np.array([[0, 1, 3], [1, 0, 0]]), np.array([-3.0, -2, -1])
    assert choose(member, head, value, pairs, payoff) == [0, 3, 5]
    assert choose(member, head, value, pairs, 0 * payoff) == [0, 1, 3, 5]


def test_links_that_share_a_head_are_paired():
    labels = np.random.default_rng(0).integers(5, size=20)
    expected = {(a, b) for a in range(20) for b in range(20) if a != b and labels[a] == labels[b]}
    assert sorted(map(tuple, _equal_pairs(labels).T)) == sorted(expected)


def test_the_graph_holds_each_conflict_and_each_way_to_avoid_one():
    envs = gym.make_vec("D2DUrban-v1", 2)
    envs.reset(seed=0)
    batch = envs.step(np.zeros((2, 210), int))[0]
    graph, filled = Reader(layout_of(V1), 8)(batch, 0.2), (candidate_index(batch) >= 0).reshape(420, 8)
    expected = []
    for b in range(2):
        for victim, source in np.transpose(conflict_choices(batch))[:, b] + b * 210 * 9:
            if victim >= b * 210 * 9:
                ways = [source] if source % 9 else source + 1 + np.flatnonzero(filled[source // 9])
                expected += [(victim, way) for way in ways]
    choice = (graph.member * 9 + graph.slot + 1).numpy()
    assert sorted(map(tuple, choice[graph.conflicts.numpy()].T)) == sorted(expected)
    of_links = graph.strengths[:, 0] > 0
    strength = dict(
        zip(map(tuple, graph.conflicts.T[of_links].tolist()), graph.strengths[of_links].tolist(), strict=True)
    )
    assert all(row[2:4] == strength.get((b, a), [0, 0])[:2] for (a, b), row in strength.items())


def test_the_returns_by_hand():
    trainer = DCG.trainer(
        SHORT, Settings(algo="dcg", n_envs=1, overrides={"gamma": 0.5, "trace": 0.75}), "cpu"
    )
    trainer.nets.values = lambda users: users[:, 0]
    returns = trainer.returns(torch.tensor([[[0.0]], [[8]], [[16]]]), torch.tensor([[1.0], [2], [4]]))
    assert returns.ravel().tolist() == [1 + 0.5 * (0.75 * 5.5 + 2), 2 + 0.5 * (0.75 * 4 + 4), 4]


def test_it_learns_from_nothing():
    task = Scenario(n_steps=30)
    settings = Settings(algo="dcg", n_envs=4, overrides={"width": 32, "variety": 0, "value_updates": 20})
    trainer = DCG.trainer(task, settings, "cpu")
    agents = {"untrained": trainer.agent()}
    for iteration in range(8):
        trainer.iterate(2_000_000 + 4 * iteration, 1 - iteration / 8)
    result = compare(
        agents | {"dcg": trainer.agent(), "ceea": "ceea"}, range(4), scenario=task, workers=1, progress=False
    )
    assert result.values("untrained").mean() <= 0 < result.values("ceea").mean() < result.values("dcg").mean()


def test_a_copy_of_the_file_trains_and_resumes_as_the_original_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(Progress, "draw", lambda *_: None)
    monkeypatch.setattr(ALGORITHMS, "maps", [{}, *ALGORITHMS.maps[1:]])
    copy = shutil.copy(coordination_graph.__file__, tmp_path / "my_copy.py")
    settings = {"steps": 24, "n_envs": 2, "validation_episodes": 1, "overrides": QUICK}
    Run(tmp_path / "whole", SHORT, Settings(algo="dcg", **settings)).train(progress=False)
    of_copy = Settings(algo=f"{copy}:DCG", **settings)
    trainer = ALGORITHMS[of_copy.algo].trainer.__globals__["GraphTrainer"]
    whole_iteration = trainer.iterate

    def stopping(self, first_seed, budget_left):
        if budget_left < 0.5:
            monkeypatch.setattr(trainer, "iterate", whole_iteration)
            raise KeyboardInterrupt
        return whole_iteration(self, first_seed, budget_left)

    monkeypatch.setattr(trainer, "iterate", stopping)
    with pytest.raises(KeyboardInterrupt):
        Run(tmp_path / "parts", SHORT, of_copy).train(progress=False)
    Run.resume(tmp_path / "parts").train(progress=False)
    whole, parts = (load_agent(tmp_path / name / "last.safetensors").weights for name in ("whole", "parts"))
    assert all((whole[name] == parts[name]).all() for name in whole)
    assert (
        whole["payoff.0.weight"]
        != load_agent(tmp_path / "whole/untrained.safetensors").weights["payoff.0.weight"]
    ).any()


def test_the_registry_says_what_the_file_says():
    assert dataclasses.astuple(DCG) == dataclasses.astuple(ALGORITHMS["dcg"])[:3]
    assert [default_algo(PRESETS[env]) for env in ("D2DUrban-v1", "D2DUrban-v0")] == ["dcg", "pairs"]


def test_variations_keep_the_spaces_and_cover_their_ranges():
    rng = np.random.default_rng(0)
    tasks = [varied(V1, rng) for _ in range(300)]
    changed = {name for task in tasks for name, value in vars(task).items() if value != vars(V1)[name]}
    assert changed == {"traffic", "speed_kmh", "energy_budget", "indoor_share"}
    video = np.array([(task.traffic[1].dl_bps, task.traffic[1].ul_bps) for task in tasks])
    assert_allclose([video[:, 0].min(), video[:, 0].max()], [1.2e6, 5.1e6], rtol=0.1)
    assert_allclose(np.ptp(video[:, 1] / video[:, 0]), 0.5, rtol=0.1)


def test_the_shipped_agent_acts_alike_in_a_batch_and_is_never_rejected():
    agent, envs = load_agent("pretrained", V1), gym.make_vec("D2DUrban-v1", 18)
    batch = envs.reset(seed=0)[0]
    actions = agent.predict(batch)[0]
    for b in (0, 17):
        assert_array_equal(actions[b], agent.predict({key: values[b] for key, values in batch.items()})[0])
    infos = envs.step(actions)[4]
    assert agent.algo == "dcg" and not infos["rejected"].any() and infos["members"].min() > 0


def test_the_shipped_agent_beats_the_best_rule_and_follows_the_budget():
    result = compare(
        ["pretrained", "margin"], range(1_000_000, 1_000_004), env="D2DUrban-v1", workers=1, progress=False
    )
    assert result.values("pretrained").mean() > result.values("margin").mean() > 0.08
    budgets = [
        load_agent("pretrained", V1.replace(energy_budget=w)).config["energy_budget"] for w in (0.1, 5)
    ]
    assert_allclose(budgets, [0.1, 0.3])


def test_an_observation_without_what_it_learned_from_is_refused():
    agent = load_agent("pretrained", V1)
    for changes, message in (
        ({"conflicts_per_user": 0}, "conflicts_per_user"),
        ({"phone_limits": False}, "columns"),
    ):
        with pytest.raises(InputError, match=message):
            agent.predict(gym.make("D2DUrban-v1", **changes).reset(seed=0)[0])
        with pytest.raises(InputError, match=message):
            DCG.load(agent.config, agent.weights, V1.replace(**changes))
