"""`GraphPolicy` against its symmetries and torch's own distributions, and the recipes that use stock SB3."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from numpy.testing import assert_allclose, assert_array_equal
from oracle_cases import ENV
from stable_baselines3 import PPO

from d2d_gym import InputError, SB3VecEnv, Scenario
from d2d_gym.agents.general.graph_policy import INDEX, GraphPolicy, StandardLinear
from d2d_gym.agents.general.learners import LEARNERS
from d2d_gym.env.observation import candidate_index
from d2d_gym.limits import FIRST_TRAINING_SEED
from d2d_gym.wrappers import PerUser

N = 25


@pytest.fixture(scope="module")
def model():
    """Trained a little and then shaken, so that no layer is still at zero and users differ in their choices."""
    envs = SB3VecEnv(gym.make_vec(ENV, 2, n_users=N, n_steps=4))
    model = PPO(
        GraphPolicy, envs, n_steps=8, batch_size=8, n_epochs=1, seed=0, policy_kwargs={"edge_width": 6}
    )
    model.learn(16)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
        model.policy.network.first.direct.bias -= 2
    model.policy.set_training_mode(False)
    return model


def observed(size=3, **changes):
    return gym.make_vec(ENV, size, **{"n_users": N, **changes}).reset(seed=1)[0]


def tensors(observation):
    return {key: torch.tensor(value) for key, value in observation.items()}


@torch.no_grad()
def test_renumbering_the_users_renumbers_the_choices(model):
    seen, order = observed(), np.random.default_rng(0).permutation(N)
    moved = seen | {key: seen[key][:, order] for key in ("users", "candidates", "action_mask")}
    old = candidate_index(moved)
    moved["candidates"][..., INDEX] = np.where(old >= 0, np.argsort(order)[old] + 1, 0) / N
    (log_p, values), (moved_log_p, moved_values) = (model.policy.network(tensors(o)) for o in (seen, moved))
    assert_allclose(moved_log_p.exp(), log_p[:, :, order].exp(), atol=1e-5)
    assert_allclose(moved_values, values, atol=1e-5)
    assert log_p[0].std() > 0.1 and values.std() > 0


@torch.no_grad()
def test_in_one_round_a_user_sees_its_candidates_and_nobody_else(model):
    network = GraphPolicy(model.observation_space, model.action_space, lambda _: 0, n_rounds=1).eval().network
    seen = observed()
    asking = (candidate_index(seen)[..., :4] == 3).any(axis=-1) & (np.arange(3) == 1)[:, None]
    before = network(tensors(seen))[0].exp()
    seen["users"][1, 3] += 0.1
    changed = (network(tensors(seen))[0].exp() != before).any(dim=0).numpy()
    assert asking.any() and changed[asking].all()
    asking[1, 3] = True
    assert not changed[~asking].any()


@torch.no_grad()
def test_a_network_does_not_see_the_others_of_its_batch(model):
    seen = observed()
    alone = model.policy.network(tensors({key: value[2:] for key, value in seen.items()}))[0]
    assert_allclose(model.policy.network(tensors(seen))[0][:, 2:].exp(), alone.exp(), atol=1e-5)


@torch.no_grad()
def test_it_samples_allowed_choices_with_the_probabilities_that_it_reports(model):
    seen = observed(1)
    many = tensors({key: value.repeat(2000, axis=0) for key, value in seen.items()})
    torch.manual_seed(0)
    actions, _, log_prob = model.policy(many)
    expected = torch.distributions.Categorical(logits=model.policy.network(many)[0].permute(1, 2, 0))
    _, again, entropy = model.policy.evaluate_actions(many, actions.float())
    assert_allclose(log_prob, expected.log_prob(actions).sum(1), atol=1e-4)
    assert_allclose(again, log_prob)
    assert_allclose(entropy, expected.entropy().sum(1), atol=1e-4)
    shares = np.eye(5)[actions].mean(axis=0)
    assert_allclose(shares, expected.probs[0], atol=0.05)
    forbidden = seen["action_mask"][0, :, :5] == 0
    assert forbidden.any() and not shares[forbidden].any()


def test_it_standardises_by_what_it_saw_in_training():
    layer, x = StandardLinear(3, 2), 3 + 2 * torch.randn(40, 3)
    layer(x[:20]), layer(x[20:])
    standard = (x - x.mean(0)) / (x.var(0, unbiased=False) + 0.02).sqrt()
    with torch.no_grad():
        assert_allclose(layer.eval()(x), standard @ layer.weight.T + layer.bias, atol=1e-4)


@pytest.mark.parametrize("changes", [{"n_users": 1}, {"n_users": 70, "n_candidates": 1, "area": "all"}, {}])
def test_saved_weights_serve_any_size(model, tmp_path, changes):
    model.save(tmp_path / "model.zip")
    model.policy.save(tmp_path / "policy.pt")
    seen = observed(**changes)
    actions = model.predict(seen, deterministic=True)[0]
    assert np.take_along_axis(seen["action_mask"], actions[..., None], axis=-1).all()
    assert actions.any() or changes
    for loaded in (PPO.load(tmp_path / "model.zip"), GraphPolicy.load(tmp_path / "policy.pt")):
        assert_array_equal(
            loaded.predict({k: v[2] for k, v in seen.items()}, deterministic=True)[0], actions[2]
        )


def test_the_widths_come_from_the_spaces(model):
    env, seen = gym.make(ENV, n_users=N), observed()
    wider = {key: np.concatenate([seen[key], seen[key][..., :2]], axis=-1) for key in ("users", "candidates")}
    space = spaces.Dict(
        {**env.observation_space, **{k: spaces.Box(-1, 1, v.shape[1:]) for k, v in wider.items()}}
    )
    assert GraphPolicy(space, env.action_space, lambda _: 0).predict(seen | wider)[0].shape == (3, N)
    with pytest.raises(InputError, match="reads 24 columns of users, but got 26"):
        model.predict(seen | wider)


def test_other_spaces_and_keywords_are_refused():
    for envs in (gym.make_vec(ENV, action_mode=mode) for mode in ("assignment", "scores")):
        with pytest.raises(InputError, match='action_mode="candidates"'):
            PPO(GraphPolicy, SB3VecEnv(envs))
    with pytest.raises(InputError, match="whole network"):
        PPO(GraphPolicy, SB3VecEnv(PerUser(gym.make_vec(ENV))))
    with pytest.raises(InputError, match="no net_arch"):
        PPO(GraphPolicy, SB3VecEnv(gym.make_vec(ENV)), policy_kwargs={"net_arch": [8]})


@pytest.mark.parametrize("name", LEARNERS)
def test_a_recipe_is_stock_sb3_and_trains_on_no_evaluation_seed(name):
    model = LEARNERS[name].build(Scenario(n_users=5), seed=0, n_envs=2)
    assert type(model).__module__.startswith("stable_baselines3.")
    model.env.reset()
    assert model.env.simulator.worlds.seeds.min() >= FIRST_TRAINING_SEED
