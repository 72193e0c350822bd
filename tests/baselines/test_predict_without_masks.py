"""With `masks=False`, `predict` of every baseline and shipped agent forms the clusters that it forms with masks."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from d2d_gym import InputError
from d2d_gym.agents import load_agent
from d2d_gym.baselines import POLICIES, make_policy

PAPER, URBAN, CAPACITY, STEPS = "D2DCluster-v0", "D2DUrban-v0", "D2DCapacity-v0", 3
LIMITED = "D2DUrban-v1"
SIZES = {PAPER: {"n_users": 24}, URBAN: {"n_users": 100}, LIMITED: {"n_users": 100}, CAPACITY: {}}
OPTIONS = {
    "margin": {"conflict": 0},
    "search": {"effort": 0.05},
    "rsrp": {"relay_dbm": -100, "sidelink_dbm": -150, "remote_sinr_db": 99, "relay_sinr_db": -9},
}
# These refuse the urban observation, even with a mask.
NEED_GAINS = ("cs", "planned", "rsrp", "search", "backlog", "rollout")
CASES = [(PAPER, name) for name in (*POLICIES, "pretrained")]
CASES += [(env_id, name) for env_id in (URBAN, LIMITED) for _, name in CASES if name not in NEED_GAINS]
CASES += [(CAPACITY, "pretrained")]


def clusters(env_id, name, mode, masks, batched=False, bound=True):
    """Each user's head in the first steps of an episode."""
    settings = {"action_mode": mode, "masks": masks, **SIZES[env_id]}
    env = gym.make_vec(env_id, 2, "sync", **settings) if batched else gym.make(env_id, **settings)
    if name == "pretrained":
        policy = load_agent(name, (env.envs[0] if batched else env).unwrapped.scenario)
    else:
        policy = make_policy(name, **OPTIONS.get(name, {}))
    if bound:
        policy.bind(env)
    observation, heads = env.reset(seed=1)[0], []
    assert ("action_mask" in observation) == masks
    for _ in range(STEPS):
        observation, *_, info = env.step(policy.predict(observation)[0])
        heads.append(info["head"])
    return np.array(heads)


@pytest.mark.parametrize(("env_id", "name"), CASES)
@pytest.mark.parametrize("mode", ["candidates", "assignment", "scores"])
def test_a_bound_policy_needs_no_mask(env_id, name, mode):
    expected = clusters(env_id, name, mode, True, batched=True)
    assert (expected != np.arange(expected.shape[-1])).any() == (name != "none")
    assert_array_equal(clusters(env_id, name, mode, False, batched=True), expected)
    assert_array_equal(clusters(env_id, name, mode, False), expected[:, 0])


@pytest.mark.parametrize("env_id", [PAPER, URBAN])
@pytest.mark.parametrize("mode", ["assignment", "scores"])
def test_a_bound_agent_forms_the_same_clusters_in_every_mode(env_id, mode):
    expected = clusters(env_id, "pretrained", "candidates", True, bound=False)
    assert_array_equal(clusters(env_id, "pretrained", mode, False), expected)


@pytest.mark.parametrize(("env_id", "name"), [(PAPER, "ceea"), (PAPER, "pretrained"), (URBAN, "pretrained")])
def test_an_unbound_policy_says_that_it_assumes_candidates(env_id, name):
    with pytest.warns(UserWarning, match=r'assumes "candidates": call bind\(env\)'):
        found = clusters(env_id, name, "candidates", False, bound=False)
    assert_array_equal(found, clusters(env_id, name, "candidates", True, bound=False))


def test_a_bound_policy_refuses_the_observation_of_another_environment():
    with pytest.raises(InputError, match="bound to action_mode='assignment'"):
        load_agent().bind(gym.make(PAPER, action_mode="assignment")).predict(gym.make(PAPER).reset()[0])
    for changes in ({"n_users": 5}, {"n_candidates": 3}, {"n_steps": 7}):
        with pytest.raises(InputError, match="another environment"):
            make_policy("ecore", env=gym.make(PAPER)).predict(
                gym.make(PAPER, masks=False, **changes).reset()[0]
            )
