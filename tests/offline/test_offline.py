"""Minari datasets, against episodes played without Minari."""

import importlib
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
from integration_cases import CASES, ENV_ID, EXAMPLES, N_STEPS

from d2d_gym import InputError, TraceMobility
from d2d_gym.baselines import make_policy
from d2d_gym.env.observation import column

minari = pytest.importorskip("minari")

from d2d_gym.offline import export_dataset  # noqa: E402

TINY = {"n_users": 12, "n_steps": 3}


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    return tmp_path / "datasets"


def files(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def assert_replays(episode, env):
    """The stored actions give every stored observation, reward, flag and info again."""
    observation, _ = env.reset(seed=int(episode.infos["episode_seed"][0]))
    np.testing.assert_equal({key: rows[0] for key, rows in episode.observations.items()}, observation)
    for t, action in enumerate(episode.actions):
        stored = (
            {key: rows[t + 1] for key, rows in episode.observations.items()},
            episode.rewards[t],
            episode.terminations[t],
            episode.truncations[t],
            {key: rows[t + 1] for key, rows in episode.infos.items()},
        )
        np.testing.assert_equal(stored, env.step(action))
        assert stored[0] in env.observation_space
    assert episode.terminations[-1] and episode.rewards.any()


def first_candidate(observation):
    """Every other user asks its first candidate, if it has one."""
    assert observation["action_mask"].shape[1] == observation["candidates"].shape[1] + 1
    action = observation["action_mask"][:, 1] * (np.arange(len(observation["users"])) % 2)
    observation["users"][:] = 0
    return action


@pytest.mark.filterwarnings("error::UserWarning", "ignore:some users hear a site")
@pytest.mark.parametrize("case", CASES)
def test_minari_loads_it_back_whole(case, tmp_path, monkeypatch):
    export_dataset("ceea", "d2d/ceea-v0", [4, 5], env_id=ENV_ID, **CASES[case])
    env, policy = gym.make(ENV_ID, action_mode="assignment", **CASES[case]), make_policy("ceea")
    monkeypatch.chdir(tmp_path)
    dataset = minari.load_dataset("d2d/ceea-v0")
    assert list(minari.list_local_datasets()) == ["d2d/ceea-v0"]
    assert (dataset.total_episodes, dataset.total_steps) == (2, 2 * N_STEPS)
    assert (dataset.observation_space, dataset.action_space) == (env.observation_space, env.action_space)
    facts = dataset.storage.get_episode_metadata([0, 1])
    for seed, episode, fact in zip([4, 5], dataset, facts, strict=True):
        assert_replays(episode, dataset.recover_environment())
        env.reset(seed=seed)
        policy.reset()
        for action, reward in zip(episode.actions, episode.rewards, strict=True):
            np.testing.assert_array_equal(action, policy.assign(env.unwrapped.snapshot()))
            assert env.step(action)[1] == reward
        assert (fact["seed"], fact["rewards_sum"]) == (seed, episode.rewards.sum())


@pytest.mark.parametrize("policy", ["ecore", first_candidate])
def test_either_action_mode_stores_the_same_clusters(policy):
    heads = []
    for mode, choices in (("candidates", 30), ("assignment", 25)):
        options = {"action_mode": mode, "n_users": 25, "n_candidates": 29, "n_steps": 4}
        dataset = export_dataset(policy, f"{mode}-v0", [1], **options)
        assert dataset.action_space.nvec.tolist() == [choices] * 25
        assert_replays(dataset[0], dataset.recover_environment())
        heads.append(dataset[0].infos["head"])
    np.testing.assert_array_equal(*heads)


class BestGain:
    """Scores that ask for more pairs than can form."""

    action_mode = "scores"

    def __call__(self, observation):
        return observation["candidates"][..., column("candidates", "gain_prbs")].ravel()


@pytest.mark.parametrize(("policy", "own"), [("ecore", "candidates"), (BestGain(), "scores")])
def test_scores_store_the_same_clusters_as_the_other_modes(policy, own):
    options = {"n_users": 25, "n_candidates": 24, "n_steps": 4}
    expected = export_dataset(policy, "own-v0", [1], action_mode=own, **options)[0].infos["head"]
    for mode in ("scores", "assignment"):
        dataset = export_dataset(policy, f"{mode}-v0", [1], action_mode=mode, **options)
        assert_replays(dataset[0], dataset.recover_environment())
        np.testing.assert_array_equal(dataset[0].infos["head"], expected)


def test_a_head_that_is_no_candidate_is_dropped():
    whole = export_dataset("ecore", "whole-v0", [1], n_steps=1)[0]
    cut = export_dataset("ecore", "cut-v0", [1], n_steps=1, n_candidates=1, action_mode="candidates")[0]
    kept = cut.infos["head"][1] == whole.infos["head"][1]
    assert not kept.all() and (cut.infos["head"][1] == np.arange(60))[~kept].all()


def test_a_count_means_training_seeds_and_datasets_combine():
    first = export_dataset("ecore", "a-v0", 2, **TINY)
    assert [episode.infos["episode_seed"][0] for episode in first] == [1_000_000, 1_000_001]
    both = minari.combine_datasets([first, export_dataset("random", "b-v0", 1, **TINY)], "both-v0")
    assert both.total_episodes == 3
    assert_replays(both[2], both.recover_environment())
    env = both.recover_environment(render_mode="rgb_array", n_users=5)
    env.reset(seed=0)
    assert env.render().ndim == 3 and env.action_space.shape == (5,)


def test_own_objects_are_passed_back_in():
    def reward(snapshot, info):
        return 1 + info["members"]

    dataset = export_dataset("ecore", "own-v0", 1, reward=reward, **TINY)
    with pytest.raises(InputError, match=r"recover_environment\(reward=\.\.\.\)"):
        dataset.recover_environment()
    assert_replays(dataset[0], dataset.recover_environment(reward=reward))


def test_a_trace_that_moved_or_changed(tmp_path):
    trace = tmp_path / "walk.csv"
    shutil.copy(EXAMPLES / "station.csv", trace)
    dataset = export_dataset("random", "walk-v0", [4], trace=TraceMobility(trace, start_s=500), n_steps=3)
    trace.write_text(trace.read_text() + "0,stranger,1,1\n")
    with pytest.raises(InputError, match="walk.csv.*changed"):
        dataset.recover_environment()
    trace.unlink()
    with pytest.raises(InputError, match="walk.csv"):
        dataset.recover_environment()
    assert_replays(dataset[0], dataset.recover_environment(trace=EXAMPLES / "station.csv"))
    assert (
        dataset.recover_environment(mobility="random-waypoint").unwrapped.scenario.mobility
        == "random-waypoint"
    )


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_nothing_is_lost_and_nothing_is_half_written(root, error):
    def failing(snapshot):
        if snapshot.episode_seed == 1:
            raise error
        return np.arange(snapshot.n_users)

    export_dataset("ecore", "d2d/kept-v0", 1, **TINY)
    before = files(root)
    with pytest.raises(InputError, match="kept-v0 exists.*overwrite=True"):
        export_dataset("none", "d2d/kept-v0", 1, **TINY)
    for name in ("d2d/kept-v0", "other/new-v0"):
        with pytest.raises(error):
            export_dataset(failing, name, [0, 1], overwrite=True, **TINY)
    assert files(root) == before
    assert export_dataset("none", "d2d/kept-v0", 2, overwrite=True, **TINY).total_episodes == 2
    assert files(root).keys() == before.keys()


def test_a_folder_that_is_no_dataset_is_never_replaced(root):
    export_dataset("none", "group-v0/inner-v0", 1, **TINY)
    with pytest.raises(InputError, match="is no dataset"):
        export_dataset("none", "group-v0", 1, overwrite=True, **TINY)
    assert list(minari.list_local_datasets()) == ["group-v0/inner-v0"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dataset_id": "ceea"}, "must be like 'ceea-v0'"),
        ({"dataset_id": "../ceea-v0"}, "must be like 'ceea-v0'"),
        ({"policy": "cea"}, "did you mean 'ceea'"),
        ({"seeds": 0}, "number of seeds must be at least 1"),
        ({"seeds": [2, 2]}, "listed twice"),
        ({"action_mode": "heads"}, "unknown action_mode"),
        ({"n_user": 3}, "did you mean 'n_users'"),
        ({"policy": lambda snapshot: [-1] * 12, "action_mode": "candidates"}, "from 0 to 11"),
    ],
)
def test_bad_input(root, changes, message):
    with pytest.raises(InputError, match=message):
        export_dataset(**{"policy": "ceea", "dataset_id": "ceea-v0", "seeds": 1, **TINY, **changes})
    assert not files(root)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "minari", None)
    monkeypatch.delitem(sys.modules, "d2d_gym.offline")
    with pytest.raises(InputError, match="'offline' extra"):
        importlib.import_module("d2d_gym.offline")
