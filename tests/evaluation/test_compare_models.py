"""Outside models score what they score when played by hand in their own training stack, or are refused."""

import functools
import sys

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3
import torch
from compare_cases import SMALL, run
from gymnasium.envs.registration import WrapperSpec
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, NormalizeObservation
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

from d2d_gym import InputError, SB3VecEnv
from d2d_gym.agents.general.graph_policy import GraphPolicy
from d2d_gym.cli import main
from d2d_gym.errors import InputWarning
from d2d_gym.evaluation import PolicyFailedWarning, Wrapped, load_comparison, load_policy
from d2d_gym.io.scenario_file import dump_scenario
from d2d_gym.wrappers import PerUser

pytestmark = pytest.mark.filterwarnings("ignore:You have specified a mini-batch")

SEED = 2
TASK = SMALL.replace(n_candidates=2)  # with few choices, enough users stay direct for requests to hold


def single(*wrappers, scenario=TASK, **options):
    env = gym.make("D2DCluster-v0", scenario=scenario, **options)
    return functools.reduce(lambda inner, wrap: wrap(inner), wrappers, env)


def dummy(*wrappers, **options):
    return DummyVecEnv([lambda: single(*wrappers, **options)])


def batch(size=1, scenario=TASK):
    return gym.make_vec("D2DCluster-v0", size, scenario=scenario)


def trained(venv, algorithm=PPO, policy=None):
    """A model that has seen a few steps, with weights large enough for its actions to follow what it sees."""
    flat = isinstance(venv.observation_space, gym.spaces.Box)
    options = {"buffer_size": 500, "learning_starts": 10**6}
    if algorithm.__name__.endswith("PPO"):
        options = {"n_steps": 12, "batch_size": 12, "n_epochs": 1}
    widths = {} if policy else {"policy_kwargs": {"net_arch": [16]}}
    policy = policy or ("MlpPolicy" if flat else "MultiInputPolicy")
    model = algorithm(policy, venv, seed=1, **options, **widths).learn(12 * venv.num_envs)
    for name, weights in model.policy.named_parameters():
        torch.nn.init.normal_(weights, std=0 if name.endswith("bias") else weights.shape[-1] ** -0.5)
    return model


def by_hand(model, venv, masks=False):
    """The score in a `VecEnv` of one network, whose rewards must be the environment's own."""
    venv.seed(SEED)
    observation, total, state = venv.reset(), 0.0, None
    for t in range(TASK.n_steps):
        more = {"action_masks": np.stack(venv.env_method("action_masks"))} if masks else {}
        action, state = model.predict(observation, state, np.full(venv.num_envs, t == 0), True, **more)
        observation, rewards, *_ = venv.step(action)
        total += rewards.mean()
    assert total != 0
    return pytest.approx(total / TASK.n_steps, abs=1e-5)


def score(policy, **options):
    return run([policy], [SEED], **{"scenario": TASK} | options).episodes[0]["score"]


def saved(model, folder, name="model.zip"):
    model.save(folder / name)
    return folder / name


def frozen(normaliser):
    normaliser.training, normaliser.norm_reward = False, False
    return normaliser


@pytest.mark.parametrize(
    ("place", "name"),
    [
        ("My-v0/vecnormalize.pkl", "best_model.zip"),
        ("rl_model_vecnormalize_12_steps.pkl", "rl_model_12_steps.zip"),
        ("vec_normalize.pkl", "model.zip"),
    ],
)
def test_a_zip_under_vecnormalize_needs_its_statistics_and_finds_them(place, name, tmp_path):
    model = trained(venv := VecNormalize(dummy()))
    path = saved(model, tmp_path, name)
    with pytest.raises(InputError, match="normalised.*vecnormalize=FILE"):
        load_policy(path, TASK)
    (tmp_path / "My-v0").mkdir()
    (tmp_path / "My-v0/config.yml").touch()
    venv.save(tmp_path / place)
    expected = by_hand(model, frozen(venv))
    assert score(path) == expected and score(model) == expected
    assert score(Wrapped(path, vecnormalize=False)) != expected


