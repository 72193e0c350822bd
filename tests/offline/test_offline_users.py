"""Per-user datasets, against `PerUser` itself and through d3rlpy."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from integration_cases import CASES, ENV_ID, N_STEPS
from numpy.testing import assert_array_equal

from d2d_gym import InputError
from d2d_gym.baselines import make_policy
from d2d_gym.env.observation import candidate_index
from d2d_gym.wrappers import PerUser

minari = pytest.importorskip("minari")

from d2d_gym.offline import export_per_user  # noqa: E402

TINY = {"n_users": 12, "n_steps": 3, "area": (100, -60, 250, 60)}


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("case", CASES)
def test_the_trajectories_are_the_rows_of_per_user_under_the_policy(case):
    options = {"n_candidates": 2, "credit": "own", "defer_charges": False}
    dataset = export_per_user("ecore", "users-v0", [4], env_id=ENV_ID, joined=False, **options, **CASES[case])
    envs = gym.make_vec(ENV_ID, 1, **CASES[case])
    users, episodes, policy = PerUser(envs, **options), list(dataset), make_policy("ecore")
    network = gym.make(ENV_ID, **CASES[case]).unwrapped
    rows, observation = users.reset(seed=4)[0], network.reset(seed=4)[0]
    assert dataset.observation_space == users.single_observation_space
    assert (dataset.action_space, len(episodes)) == (users.single_action_space, users.num_envs)
    for t in range(N_STEPS):
        assert_array_equal([episode.observations[t] for episode in episodes], rows)
        assert_array_equal([episode.infos["action_mask"][t] for episode in episodes], users.action_masks())
        heads, offered = policy.assign(network.snapshot()), candidate_index(observation)[:, :2].tolist()
        actions = np.array(
            [row.index(j) + 1 if j in row else 0 for row, j in zip(offered, heads, strict=True)]
        )
        assert_array_equal([episode.actions[t] for episode in episodes], actions)
        (rows, rewards, ended, _, infos), observation = users.step(actions), network.step(actions)[0]
        assert_array_equal([episode.rewards[t] for episode in episodes], rewards)
        assert_array_equal([episode.terminations[t] for episode in episodes], ended)
        assert_array_equal([episode.infos["cost"][t + 1] for episode in episodes], infos["cost"])
    assert any(episode.actions.any() for episode in episodes)


def test_a_joined_dataset_holds_the_same_transitions():
    (whole,) = export_per_user("ecore", "joined-v0", 2, **TINY)
    apart = list(export_per_user("ecore", "apart-v0", 2, joined=False, **TINY))
    assert len(whole.observations) == len(whole.actions) + 1 == 2 * 12 * 3 + 1
    assert_array_equal(whole.observations[:-1], np.concatenate([one.observations[:-1] for one in apart]))
    for name in ("actions", "rewards", "terminations", "truncations"):
        assert_array_equal(getattr(whole, name), np.concatenate([getattr(one, name) for one in apart]))
    assert_array_equal(whole.infos["cost"][1:], np.concatenate([one.infos["cost"][1:] for one in apart]))
    assert_array_equal(whole.infos["user"][:-1], np.tile(np.arange(12).repeat(3), 2))
    assert_array_equal(whole.infos["episode_seed"][:-1], np.repeat([1_000_000, 1_000_001], 36))


def test_the_recovered_environment_replays_each_user():
    dataset = export_per_user("ceea", "users-v0", [4], joined=False, **TINY)
    env = dataset.recover_environment()
    for user, episode in enumerate(dataset):
        assert_array_equal(env.reset(seed=4, options={"user": user})[0], episode.observations[0])
        for t, action in enumerate(episode.actions):
            np.testing.assert_equal(
                env.step(action)[:4], (episode.observations[t + 1], episode.rewards[t], t == 2, False)
            )
    check_env(env.unwrapped, skip_render_check=True)
    with pytest.raises(InputError, match="user must be at most 11"):
        env.reset(options={"user": 12})
    env.reset()
    with pytest.raises(InputError, match="must be an integer"):
        env.step(99)


def test_a_policy_that_is_an_object_is_passed_back_in():
    dataset = export_per_user(lambda snapshot: {}, "own-v0", 1, **TINY)
    with pytest.raises(InputError, match=r"recover_environment\(others=\.\.\.\)"):
        dataset.recover_environment().reset()
    env = dataset.recover_environment(others="none")
    env.reset(seed=0)
    assert env.step(0)[1] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"credit": "mine"}, "unknown credit"),
        ({"n_candidates": 0}, "n_candidates must be at least 1"),
        ({"policy": lambda observation: [99] * 12}, "from 0 to 8"),
    ],
)
def test_bad_input(root, changes, message):
    with pytest.raises(InputError, match=message):
        export_per_user(**{"policy": "ceea", "dataset_id": "ceea-v0", "seeds": 1, **TINY, **changes})
    assert not list(root.iterdir())


def test_d3rlpy_reads_each_users_trajectory_with_its_own_actions():
    d3rlpy = pytest.importorskip("d3rlpy")
    export_per_user("ecore", "joined-v0", 2, **TINY)
    buffer, env = d3rlpy.datasets.get_minari("joined-v0")
    apart = export_per_user("ecore", "apart-v0", 2, joined=False, **TINY)
    for read, stored in zip(buffer.episodes, apart, strict=True):
        assert_array_equal(read.observations, stored.observations[:-1])
        assert_array_equal(read.actions[:, 0], stored.actions)
        assert_array_equal(read.rewards[:, 0], stored.rewards)
        assert read.terminated
    assert env.reset(seed=0)[0] in apart.observation_space
