"""A Minari dataset that release 0.1.0 wrote opens whole and goes on.

That release wrote `stored/minari-v1` with `export_dataset("ceea", "d2d/ceea-v0", [4, 5], **TASK)`.
"""

import shutil

import numpy as np
import pytest
from places import STORED

minari = pytest.importorskip("minari")

from d2d_gym.offline import export_dataset  # noqa: E402

TASK = {
    "n_users": 12,
    "n_steps": 4,
    "n_candidates": 3,
    "area": (100, -60, 250, 60),
    "action_mode": "candidates",
}


@pytest.fixture
def dataset(tmp_path, monkeypatch):
    root = shutil.copytree(STORED / "minari-v1", tmp_path / "datasets")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(root))
    return minari.load_dataset("d2d/ceea-v0")


def assert_holds(stored, t, values):
    for key, rows in stored.items():
        np.testing.assert_allclose(values[key], rows[t], rtol=1e-6, atol=1e-7, err_msg=key)


def test_it_opens_whole_and_replays_in_its_own_environment(dataset):
    assert dataset.storage.metadata["d2d_gym"] == {"version": "0.1.0", "format": 1}
    assert dataset.spec.env_spec.entry_point == "d2d_gym.offline:stored_env"
    assert (dataset.total_episodes, dataset.total_steps) == (2, 8)
    env = dataset.recover_environment()
    assert (env.observation_space, env.action_space) == (dataset.observation_space, dataset.action_space)
    for seed, episode in zip([4, 5], dataset, strict=True):
        assert_holds(episode.observations, 0, env.reset(seed=seed)[0])
        for t, action in enumerate(episode.actions):
            observation, reward, terminated, _, info = env.step(action)
            assert_holds(episode.observations, t + 1, observation)
            assert_holds(episode.infos, t + 1, info)
            assert (reward, terminated) == (pytest.approx(episode.rewards[t]), episode.terminations[t])
        assert episode.rewards.any()


def test_it_combines_with_a_new_export(dataset):
    new = export_dataset("ceea", "d2d/more-v0", [5, 6], **TASK)
    np.testing.assert_array_equal(new[0].actions, dataset[1].actions)
    both = minari.combine_datasets([dataset, new], "d2d/both-v0")
    assert [episode.infos["episode_seed"][0] for episode in both] == [4, 5, 5, 6]
    assert both.recover_environment().unwrapped.scenario.n_users == 12