def test_statistics_are_named_on_the_command_line_and_doubted_if_saved_apart(tmp_path, monkeypatch):
    monkeypatch.setattr("d2d_gym.evaluation.folder.report_files.save_figures", lambda comparison, folder: [])
    model = trained(venv := VecNormalize(dummy(FlattenObservation)))
    path, expected = saved(model, tmp_path), by_hand(model, frozen(venv))
    venv.save(tmp_path / "vecnormalize.pkl")
    with pytest.warns(InputWarning, match="not saved at the same step"):
        assert score(path) == expected
    (tmp_path / "vecnormalize.pkl").rename(stats := tmp_path / "stats.pkl")
    (tmp_path / "task.toml").write_text(dump_scenario(TASK), "utf-8")
    flags = [
        "--scenario",
        str(tmp_path / "task.toml"),
        "--seeds",
        "2",
        "--workers",
        "2",
        "--out",
        str(tmp_path / "o"),
    ]
    assert (
        main(["compare", "--policies", f"mine={path}:vecnormalize={stats},action_mode=candidates", *flags])
        == 0
    )
    assert load_comparison(tmp_path / "o").values("mine")[0] == expected
    with pytest.raises(InputError, match="statistics are for observations of shape"):
        load_policy(Wrapped(path, vecnormalize=VecNormalize(dummy())), TASK)


@pytest.mark.parametrize("keys", [["users"], ["candidates"], ["cells"], ["time"]])
def test_normalisation_of_any_part_is_noticed(keys, tmp_path):
    model = trained(VecNormalize(dummy(), norm_obs_keys=keys, clip_obs=1))
    with pytest.raises(InputError, match="normalised"):
        load_policy(saved(model, tmp_path), TASK)


def test_normalised_rewards_need_no_statistics(tmp_path):
    model = trained(VecNormalize(dummy(), norm_obs=False))
    assert score(saved(model, tmp_path)) == by_hand(model, dummy())


def test_gymnasiums_normalisation_is_copied_frozen_or_refused(tmp_path):
    env = single(FlattenObservation, NormalizeObservation)
    model = trained(venv := DummyVecEnv([lambda: Monitor(env, str(tmp_path / "log"))]))
    path, count = saved(model, tmp_path), env.obs_rms.count
    scores = [
        score(model),
        score(Wrapped(path, env=env)),
        score(Wrapped(lambda x: model.predict(x, deterministic=True), env=env)),
    ]
    assert env.update_running_mean and env.obs_rms.count == count
    env.update_running_mean = False
    assert scores == [by_hand(model, venv)] * 3
    with pytest.raises(InputError, match="NormalizeObservation.*env=env"):
        load_policy(path, TASK)
    with pytest.raises(InputError, match="lacks the statistics"):
        load_policy(Wrapped(path, [FlattenObservation, NormalizeObservation]), TASK)


@pytest.mark.parametrize("mode", ["assignment", "candidates"])
def test_with_one_more_user_than_candidates_the_mode_is_found_or_asked_for(mode, tmp_path):
    task = SMALL.replace(n_users=6, n_candidates=5, area=(-10, -20, 60, 20), d2d_range_m=30)
    model = trained(venv := dummy(scenario=task, action_mode=mode))
    model.policy.action_net.bias.data.view(6, 6)[range(3), range(3) if mode == "assignment" else 0] += 9
    expected = by_hand(model, venv)
    assert score(model, scenario=task) == expected == score(saved(model, tmp_path), scenario=task)
    model._last_obs = None  # as before any training
    path = saved(model, tmp_path)
    with pytest.raises(InputError, match="both action modes"):
        load_policy(path, task)
    assert score(f"{path}:action_mode={mode}", scenario=task) == expected


