"""The learned agent: its compiled networks against torch, its prices by hand, and what it does."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from compare_cases import run
from oracle_cases import DEGENERATE, ENV, make, network_of
from scipy.integrate import quad
from stable_baselines3.common.evaluation import evaluate_policy

import d2d_gym
from d2d_gym.agents import load_agent
from d2d_gym.agents.priced_ppo import credit
from d2d_gym.agents.priced_ppo.agent import AgentConfig
from d2d_gym.agents.priced_ppo.inputs import EXTRA, GAIN, PER_WATT, SAVED
from d2d_gym.agents.priced_ppo.networks import Networks, chance_over
from d2d_gym.agents.priced_ppo.prices import expected_excess
from d2d_gym.errors import InputError


def midway(n_steps=25, action_mode="candidates", **changes):
    """An environment and its observation once the shipped agent has played some steps."""
    env, agent = make(action_mode=action_mode, **changes), load_agent()
    observation, _ = env.reset(seed=5)
    for _ in range(n_steps):
        observation = env.step(agent.predict(observation)[0])[0]
    return env, observation


def batch_of(observation):
    return {key: value[None] for key, value in observation.items()}


def test_the_compiled_networks_compute_what_torch_does():
    torch.manual_seed(0)
    networks = Networks(AgentConfig(width=24, actor_width=10, pair_width=5))
    with torch.no_grad():
        for parameter in networks.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
        sight = networks.agent().look(batch_of(midway()[1]))
        x = sight.inputs
        view = {
            "user": x.user,
            "pair": x.pair,
            "head": x.head,
            "worth": sight.priced,
            "crowding": sight.crowding,
        }
        view = {key: torch.from_numpy(value) for key, value in view.items()}
        curves, scores = networks.prices(view["user"]), networks.actor(view)
    used = x.head != np.arange(60)[:, None]
    assert sight.curves == pytest.approx(curves.numpy(), rel=1e-4, abs=1e-6)
    assert sight.worth[used] == pytest.approx(scores.worth.numpy()[used], abs=1e-4)
    assert torch.from_numpy(sight.logits).softmax(2) == pytest.approx(scores.logits.softmax(2), abs=1e-4)


def test_each_pairs_terms_are_the_papers_gain_and_power():
    env, observation = midway()
    x, network = load_agent().look(batch_of(observation)).inputs, network_of(env)
    mean_prbs, direct_w = np.sum(network.prbs_needed(network.users)) / 60, network.power_w(network.users)
    per_watt, gains = x.account[0, PER_WATT], network.gains()
    assert (np.where(x.head[0] == network.users[:, None], -1, x.head[0]) == network.candidates()).all()
    for i, k in np.argwhere(network.candidates() >= 0):
        j = x.head[0, i, k]
        extra = (network.head_power_w(j, [i]) - direct_w[j]) * per_watt[j]
        saved = (direct_w[i] - network.member_power_w(i, j)) * per_watt[i]
        expected = [gains[i, j] / mean_prbs, extra, saved]
        assert x.terms[0, [GAIN, EXTRA, SAVED], i, k] == pytest.approx(expected, rel=1e-3, abs=1e-6)


def test_the_expected_excess_is_the_integral_of_the_chance_of_ending_over_budget():
    curve = np.array([[0.5, 0.3, 0.2], [0.0, 0.04, -0.1], [0.02, 0.1, 0.3]], np.float32)

    def chance(allowance):
        return chance_over(torch.from_numpy(curve), torch.tensor(allowance)).item()

    for allowance in (-0.2, 0.0, 0.15):
        integral = quad(chance, allowance, 8, points=[0.2, 1], epsabs=1e-6)[0]
        assert expected_excess(curve, allowance) == pytest.approx(integral, rel=1e-4)


def test_advantages_and_price_targets_by_hand():
    rewards, values = np.array([1.0, 2.0]), np.array([0.5, 1.0])
    # The errors are 1 + 0.9 · 1 − 0.5 = 1.4 and 2 − 1 = 1; the first also gets 0.9 · 0.5 of the second.
    assert credit.advantages(rewards, values, 0.9, 0.5) == pytest.approx([1.85, 1.0])
    chances, present = np.array([0.1, 0.2, 0.6]), np.array([1.0, 0.0, 1.0])
    # From the end: the outcome; then half of it and half of 0.6; an absent user's estimate is passed over.
    assert credit.price_targets(chances, present, np.array(True), 0.5) == pytest.approx([0.8, 0.8, 1.0])


def test_a_user_is_credited_for_those_who_asked_to_join_it():
    own, requested = np.array([[[1.0, 2.0, 4.0]]]), np.array([[[2, 2, 2]]])
    assert credit.with_neighbours(own, requested, None).ravel().tolist() == [1, 2, 7]
    candidates = np.array([[[[2, 1], [2, 1], [2, 2]]]])  # a user's own index marks an empty slot
    assert credit.with_neighbours(own, requested, candidates).ravel().tolist() == [7, 6, 7]


def test_samples_follow_the_softmax():
    sight = load_agent().look(batch_of(midway()[1]))
    np.random.seed(0)
    draws = sight._replace(logits=np.tile(np.log([[[0.2, 1e-30, 0.8]]]), (1, 20_000, 1))).sample()
    assert np.bincount(draws[0]) / 20_000 == pytest.approx([0.2, 0, 0.8], abs=0.01)


def test_both_action_modes_and_a_batch_give_the_same_clusters():
    agent, (env, observation), (other, seen) = load_agent(), midway(), midway(action_mode="assignment")
    action, untouched = agent.predict(observation)[0], copy.deepcopy(observation)
    doubled = {key: np.stack([value, value]) for key, value in observation.items()}
    assert (agent.predict(doubled)[0] == action).all() and action.any()
    assert (env.step(action)[-1]["head"] == other.step(agent.predict(seen)[0])[-1]["head"]).all()
    assert all((observation[key] == untouched[key]).all() for key in observation)


@pytest.mark.parametrize("changes", DEGENERATE.values(), ids=DEGENERATE)
def test_odd_networks_give_finite_results(changes):
    env, observation = midway(2, **changes)
    assert np.isfinite(load_agent().look(batch_of(observation)).logits).all()
    assert env.step(load_agent().predict(observation)[0])[-1]["rejected"] == 0


def test_another_kind_of_observation_is_refused():
    observation = midway(0)[1]
    for wrong in (None, observation["users"], observation | {"candidates": observation["candidates"][:5]}):
        with pytest.raises(InputError, match="Dict observation"):
            load_agent().predict(wrong)


def test_evaluate_policy_scores_it_as_compare_does():
    envs = d2d_gym.SB3VecEnv(gym.make_vec(ENV, 2))
    envs.seed(0)
    mean_return, _ = evaluate_policy(load_agent(), envs, n_eval_episodes=2)
    result = run(["ppo"], range(2), scenario=d2d_gym.Scenario())
    assert mean_return / 120 == pytest.approx(result.values("ppo").mean(), rel=1e-5)


def test_the_shipped_agent_outscores_priced_within_budget():
    result = run(["ppo", "priced"], range(100, 130), scenario=d2d_gym.Scenario())
    assert result.paired("ppo", "priced").difference.low > 0
    assert result.values("ppo", "within_budget").mean() >= 0.985
    assert not result.values("ppo", "rejected").any()


@pytest.mark.parametrize(("n_users", "n_seeds"), [(30, 4), (140, 2), (600, 1)])
def test_the_same_weights_outscore_ceea_at_other_sizes(n_users, n_seeds):
    result = run(["ppo", "ceea"], range(n_seeds), scenario=d2d_gym.Scenario(n_users=n_users))
    assert (result.values("ppo") > result.values("ceea")).all()


def test_the_capacity_agent_serves_more_than_calb():
    result = run(["ppo", "calb"], range(3), scenario=d2d_gym.scenario.PRESETS["D2DCapacity-v0"])
    assert (result.values("ppo", "throughput_dl_bps") > result.values("calb", "throughput_dl_bps")).all()


@pytest.mark.parametrize("changes", [{"energy_budget": 0.0}, {"energy_budget": 0.05}, {"energy_weight": 0}])
def test_the_shipped_agent_follows_the_scenarios_energy_terms(changes):
    scenario = d2d_gym.Scenario(**changes)
    result = run({"told": "ppo", "untold": load_agent()}, range(3), scenario=scenario)
    assert result.values("told").mean() > 1.05 * result.values("untold").mean()
    assert load_agent("ppo", d2d_gym.Scenario()).fingerprint == load_agent().fingerprint
