"""Every way into the environment also leads into D2DUrban-v0."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from integration_cases import EXAMPLES
from numpy.testing import assert_array_equal
from oracle_cases import random_action
from PIL import Image

from d2d_gym import PRESETS, InputError, compare
from d2d_gym.baselines import make_policy
from d2d_gym.cli import main
from d2d_gym.wrappers import PerUser

ID, SHORT = "D2DUrban-v0", {"n_users": 70, "n_steps": 3, "site_distance_m": 300}


def played(policy, seed):
    """The rewards of a baseline, without any wrapper."""
    env, policy = gym.make(ID, action_mode="assignment", **SHORT).unwrapped, make_policy(policy)
    env.reset(seed=seed)
    return [env.step(policy.assign(env.snapshot()))[1] for _ in range(3)]


@pytest.mark.parametrize("action_mode", ["candidates", "assignment", "scores"])
def test_gymnasium_accepts_it(action_mode):
    check_env(gym.make(ID, action_mode=action_mode, **SHORT).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("action_mode", ["candidates", "assignment"])
def test_the_mask_says_which_lone_requests_are_granted(action_mode):
    env, rng, granted = gym.make(ID, action_mode=action_mode, **SHORT).unwrapped, np.random.default_rng(0), []
    for i in range(70):
        mask = env.reset(seed=1)[0]["action_mask"]
        assert_array_equal(env.action_masks(), mask.ravel())
        action = np.arange(70) * (action_mode == "assignment")
        action[i] = rng.integers(mask.shape[1])
        granted.append(env.step(action)[4]["rejected"] == 0)
        assert granted[-1] == mask[i, action[i]]
    assert 0 < sum(granted) < 70


def test_a_batch_restarts_by_itself():
    envs, single = gym.make_vec(ID, 2, **SHORT), gym.make(ID, **SHORT)
    envs.reset(seed=0)
    for _ in range(4):
        batch, _, _, _, infos = envs.step(np.tile(np.arange(70) % 2, (2, 1)))
    for key, values in single.reset(seed=int(infos["episode_seed"][1]))[0].items():
        assert_array_equal(batch[key][1], values)


def test_per_user_rewards_add_up_to_the_networks():
    users, env = PerUser(gym.make_vec(ID, 1, **SHORT)), gym.make(ID, **SHORT)
    users.reset(seed=3)
    env.reset(seed=3)
    ours, expected, action = 0, 0, np.arange(70) % 2
    for _ in range(3):
        rows, rewards, *_ = users.step(action)
        ours, expected = ours + rewards.sum(), expected + env.step(action)[1]
        assert rows in users.observation_space
    assert ours == pytest.approx(70 * expected, rel=1e-4) and expected != 0


def test_pettingzoo():
    pytest.importorskip("pettingzoo")
    from pettingzoo.test import parallel_api_test

    from d2d_gym.wrappers.multiagent import D2DParallelEnv

    parallel_api_test(D2DParallelEnv(ID, **SHORT), num_cycles=4)


def test_minari(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from d2d_gym.offline import export_dataset

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    export_dataset("ecore", "d2d/urban-v0", [5], env_id=ID, **SHORT)
    dataset = minari.load_dataset("d2d/urban-v0")
    assert dataset[0].rewards.tolist() == played("ecore", 5)
    env = dataset.recover_environment()
    env.reset(seed=5)
    assert [env.step(action)[1] for action in dataset[0].actions] == played("ecore", 5)


def test_a_scenario_file_with_own_sites_and_a_trace():
    env, rng = (
        gym.make(ID, scenario=EXAMPLES / "station.toml", n_steps=8, step_s=30),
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


def test_compare_scores_it_and_refuses_the_bound():
    options = {"scenario": PRESETS[ID].replace(**SHORT), "workers": 1, "progress": False}
    summary = compare(["none", "ecore"], range(2), **options).summary
    assert summary["none"]["score"].value == 0
    assert summary["ecore"]["score"].value == pytest.approx(
        np.mean([played("ecore", seed) for seed in range(2)])
    )
    with pytest.raises(InputError, match="bound"):
        compare(["none"], range(2), bound=True, **options)


def test_the_commands(tmp_path, capsys):
    path, picture = tmp_path / "my.toml", tmp_path / "urban.png"
    path.write_text("n_steps = 2\nn_users = 50")
    assert main(["scenario", "--env", ID, "--check", str(path)]) == 0
    assert "21" in capsys.readouterr().out
    assert (
        main(["render", "--env", ID, "--scenario", str(path), "--policies", "ecore", "--out", str(picture)])
        == 0
    )
    with Image.open(picture) as image:
        assert image.size == (512, 736)
