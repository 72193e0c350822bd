"""SB3's and Gymnasium's usual tools on `PerUser` and `GraphPolicy`, and the advice for a model that does not fit."""

import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FrameStackObservation, RescaleAction, TransformObservation, vector
from numpy.testing import assert_allclose, assert_array_equal
from oracle_cases import ENV
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
    VecVideoRecorder,
)

from d2d_gym import InputError, SB3VecEnv, Scenario, compare
from d2d_gym.agents.general.graph_policy import INDEX, GraphPolicy, follow_heads
from d2d_gym.env.observation import candidate_index
from d2d_gym.errors import InputWarning
from d2d_gym.evaluation import Wrapped
from d2d_gym.wrappers import PerUser, user_rows

pytestmark = pytest.mark.filterwarnings("ignore:The environment is already wrapped")
TASK = {"n_users": 12, "n_steps": 4}
QUICK = {"n_steps": 4, "batch_size": 4, "seed": 0}
STACKS = {
    "last axis": lambda **task: VecFrameStack(SB3VecEnv(batch(1, **task)), 3),
    "first axis": lambda **task: VecFrameStack(SB3VecEnv(batch(1, **task)), 3, "first"),
    "new axis": lambda **task: DummyVecEnv([lambda: FrameStackObservation(gym.make(ENV, **TASK | task), 3)]),
}


def batch(size=2, **changes):
    return gym.make_vec(ENV, size, **TASK | changes)


def rows(size=2, **options):
    return SB3VecEnv(PerUser(batch(size)), **options)


def seeded(envs):
    envs.seed(0)
    return envs


def score(policy, **changes):
    task = Scenario(**TASK | changes)
    return compare({"m": policy}, [0], scenario=task, workers=1, progress=False).episodes[0]["score"]


def shaken(envs):
    """A `GraphPolicy` whose users differ in their choices."""
    model = PPO(GraphPolicy, envs, n_epochs=1, **QUICK).learn(4)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
        model.policy.network.first.direct.bias -= 2
    return model


class Rule:
    """Some users join their best candidate. It acts on whole networks, on rows and on stacked rows."""

    width = PerUser(batch()).single_observation_space.shape[0]

    def predict(self, seen, **_):
        seen = user_rows(seen) if isinstance(seen, dict) else seen[:, -self.width :]
        return (np.sin(1000 * seen.sum(axis=-1)) > 0).astype(int), None


@pytest.mark.parametrize("n", [2, 3, 7, 40])  # 40 is more than there are rows
@pytest.mark.parametrize(
    "wrap",
    [lambda e: e, VecMonitor, lambda e: VecNormalize(VecFrameStack(VecMonitor(e), 2), norm_obs=False)],
)
def test_counting_networks_gives_the_episodes_of_whole_networks(n, wrap):
    expected = evaluate_policy(Rule(), seeded(SB3VecEnv(batch(3))), n, return_episode_rewards=True)
    assert len(set(expected[0])) > n / 2
    envs = wrap(rows(3, count_networks=True))
    for _ in range(2):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert evaluate_policy(Rule(), seeded(envs), n, return_episode_rewards=True) == expected


@pytest.mark.parametrize("wrap", [lambda e: e, VecMonitor])
def test_counting_rows_is_warned_of_in_evaluation_only(wrap):
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        model = PPO("MlpPolicy", wrap(rows()), n_epochs=1, **QUICK).learn(1)
    with pytest.warns(InputWarning, match="up to 12 of their episodes.*count_networks=True"):
        evaluate_policy(model, wrap(rows()), 2)


@pytest.mark.parametrize("maskable", [False, True])
def test_the_callbacks_judge_a_model_as_compare_does(maskable):
    algorithm, callback_class = PPO, EvalCallback
    if maskable:
        algorithm = pytest.importorskip("sb3_contrib").MaskablePPO
        callback_class = pytest.importorskip("sb3_contrib.common.maskable.callbacks").MaskableEvalCallback
    model = algorithm("MlpPolicy", rows(), n_epochs=1, learning_rate=0.0, **QUICK)
    with pytest.warns(InputWarning, match="count_networks=True"):
        model.learn(1, callback_class(rows(), eval_freq=4, verbose=0))
    callback = callback_class(seeded(rows(5, count_networks=True)), eval_freq=4, verbose=0)
    model.learn(1, callback)
    episodes = compare({"m": model}, range(5), scenario=Scenario(**TASK), workers=1, progress=False).episodes
    assert callback.best_mean_reward == pytest.approx(4 * np.mean([e["score"] for e in episodes]))
    assert callback.best_mean_reward != 0


