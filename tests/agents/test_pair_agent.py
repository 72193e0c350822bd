"""The urban agent: its credit against `what_if`, its choice against brute force, and its training runs."""

import dataclasses
import itertools

import numpy as np
import pytest
from oracle_cases import LIMITS_AND_SERVICE, LOW_HEAD_LIMITS, MIXED_TRAFFIC, random_action

import d2d_gym
from d2d_gym.agents import PairAgent, Settings, load_agent
from d2d_gym.agents.pair_values.agent import pair_values, price_curves
from d2d_gym.agents.pair_values.choice import Offers, Prices, added_excess, choose
from d2d_gym.agents.pair_values.counterfactual import pair_differences
from d2d_gym.agents.pair_values.trainer import PairTrainer, price_targets
from d2d_gym.cli import main
from d2d_gym.env.observation import candidate_index, feature, to_assignment
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError
from d2d_gym.scenario import PRESETS, Scenario
from d2d_gym.training import Run

torch = pytest.importorskip("torch")

URBAN = PRESETS["D2DUrban-v0"]
SHORT = dataclasses.replace(URBAN, n_users=80, n_steps=6)
BRIEF = Settings(algo="pairs", steps=18, n_envs=1, validations=1, validation_episodes=1)
SEED = 1_000_000


@pytest.fixture(scope="module")
def agent():
    return load_agent("ppo", URBAN)


def midway(agent, scenario=URBAN, **options):
    env = D2DClusterEnv(scenario, **options)
    observation, _ = env.reset(seed=SEED)
    for _ in range(3):
        observation = env.step(agent.predict(observation)[0])[0]
    return env, observation


def test_a_difference_reward_is_that_of_two_what_ifs(agent):
    env, observation = midway(agent)
    decision, snapshot = agent.decide(observation), env.snapshot()
    heads, member, head = decision.heads(), decision.view.member, decision.view.head
    assert (heads[head] != head).any() and (heads[member] == head).any()  # conflicts and formed pairs
    prbs, watts = pair_differences(snapshot, heads, member, head)
    for e, (i, j) in enumerate(zip(member, head, strict=True)):
        clustering = [u if u in (i, j) or h == i else h for u, h in enumerate(heads)]
        before = d2d_gym.what_if(snapshot, clustering)
        clustering[i] = j
        after = d2d_gym.what_if(snapshot, clustering)
        assert after["rejected"] == 0
        saved = (after["prb_saving"] - before["prb_saving"]) * after["prb_direct"]
        assert prbs[e] == pytest.approx(saved, abs=1e-6)
        np.testing.assert_allclose(watts[e], after["power_w"] - before["power_w"], atol=1e-9)


FIELDS = LIMITS_AND_SERVICE | {
    "all": {"phone_limits": True, "service_weight": 5, "saving_weight": 0.5, **LOW_HEAD_LIMITS}
}


@pytest.mark.parametrize("field", FIELDS)
def test_so_it_is_under_limits_and_with_lost_service_counted_in_prbs(field):
    scenario = SHORT.replace(traffic=MIXED_TRAFFIC, macro_prbs=10, site_distance_m=300, **FIELDS[field])
    env, rng = D2DClusterEnv(scenario, "assignment"), np.random.default_rng(0)
    heads = env.step(random_action(rng, env.reset(seed=SEED)[0], "assignment"))[4]["head"]
    snapshot, lost = env.snapshot(), 0
    heads, pairs = d2d_gym.what_if(snapshot, heads)["head"], snapshot.pairs(-np.inf)
    chosen = np.union1d(rng.choice(len(pairs.head), 30), np.flatnonzero(heads[pairs.member] == pairs.head))
    member, head = pairs.member[chosen], pairs.head[chosen]
    for i, j, prbs, watts in zip(member, head, *pair_differences(snapshot, heads, member, head), strict=True):
        clustering = [u if u in (i, j) or h == i else h for u, h in enumerate(heads)]
        before = d2d_gym.what_if(snapshot, clustering)
        clustering[i] = j
        after = d2d_gym.what_if(snapshot, clustering)
        saving, service = (after[term] - before[term] for term in ("reward_saving", "reward_service"))
        assert prbs * scenario.saving_weight / after["prb_direct"] == pytest.approx(
            saving + service, abs=1e-9
        )
        np.testing.assert_allclose(watts, after["power_w"] - before["power_w"], atol=1e-9)
        lost += service < 0
    assert bool(lost) == bool(scenario.service_weight)


