"""Every way into the environment also leads into both urban ids."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from compare_cases import metrics
from gymnasium.utils.env_checker import check_env
from integration_cases import EXAMPLES
from numpy.testing import assert_array_equal
from oracle_cases import random_action
from PIL import Image

from d2d_gym import PRESETS, InputError, compare
from d2d_gym.agents import load_agent
from d2d_gym.baselines import make_policy
from d2d_gym.cli import main
from d2d_gym.evaluation import load_comparison, robustness
from d2d_gym.evaluation.shifts import SHIFTS
from d2d_gym.wrappers import PerUser

SHORT = {"n_users": 70, "n_steps": 3, "site_distance_m": 300}


@pytest.fixture(params=["D2DUrban-v0", "D2DUrban-v1"])
def env_id(request):
    return request.param


def played(env_id, policy, seed):
    """The rewards of a baseline, without any wrapper."""
    env, policy = gym.make(env_id, action_mode="assignment", **SHORT).unwrapped, make_policy(policy)
    env.reset(seed=seed)
    return [env.step(policy.assign(env.snapshot()))[1] for _ in range(3)]


@pytest.mark.parametrize("action_mode", ["candidates", "assignment", "scores"])
def test_gymnasium_accepts_it(env_id, action_mode):
    check_env(gym.make(env_id, action_mode=action_mode, **SHORT).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("action_mode", ["candidates", "assignment"])
def test_the_mask_says_which_lone_requests_are_granted(env_id, action_mode):
    env, rng, granted = (
        gym.make(env_id, action_mode=action_mode, **SHORT).unwrapped,
        np.random.default_rng(0),
        [],
    )
    for i in range(70):
        mask = env.reset(seed=1)[0]["action_mask"]
        assert_array_equal(env.action_masks(), mask.ravel())
        action = np.arange(70) * (action_mode == "assignment")
        action[i] = rng.integers(mask.shape[1])
        granted.append(env.step(action)[4]["rejected"] == 0)
        assert granted[-1] == mask[i, action[i]]
    assert 0 < sum(granted) < 70


def test_a_batch_restarts_by_itself(env_id):
    envs, single = gym.make_vec(env_id, 2, **SHORT), gym.make(env_id, **SHORT)
    envs.reset(seed=0)
    for _ in range(4):
        batch, _, _, _, infos = envs.step(np.tile(np.arange(70) % 2, (2, 1)))
    for key, values in single.reset(seed=int(infos["episode_seed"][1]))[0].items():
        assert_array_equal(batch[key][1], values)


def test_per_user_rewards_add_up_to_the_networks(env_id):
    users, env = PerUser(gym.make_vec(env_id, 1, **SHORT)), gym.make(env_id, **SHORT)
    users.reset(seed=3)
    env.reset(seed=3)
    ours, expected, action = 0, 0, np.arange(70) % 2
    for _ in range(3):
        rows, rewards, *_ = users.step(action)
        ours, expected = ours + rewards.sum(), expected + env.step(action)[1]
        assert rows in users.observation_space
    assert ours == pytest.approx(70 * expected, rel=1e-4) and expected != 0


@pytest.mark.filterwarnings("ignore:reset ignores the option")
def test_pettingzoo(env_id):
    pytest.importorskip("pettingzoo")
    from pettingzoo.test import parallel_api_test

    from d2d_gym.wrappers.multiagent import D2DParallelEnv

    parallel_api_test(D2DParallelEnv(env_id, **SHORT), num_cycles=4)


def test_minari(env_id, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from d2d_gym.offline import export_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    export_dataset("ecore", "d2d/urban-v0", [5], env_id=env_id, **SHORT)
    dataset = minari.load_dataset("d2d/urban-v0")
    assert dataset[0].rewards.tolist() == played(env_id, "ecore", 5)
    env = dataset.recover_environment()
    env.reset(seed=5)
    assert [env.step(action)[1] for action in dataset[0].actions] == played(env_id, "ecore", 5)


def test_a_scenario_file_with_own_sites_and_a_trace(env_id):
    env, rng = (
        gym.make(env_id, scenario=EXAMPLES / "station.toml", n_steps=8, step_s=30),
        np.random.default_rng(0),
    )
    with pytest.warns(UserWarning):  # its shadowing_db is for the paper's channel
        observation, _ = env.reset(seed=0)
    present, members = set(), 0
    for _ in range(8):
        observation, reward, _, _, info = env.step(random_action(rng, observation, "candidates"))
        assert observation in env.observation_space and info["reward_share"].sum() == pytest.approx(reward)
        present, members = present | {env.unwrapped.snapshot().present.sum()}, members + info["members"]
    assert len(present) > 1 and members > 0


def test_compare_scores_it_and_refuses_the_bound(env_id):
    options = {"scenario": PRESETS[env_id].replace(**SHORT), "workers": 1, "progress": False}
    summary = compare(["none", "ecore"], range(2), **options).summary
    assert summary["none"]["score"].value == 0
    assert summary["ecore"]["score"].value == pytest.approx(
        np.mean([played(env_id, "ecore", seed) for seed in range(2)])
    )
    with pytest.raises(InputError, match="bound"):
        compare(["none"], range(2), bound=True, **options)


def test_the_commands(env_id, tmp_path, capsys):
    path, picture = tmp_path / "my.toml", tmp_path / "urban.png"
    path.write_text("n_steps = 2\nn_users = 50")
    assert main(["scenario", "--env", env_id, "--check", str(path)]) == 0
    assert "21" in capsys.readouterr().out
    assert (
        main(
            ["render", "--env", env_id, "--scenario", str(path), "--policies", "ecore", "--out", str(picture)]
        )
        == 0
    )
    with Image.open(picture) as image:
        assert image.size == (512, 736)


def test_a_pickle_goes_on_mid_episode(env_id):
    env, action = gym.make(env_id, **SHORT), np.arange(70) % 2
    env.reset(seed=0)
    env.step(action)
    (ours, reward, *_), (theirs, expected, *_) = (
        pickle.loads(pickle.dumps(env)).step(action),
        env.step(action),
    )
    assert reward == expected != 0
    for key in theirs:
        assert_array_equal(ours[key], theirs[key])


def test_a_scenario_file_holds_the_whole_task(env_id, tmp_path, capsys):
    assert main(["scenario", "--env", env_id]) == 0
    (tmp_path / "task.toml").write_text(capsys.readouterr().out, "utf-8")
    assert gym.make("D2DCluster-v0", scenario=tmp_path / "task.toml").unwrapped.scenario == PRESETS[env_id]


def test_a_pictures_score_is_the_mean_reward(env_id, tmp_path, monkeypatch):
    from d2d_gym.render.drawing import Panel

    titles, draw = [], Panel._draw_heading
    monkeypatch.setattr(Panel, "_draw_heading", lambda *given: titles.append(given[-1]) or draw(*given))
    (tmp_path / "short.toml").write_text("".join(f"{key} = {value}\n" for key, value in SHORT.items()))
    words = ["render", "--env", env_id, "--policies", "ecore", "--step", "3", "--scenario"]
    assert main([*words, str(tmp_path / "short.toml"), "--out", str(tmp_path / "urban.png")]) == 0
    assert titles[-1].replace("−", "-") == f"ecore: score {np.mean(played(env_id, 'ecore', 0)):.3f}"


def test_workers_give_the_same_metrics():
    task, policies = PRESETS["D2DUrban-v1"].replace(**SHORT), ["ecore", "pretrained"]
    serial, parallel = (compare(policies, [0, 1], scenario=task, workers=n, progress=False) for n in (1, 2))
    assert metrics(serial) == metrics(parallel) and serial.values("pretrained", "clusters").all()


def test_every_shift_applies_to_v1():
    task = PRESETS["D2DUrban-v1"].replace(n_users=70, n_steps=2)
    result = robustness(["ecore"], [0], scenario=task, workers=1, progress=False)
    assert len({row["score"] for row in result.rows}) == len(SHIFTS)


def test_a_dataset_of_single_users_replays(env_id, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from d2d_gym.offline import export_per_user

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    export_per_user("ecore", "d2d/users-v0", [5], env_id=env_id, joined=False, **SHORT)
    dataset = minari.load_dataset("d2d/users-v0")
    user = next(user for user in range(70) if dataset[user].actions.any())
    env = dataset.recover_environment()
    env.reset(seed=5, options={"user": user})
    assert [env.step(action)[1] for action in dataset[user].actions] == pytest.approx(dataset[user].rewards)


def test_torchrl(env_id):
    pytest.importorskip("torchrl")
    from torchrl.envs import GymWrapper, PettingZooWrapper

    from d2d_gym.wrappers.multiagent import D2DParallelEnv

    agents = PettingZooWrapper(D2DParallelEnv(env_id, flat=True, **SHORT))
    users = PerUser(gym.make_vec(env_id, 1, autoreset_mode="SameStep", **SHORT))
    users = GymWrapper(users, categorical_action_encoding=True)
    assert agents.rollout(5).shape == (3,) and users.rollout(5).shape == (70, 3)


@pytest.mark.parametrize("algo", [None, "pairs", "ppo", "ppo-mlp", "ppo-graph", "sac", "sac-rows"])
def test_train_runs_on_v1(algo, tmp_path):
    pytest.importorskip("stable_baselines3")
    (tmp_path / "short.toml").write_text("n_users = 70\nn_steps = 3\n")
    command = "train --env D2DUrban-v1 --steps 6 --n-envs 2 --validation-episodes 1 --test-episodes 1"
    command += " --baselines none" * bool(algo)
    words = [*command.split(), "--scenario", str(tmp_path / "short.toml"), "--out", str(tmp_path / "run")]
    assert main(words + (["--algo", algo] if algo else [])) == 0
    assert load_agent(tmp_path / "run").algo == (algo or "dcg")
    result = load_comparison(tmp_path / "run" / "comparison")
    assert not result.failures and result.table().startswith("Task: D2DUrban-v1 with")
