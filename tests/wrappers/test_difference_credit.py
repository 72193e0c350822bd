"""`credit="difference"` against `what_if`, and rows of scores against the bare batch."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from d2d_gym import InputError, SB3VecEnv, what_if
from d2d_gym.wrappers import PerUser

TASKS = {"D2DCluster-v0": {"n_steps": 3}, "D2DUrban-v1": {"n_steps": 3}}


def differences(snapshot, action, value):
    """What each member's link adds to `value`, by two calls of `what_if`."""
    whole, everyone = what_if(snapshot, action, "candidates"), np.arange(len(action))
    without = [what_if(snapshot, np.where(everyone == i, i, whole["head"]), "assignment") for i in everyone]
    return np.array([value(whole) - value(info) for info in without])


@pytest.mark.parametrize("env_id", TASKS)
@pytest.mark.parametrize("defer", [False, True])
def test_a_member_gets_the_outcome_less_that_without_its_link(env_id, defer):
    users = PerUser(gym.make_vec(env_id, 2, **TASKS[env_id]), credit="difference", defer_charges=defer)
    users.reset(seed=2)
    rng, n = np.random.default_rng(0), users.n_users
    for t in (1, 2, 3):

        def value(info, t=t):
            charge = 5 * np.maximum(t * info["overconsumption"] - 3 * 0.2, 0).mean()
            return info["reward"] - info["reward_energy"] - charge if defer else info["reward"]

        actions = rng.integers(2, size=(2, n))
        expected = [differences(users.envs.snapshot(b), actions[b], value) for b in range(2)]
        assert np.count_nonzero(expected) > 4
        assert_allclose(users.step(actions.ravel())[1], n * np.ravel(expected), atol=1e-6)
    assert not users.step(np.ones(2 * n, int))[1].any()  # this step only begins the next episodes


def test_pettingzoo_and_sb3_pay_the_same_differences():
    parallel_env = pytest.importorskip("d2d_gym.wrappers.multiagent").parallel_env
    agents = parallel_env("D2DUrban-v1", credit="difference", n_steps=3)
    rows = SB3VecEnv(
        PerUser(gym.make_vec("D2DUrban-v1", 1, n_steps=3), credit="difference", defer_charges=False)
    )
    agents.reset(seed=4), rows.seed(4), rows.reset()
    action = np.arange(210) % 2
    expected = differences(agents.snapshot(), action, lambda info: info["reward"])
    assert_allclose(
        list(agents.step(dict(zip(agents.agents, action, strict=True)))[1].values()), expected, atol=1e-8
    )
    assert_allclose(rows.step(action)[1], 210 * expected, atol=1e-4)


def test_an_own_reward_is_refused():
    with pytest.raises(InputError, match="built-in reward"):
        PerUser(gym.make_vec("D2DCluster-v0", reward=lambda snapshot, info: 0.0), credit="difference")


def test_rows_of_scores_form_the_clusters_of_the_whole_networks_scores():
    users = PerUser(
        gym.make_vec("D2DCluster-v0", 2, action_mode="scores"),
        n_candidates=3,
        credit="own",
        defer_charges=False,
    )
    bare = gym.make_vec("D2DCluster-v0", 2, action_mode="scores")
    users.reset(seed=1), bare.reset(seed=1)
    assert users.single_action_space == gym.spaces.Box(-1, 1, (3,))
    scores = np.random.default_rng(0).uniform(-1, 1, (120, 3))
    infos = bare.step(np.hstack([scores, -np.ones((120, 5))]).reshape(2, -1))[4]
    assert infos["members"].min() > 10
    assert_array_equal(users.step(scores)[1], 60 * infos["reward_share"].ravel())
    for wrong, message in ((scores[:, :2], "a score for each row"), (scores * np.nan, "finite")):
        with pytest.raises(InputError, match=message):
            users.step(wrong)