def hard_prices(slack, excess_prbs):
    """Energy is free up to the slack, and then costs `excess_prbs` a unit."""
    curve = np.array([[1, 0, 0], [0, 0, 0], [1e-6] * 3], np.float32)
    return Prices(np.tile(curve, (len(slack), 1, 1)), np.array(slack, float), excess_prbs)


def test_only_what_is_spent_beyond_the_slack_is_excess():
    prices = hard_prices([0.1, -0.1], 1.0)
    added = added_excess(prices.curves, prices.slack, np.array([0, 0, 1]), np.array([0.05, 0.25, -0.3]))
    np.testing.assert_allclose(added, [0, 0.15, -0.1], atol=1e-6)


@pytest.mark.parametrize(
    ("member", "head", "clash", "slack", "greedy", "best"),
    [
        ([1, 0, 3], [2, 1, 1], 0, 1.0, [0], [1, 2]),  # user 1 gains more as a head
        ([0, 2, 4], [1, 3, 3], 9, 1.0, [0], [1, 2]),  # the first link drowns both of the others
        ([0, 2, 3], [1, 1, 1], 0, 0.25, [0, 1], [0, 1]),  # the head has energy for two
    ],
)
def test_the_choice_by_hand(member, head, clash, slack, greedy, best):
    clashes = np.array([[0, clash, clash], [clash, 0, 0], [clash, 0, 0]], np.float32)
    offers = Offers(np.array(member), np.array(head), np.float32([5, 4, 3]), np.full(3, 0.1), clashes)
    prices = hard_prices([slack] * 5, 100.0)
    assert [sorted(choose(offers, prices, sweeps)) for sweeps in (0, 1)] == [greedy, best]


def test_the_choice_is_valid_and_near_brute_force():
    rng, reached, possible = np.random.default_rng(0), 0, 0
    for _ in range(40):
        member, head = np.array([rng.choice(7, 2, replace=False) for _ in range(8)]).T.copy()
        value = -np.sort(-rng.random(8, np.float32))
        clash = np.triu(rng.random((8, 8), np.float32) * (rng.random((8, 8)) < 0.2), 1)
        worth = {
            s: value[list(s)].sum() - clash[np.ix_(s, s)].sum()
            for size in range(1, 7)
            for s in itertools.combinations(range(8), size)
            if len(set(member[list(s)]) - set(head[list(s)])) == size
        }
        offers = Offers(member, head, value, np.zeros(8), clash + clash.T)
        reached += worth[tuple(sorted(choose(offers, hard_prices([1] * 7, 1.0), 1)))]
        possible += max(worth.values())
    assert reached > 0.97 * possible


def test_price_targets_by_hand():
    targets = price_targets(np.array([[9.0], [0.2], [0.6]]), np.array([1.0]), 0.75)
    np.testing.assert_allclose(targets[:, 0], [0.75 * 0.9 + 0.25 * 0.2, 0.75 + 0.25 * 0.6, 1])


def test_torch_learns_on_what_numpy_acts_on(agent):
    d = agent.decide(midway(agent)[1])
    weights = {name: torch.from_numpy(values) for name, values in agent.weights.items()}
    curves = price_curves(weights, torch.from_numpy(d.view.user_rows), torch)
    np.testing.assert_allclose(curves, d.curves, rtol=1e-3, atol=1e-5)
    learnt = pair_values(weights, torch.from_numpy(d.rows), torch.from_numpy(d.terms), torch)
    np.testing.assert_allclose(learnt, pair_values(agent.weights, d.rows, d.terms), rtol=1e-3, atol=1e-2)


def test_the_view_holds_the_observations_pairs(agent):
    observation = midway(agent)[1]
    d = agent.decide(observation)
    at = d.view.member, d.view.slot
    np.testing.assert_array_equal(d.view.head, candidate_index(observation)[at])
    gain = feature(observation, "candidates", "gain_prbs")
    np.testing.assert_allclose(d.terms[:, 0], gain[at], rtol=1e-4, atol=1e-6)
    assert (d.terms[:, 0] > 0).sum() == (gain > 0).sum()