@pytest.mark.parametrize("algorithm", ["PPO", "DQN", "MaskablePPO", "RecurrentPPO"])
def test_a_per_user_model_plays_any_number_of_users(algorithm, tmp_path):
    kind = getattr(stable_baselines3, algorithm, None) or getattr(
        pytest.importorskip("sb3_contrib"), algorithm
    )
    model = trained(
        SB3VecEnv(PerUser(batch(2))), kind, "MlpLstmPolicy" if algorithm == "RecurrentPPO" else None
    )
    task = TASK.replace(n_users=17)
    expected = by_hand(model, SB3VecEnv(PerUser(batch(1, task))), masks=algorithm == "MaskablePPO")
    assert score(model, scenario=task) == expected == score(saved(model, tmp_path), scenario=task)
    with pytest.raises(InputError, match="candidates"):
        load_policy(tmp_path / "model.zip", TASK.replace(n_candidates=1))


def test_a_per_user_model_keeps_its_statistics_and_frames_at_another_size(tmp_path):
    normaliser = VecNormalize(SB3VecEnv(PerUser(batch(2))))
    model, task = trained(VecFrameStack(normaliser, 2)), TASK.replace(n_users=17)
    path = saved(model, tmp_path)
    with pytest.raises(InputError, match="normalised"):
        load_policy(path, task)
    normaliser.save(tmp_path / "vecnormalize.pkl")
    own = frozen(VecNormalize.load(tmp_path / "vecnormalize.pkl", SB3VecEnv(PerUser(batch(1, task)))))
    assert score(model, scenario=task) == by_hand(model, VecFrameStack(own, 2)) == score(path, scenario=task)


def test_a_graph_policy_plays_any_size(tmp_path):
    model, task = trained(SB3VecEnv(batch(2)), policy=GraphPolicy), SMALL.replace(n_users=24, n_candidates=3)
    expected = by_hand(model, SB3VecEnv(batch(1, task)))
    assert score(model, scenario=task) == expected == score(saved(model, tmp_path), scenario=task)


@pytest.mark.parametrize("algorithm", [SAC, TD3])
def test_continuous_control_plays_scores(algorithm, tmp_path):
    model = trained(venv := dummy(action_mode="scores"), algorithm)
    assert score(model) == by_hand(model, venv) == score(saved(model, tmp_path))


def three_frames(env):
    return FrameStackObservation(env, 3)


@pytest.mark.parametrize(
    "build",
    [
        lambda: VecFrameStack(dummy(), 3),
        lambda: VecFrameStack(dummy(FlattenObservation), 3),
        lambda: dummy(three_frames),
        lambda: dummy(three_frames, FlattenObservation),
        lambda: dummy(FlattenObservation, three_frames, FlattenObservation),
    ],
)
@pytest.mark.filterwarnings("ignore:the model is taken to stack")
def test_frame_stacks_are_copied_or_recognised(build, tmp_path):
    model = trained(venv := build())
    assert score(model) == by_hand(model, venv) == score(saved(model, tmp_path))


class Repeat(gym.Wrapper):
    """Each action stands for two steps, and names the users in reverse; observations are doubled."""

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        return observation | {"users": 2 * observation["users"]}, info

    def step(self, action):
        first = self.env.step(action[::-1])[1]
        observation, reward, *rest = self.env.step(action[::-1])
        return observation | {"users": 2 * observation["users"]}, first + reward, *rest


class Negated(VecEnvWrapper):
    def reset(self):
        return -self.venv.reset()

    def step_wait(self):
        observation, *rest = self.venv.step_wait()
        return -observation, *rest


def test_own_wrappers_are_copied_or_handed_over_and_else_refused(tmp_path):
    model = trained(venv := Negated(dummy(Repeat, FlattenObservation)))
    venv.seed(SEED)
    observation, total = venv.reset(), 0
    for _ in range(4):
        observation, rewards, *_ = venv.step(model.predict(observation, deterministic=True)[0])
        total += rewards[0]
    path = saved(model, tmp_path)
    handed = Wrapped(path, [Repeat, FlattenObservation], vec_wrappers=Negated)
    assert [score(model), score(handed)] == pytest.approx([total / 8] * 2, abs=1e-5) and total != 0
    with pytest.raises(InputError, match="changed observations"):
        load_policy(path, TASK)