@pytest.mark.skipif(not hasattr(vector, "RecordVideo"), reason="this Gymnasium has no vector RecordVideo")
@pytest.mark.parametrize("first_only", [False, True])
def test_record_video_films_rows_as_it_films_the_batch(first_only, tmp_path):
    pytest.importorskip("moviepy")
    films = []
    for name, view in {"batch": lambda e: e, "rows": PerUser}.items():
        envs = vector.RecordEpisodeStatistics(view(batch(render_mode="rgb_array")))
        envs = vector.RecordVideo(envs, str(tmp_path / name), record_first_only=first_only)
        envs.reset(seed=0)
        films.append(list(envs.recorded_frames))
        envs.close()
        assert list((tmp_path / name).glob("*.mp4"))
    assert_array_equal(*films)


def test_vec_video_recorder_films_each_network_once(tmp_path):
    pytest.importorskip("moviepy")
    users = PerUser(batch(render_mode="rgb_array"))
    envs = VecVideoRecorder(SB3VecEnv(users), str(tmp_path), lambda step: step == 0)
    envs.reset()
    assert_array_equal(envs.recorded_frames[0], np.concatenate(users.render()))
    envs.close()
    assert envs.frames_per_sec == users.metadata["render_fps"] and list(tmp_path.glob("*.mp4"))


@pytest.mark.parametrize("inner", [vector.FlattenObservation, PerUser])
def test_gymnasium_normalises_a_flat_view(inner):
    assert np.isfinite(vector.NormalizeObservation(inner(batch())).reset(seed=0)[0]).all()


def test_an_edge_has_the_history_of_its_own_head():
    envs = batch(1, n_users=40, speed_kmh=60)
    old, new = envs.reset(seed=0)[0], envs.step(np.zeros((1, 40), int))[0]
    stacked = torch.tensor(np.concatenate([old["candidates"], new["candidates"]], axis=-1))
    before, now = np.split(follow_heads(stacked, 4, 2)[0].numpy(), 2, axis=-1)
    assert_array_equal(now, new["candidates"][0, :, :4])
    old_heads, new_heads = candidate_index(old)[0], candidate_index(new)[0, :, :4]
    assert (old_heads[:, :4] != new_heads).any()
    for (user, slot), head in np.ndenumerate(new_heads):
        history = old["candidates"][0, user][(old_heads[user] == head) & (head >= 0)]
        assert_array_equal(before[user, slot], history.sum(axis=0))


@pytest.mark.parametrize("stack", STACKS)
@torch.no_grad()
def test_blind_to_older_frames_it_acts_as_without_a_stack(stack):
    plain_envs, envs = seeded(SB3VecEnv(batch(1, n_users=40))), seeded(STACKS[stack](n_users=40))
    plain, stacked = (
        GraphPolicy(e.observation_space, e.action_space, lambda _: 0) for e in (plain_envs, envs)
    )
    widths, weights = plain.network.frames.widths, stacked.state_dict()
    newest = {key: [False] * 2 * width + [True] * width for key, width in widths.items()}
    inputs = {"node": newest["users"] + newest["time"], "edge": newest["candidates"]}
    for name, value in plain.state_dict().items():
        if value.shape == weights[name].shape:
            weights[name].copy_(value)
        elif (layer := name.split(".")[1]) in inputs and name.endswith("weight"):
            weights[name].zero_()[:, inputs[layer]] = value
    observations = plain_envs.reset(), envs.reset()
    for _ in range(3):
        expected, got = (
            policy.eval().network(policy.obs_to_tensor(seen)[0])[0].exp()
            for policy, seen in zip((plain, stacked), observations, strict=True)
        )
        assert_allclose(got, expected, atol=1e-5)
        observations = [e.step(np.zeros((1, 40), int))[0] for e in (plain_envs, envs)]


@pytest.mark.filterwarnings("ignore:the model is taken to stack")
@pytest.mark.parametrize("stack", STACKS)
def test_a_stacked_graph_policy_is_scored_in_its_stack(stack, tmp_path):
    model = shaken(STACKS[stack]())
    model.save(path := tmp_path / "model.zip")
    if stack == "first axis":
        path = Wrapped(path, vec_wrappers=functools.partial(VecFrameStack, n_stack=3, channels_order="first"))
    for n, policy in ((12, model), (12, path), (30, path)):
        expected = evaluate_policy(model, seeded(STACKS[stack](n_users=n)), 1, warn=False)[0] / 4
        assert score(policy, n_users=n) == pytest.approx(expected, abs=1e-6)
    assert expected != 0


def test_stacked_weights_of_the_last_release_keep_their_edges_with_a_warning():
    envs = seeded(STACKS["last axis"](n_users=40))
    policy = GraphPolicy(envs.observation_space, envs.action_space, lambda _: 0)
    with pytest.warns(InputWarning, match="oldest frame.*train a new one"):
        policy.load_state_dict({k: v for k, v in policy.state_dict().items() if k != "network.n_frames"})
    seen = envs.reset()  # the oldest frame is still empty
    assert not seen["candidates"][..., INDEX].any()
    assert (policy.eval().network(policy.obs_to_tensor(seen)[0])[0][0] == 0).all()