@pytest.mark.parametrize(
    "changes",
    [{"n_users": 1}, {"n_users": 400}, {"n_candidates": 2}, {"wrap_around": False}, {"energy_weight": 0}],
)
def test_it_serves_other_networks_and_nothing_is_rejected(changes):
    scenario = dataclasses.replace(SHORT, **changes)
    agent = load_agent("ppo", scenario)
    env, observation = midway(agent, scenario)
    info = env.step(agent.predict(observation)[0])[-1]
    assert info["rejected"] == 0 and (info["members"] > 0) == (scenario.n_users > 1)


def test_batches_and_assignments_get_the_same_clusters(agent):
    observation = midway(agent)[1]
    action = agent.predict(observation)[0]
    batch = {key: np.stack([values, values]) for key, values in observation.items()}
    np.testing.assert_array_equal(agent.predict(batch)[0], [action, action])
    assigned = agent.predict(midway(agent, action_mode="assignment")[1])[0]
    np.testing.assert_array_equal(assigned, to_assignment(action, candidate_index(observation)))


def test_ppo_is_the_urban_agent_there_alone_and_follows_the_task(agent):
    assert isinstance(agent, PairAgent)
    for other in (Scenario(), dataclasses.replace(URBAN, observation="basic")):
        assert load_agent("ppo", other).fingerprint == load_agent("ppo").fingerprint
    config = load_agent("ppo", dataclasses.replace(URBAN, energy_budget=0.1, link_setup_prb_s=10)).config
    assert (config.energy_budget, config.setup_prbs) == (0.1, 2)


def test_the_shipped_weights_beat_the_untrained(agent):
    untrained = PairTrainer(URBAN, BRIEF).agent()
    policies = {"shipped": agent, "untrained": untrained}
    result = d2d_gym.compare(policies, range(SEED, SEED + 2), scenario=URBAN, workers=1, progress=False)
    assert (result.values("shipped") > result.values("untrained") + 0.03).all()


def test_what_it_cannot_serve_is_named(agent):
    with pytest.raises(InputError, match='observation="extended"'):
        agent.predict(D2DClusterEnv(Scenario(n_users=5)).reset(seed=0)[0])
    with pytest.raises(InputError, match="Dict observation"):
        agent.predict(np.zeros(3))
    with pytest.raises(InputError, match="not finite"):
        PairAgent(agent.config, agent.weights | {"prices.0.bias": agent.weights["prices.0.bias"] * np.nan})
    with pytest.raises(InputError, match="use --algo ppo"):
        PairTrainer(Scenario(), BRIEF)
    with pytest.raises(InputError, match="PRBs saved and energy alone"):
        PairTrainer(dataclasses.replace(URBAN, throughput_weight=1), BRIEF)


def test_a_stopped_run_resumes_to_the_same_weights(tmp_path):
    Run(tmp_path / "whole", SHORT, BRIEF).train(progress=False)
    stops = iter([False, True])
    with pytest.raises(KeyboardInterrupt):
        Run(tmp_path / "parts", SHORT, BRIEF).fit(dict, "cpu", False, False, lambda: next(stops))
    Run.resume(tmp_path / "parts").train(progress=False)
    whole, parts, untrained = (
        load_agent(tmp_path / f"{name}.safetensors").fingerprint
        for name in ("whole/last", "parts/last", "whole/untrained")
    )
    assert whole == parts != untrained


def test_it_trains_on_a_network_without_any_pair():
    trainer = PairTrainer(dataclasses.replace(SHORT, n_users=1), BRIEF)
    logged = trainer.iterate(SEED, 1.0)
    assert logged["value_loss"] == 0 and logged["score"] == pytest.approx(0, abs=1e-6)


def test_train_picks_this_algorithm_and_its_opponents_for_the_urban_task(tmp_path, capsys):
    words = (
        "train --env D2DUrban-v0 --users 12 --steps 1 --n-envs 1 --validation-episodes 1 --test-episodes 1"
    )
    assert main([*words.split(), "--workers", "1", "--quiet", "--out", str(tmp_path / "run")]) == 0
    assert load_agent(tmp_path / "run").algo == "pairs"
    table = capsys.readouterr().out
    assert all(label in table for label in ("agent-untrained", "margin", "search"))