@pytest.mark.skipif(sys.platform != "linux", reason="forks, to be quick")
def test_wrappers_in_other_processes_are_refused_unless_they_are_plain():
    for wrappers in ([FlattenObservation], [Repeat]):
        venv = SubprocVecEnv([functools.partial(single, *wrappers)], "fork")
        try:
            model = trained(venv)
            if wrappers == [Repeat]:
                with pytest.raises(InputError, match="under Repeat in other processes"):
                    load_policy(model, TASK)
            else:
                assert score(model) == by_hand(model, venv)
        finally:
            venv.close()


def test_a_function_of_rows_plays_under_vector_wrappers():
    envs = gym.wrappers.vector.NormalizeObservation(PerUser(batch(3)))
    envs.reset(seed=0)

    def act(rows):
        return (rows[:, 0] > 0).astype(int)

    users, total = PerUser(batch()), 0
    rows = users.reset(seed=SEED)[0]
    for _ in range(8):
        rows, rewards, *_ = users.step(act(rows - envs.obs_rms.mean))
        total += rewards.mean()
    assert score(Wrapped(act, env=envs)) == pytest.approx(total / 8) != score(Wrapped(act, PerUser))


def test_wrappers_that_leave_the_episode_fail_aloud():
    short = Wrapped(lambda obs: np.zeros(12, int), lambda env: gym.wrappers.TimeLimit(env, 3))
    with pytest.warns(PolicyFailedWarning, match="end the episode.*after 3 of 8 steps"):
        run([short], [0])


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ("ceea", {"wrappers": FlattenObservation}, "Wrapped takes a model"),
        (np.sum, {"wrappers": [3]}, "a wrapper is a class or a function"),
        (np.sum, {"wrappers": lambda env: None}, "must return an environment"),
        (np.sum, {"env": gym.make("CartPole-v1")}, "must be an open d2d-gym environment"),
        (np.sum, {"vecnormalize": "nowhere.pkl"}, "cannot load nowhere.pkl"),
    ],
)
def test_a_wrong_hand_over_is_explained(policy, options, message):
    with pytest.raises(InputError, match=message):
        load_policy(Wrapped(policy, **options), TASK)


@pytest.fixture
def register():
    yield functools.partial(gym.register, "Mine-v0", "d2d_gym.env.single:D2DClusterEnv")
    gym.registry.pop("Mine-v0", None)


def test_a_registered_id_brings_its_keywords_and_wrappers(register, tmp_path):
    stack = WrapperSpec(
        "F", "gymnasium.wrappers:FrameStackObservation", {"stack_size": 2, "padding_type": "zero"}
    )
    register(kwargs={"scenario": TASK, "speed_kmh": 30}, additional_wrappers=(stack,))
    model = trained(venv := DummyVecEnv([lambda: gym.make("Mine-v0")]))

    def function(obs):
        return model.predict(obs, deterministic=True)

    result = run([saved(model, tmp_path), function, "ceea", "ppo"], [SEED], env="Mine-v0", scenario=None)
    plain = run(["ceea", "ppo"], [SEED], scenario=TASK.replace(speed_kmh=30))
    scores = [row["score"] for row in result.episodes]
    assert scores == [by_hand(model, venv)] * 2 + [row["score"] for row in plain.episodes]
    shown = run(
        [lambda obs: np.zeros(obs["users"].shape[1], int)],
        [0],
        env="Mine-v0",
        scenario=TASK.replace(n_users=5),
    )
    assert not shown.failures


def test_ids_that_cannot_be_scored_are_refused(register):
    register(max_episode_steps=3)
    for env_id, message in (
        ("Mine-v0", "n_steps=3"),
        ("CartPole-v1", "not built on"),
        ("D2DClustr-v0", "D2DCluster-v0"),
    ):
        with pytest.raises(InputError, match=message):
            run(["none"], env=env_id)