def test_normalised_candidates_are_refused_and_the_remedy_trains():
    halved = TransformObservation(
        gym.make(ENV, **TASK), lambda o: o | {"candidates": o["candidates"] / 2}, None
    )
    stacked = VecFrameStack(VecNormalize(SB3VecEnv(batch())), 2)
    for envs in (VecNormalize(SB3VecEnv(batch())), VecNormalize(SB3VecEnv(batch(1))), stacked, halved):
        with pytest.raises(InputError, match="norm_obs=False"):
            shaken(envs)
    shaken(VecNormalize(SB3VecEnv(batch()), norm_obs=False))


def test_two_frame_stacks_are_refused():
    with pytest.raises(InputError, match="with one wrapper"):
        PPO(GraphPolicy, VecFrameStack(STACKS["new axis"](), 2))


def test_its_distribution_is_the_one_that_it_acts_by():
    policy = shaken(SB3VecEnv(batch())).policy.eval()
    seen = policy.obs_to_tensor(batch().reset(seed=1)[0])[0]
    distribution = policy.train().get_distribution(seen)
    assert policy.network.training and distribution.action_dims == policy.action_space.nvec.tolist()
    actions = distribution.sample()
    _, log_prob, entropy = policy.eval().evaluate_actions(seen, actions)
    assert torch.allclose(distribution.log_prob(actions), log_prob, atol=1e-4)
    assert torch.allclose(distribution.entropy(), entropy, atol=1e-4)
    assert_array_equal(distribution.mode(), policy(seen, deterministic=True)[0])


def test_trpo_takes_a_step_within_its_trust_region():
    model = pytest.importorskip("sb3_contrib").TRPO(GraphPolicy, SB3VecEnv(batch()), **QUICK).learn(16)
    logged = model.logger.name_to_value
    assert logged["train/is_line_search_success"] == 1
    assert 0 < logged["train/kl_divergence_loss"] < model.target_kl


@pytest.mark.parametrize(("trained", "other"), [("basic", "extended"), ("extended", "basic")])
@pytest.mark.parametrize("policy", ["MlpPolicy", "MultiInputPolicy", GraphPolicy])
def test_a_model_for_another_observation_is_told_so(policy, trained, other, tmp_path):
    envs = batch(observation=trained)
    model = PPO(policy, SB3VecEnv(PerUser(envs) if policy == "MlpPolicy" else envs), **QUICK)
    model.save(tmp_path / "model.zip")
    for given in (model, tmp_path / "model.zip"):
        with pytest.raises(InputError, match=f'trained with the {trained} .*observation="{trained}"'):
            score(given, observation=other)
        assert np.isfinite(score(given, observation=trained))


@pytest.mark.parametrize(
    ("limited", "other", "advice"),
    [
        (False, {"observation": "extended", "phone_limits": True}, "set phone_limits to false"),
        (True, {"observation": "extended"}, "set phone_limits to true"),
        (True, {}, 'set observation="extended" and phone_limits to true'),
        (False, {"phone_limits": True}, 'set observation="extended" and phone_limits to false'),
    ],
)
@pytest.mark.parametrize("policy", ["MlpPolicy", GraphPolicy])
def test_a_model_for_other_phone_limits_is_told_so(policy, limited, other, advice, tmp_path):
    trained = {"observation": "extended", "phone_limits": limited}
    envs = batch(**trained)
    model = PPO(policy, SB3VecEnv(PerUser(envs) if policy == "MlpPolicy" else envs), **QUICK)
    model.save(tmp_path / "model.zip")
    for given in (model, tmp_path / "model.zip"):
        with pytest.raises(
            InputError, match=f"{advice} in the Scenario, or in the TOML file given as --scenario$"
        ):
            score(given, **other)
        assert np.isfinite(score(given, **trained))


def test_a_wrapper_that_needs_an_action_mode_gets_it_or_names_it(tmp_path):
    wrap = functools.partial(RescaleAction, min_action=np.float32(0), max_action=np.float32(1))
    model = PPO("MultiInputPolicy", wrap(gym.make(ENV, **TASK, action_mode="scores")), **QUICK)
    model.save(tmp_path / "model.zip")
    assert score(Wrapped(tmp_path / "model.zip", wrap)) == score(model)

    def function(seen):
        return model.predict(seen, deterministic=True)[0]

    with pytest.raises(InputError, match='give Wrapped.*action_mode="scores"'):
        score(Wrapped(function, wrap))
    assert score(Wrapped(function, wrap, action_mode="scores")) == score(model)
