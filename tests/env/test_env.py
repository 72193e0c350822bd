"""The single environment's contract: Gymnasium's API, seeds, copies and wrong input."""

import copy
import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from oracle_cases import ENV, OPTIONS, hand_built, make, outputs

from d2d_gym import InputError, Scenario, limits
from d2d_gym.env.observation import candidate_index, feature, to_assignment, to_candidate_action
from d2d_gym.scenario import PRESETS

MODES = ["candidates", "assignment"]


class Counter:
    """A reward that keeps state: the number of its calls."""

    calls = 0

    def __call__(self, snapshot, info):
        self.calls += 1
        return self.calls


@pytest.mark.filterwarnings("error", "ignore:.*D2DUrban-v0 is out of date")
@pytest.mark.parametrize("action_mode", MODES)
@pytest.mark.parametrize("env_id", PRESETS)
def test_gymnasium_accepts_each_environment(env_id, action_mode):
    env = gym.make(env_id, action_mode=action_mode).unwrapped
    check_env(env, skip_render_check=True)
    n = {
        "D2DCluster-v0": 60,
        "D2DCluster-Small-v0": 30,
        "D2DCluster-Dense-v0": 140,
        "D2DCapacity-v0": 140,
    }.get(env_id, 210)
    assert env.action_space == gym.spaces.MultiDiscrete([n if action_mode == "assignment" else 9] * n)


def test_the_world_does_not_depend_on_the_actions():
    idle, busy = (make(4, "candidates", n_steps=10, shadowing_db=5) for _ in range(2))
    for t in range(10):
        idle.step(np.zeros(60, int))
        outputs(busy, 1, seed=t)
        for name in (
            "position_m",
            "rate_dl_bps",
            "serving_bs",
            "phi_dl",
            "phi_ul",
            "phi_d2d",
            "direct_energy_j",
        ):
            assert_array_equal(getattr(idle.snapshot(), name), getattr(busy.snapshot(), name))
    assert not np.array_equal(idle.snapshot().energy_j, busy.snapshot().energy_j)


def test_a_reset_leaves_nothing_of_the_last_episode():
    used, fresh = make(1, "candidates"), make(0, "candidates")
    outputs(used, 7)
    assert_equal(used.reset(seed=2), fresh.reset(seed=2))
    assert_equal(outputs(used, 5), outputs(fresh, 5))


def test_unseeded_resets_follow_the_last_seed_and_avoid_evaluation_seeds():
    first, second = ([env.reset()[1]["episode_seed"] for _ in range(200)] for env in (make(3), make(3)))
    assert first == second and len(set(first)) == 200 and min(first) >= 1_000_000
    never_seeded = {gym.make(ENV).reset()[1]["episode_seed"] for _ in range(3)}
    assert len(never_seeded) == 3 and min(never_seeded) >= 1_000_000


def test_both_action_modes_give_the_same_step():
    by_slot, by_head = make(5, "candidates"), make(5, "assignment")
    observation, _ = by_slot.reset(seed=5)
    index = candidate_index(observation)
    action = np.random.default_rng(0).integers(9, size=60) * (np.arange(60) % 2) * (index[:, -1] >= 0)
    head = to_assignment(action, index)
    assert_array_equal(to_candidate_action(head, index), action)
    assert_equal(by_slot.step(action)[1:], by_head.step(head)[1:])


def test_a_request_holds_only_if_its_target_is_in_range_and_direct():
    env = hand_built([(100, 0), (110, 0), (120, 0), (130, 0), (140, 0), (-5000, 0)])
    info = env.step([0, 0, 1, 4, 3, 0])[-1]  # granted; through a member; to each other; out of range
    assert info["head"].tolist() == [0, 0, 2, 3, 4, 5]
    assert (info["rejected"], info["clusters"], info["members"]) == (4, 1, 1)


def test_role_changes_are_counted_and_charged():
    weights = {"saving_weight": 0, "energy_weight": 0, "role_change_weight": 2}
    env = hand_built([(100, 0), (110, 0), (120, 0), (130, 0)], **weights)
    heads = [[0, 0, 2, 3], [0, 0, 2, 3], [0, 0, 2, 2], [0, 2, 2, 0], [1, 1, 2, 3]]
    steps = [env.step(head) for head in heads]
    assert [step[-1]["role_changes"] for step in steps] == [2, 0, 2, 0, 4]
    assert [step[1] for step in steps] == [-1, 0, -1, 0, -2]


@pytest.mark.parametrize("action_mode", MODES)
def test_the_mask_allows_exactly_the_requests_that_can_hold(action_mode):
    env = make(0, action_mode, n_users=12, n_steps=1)
    mask = env.reset(seed=0)[0]["action_mask"]
    assert env.action_masks().dtype == bool and 0 < mask.mean() < 1
    assert_array_equal(env.action_masks(), mask.ravel())
    for (i, choice), allowed in np.ndenumerate(mask):
        env.reset(seed=0)
        action = np.arange(12) * (action_mode == "assignment")
        action[i] = choice
        assert env.step(action)[-1]["rejected"] == 1 - allowed


def test_features_read_back_in_their_own_units():
    env = make()
    observation, snapshot = env.reset(seed=0)[0], env.snapshot()
    for name in ("phi_dl", "rate_dl_bps", "direct_power_w", "covered_dl"):
        assert_allclose(feature(observation, "users", name), getattr(snapshot, name), rtol=1e-5)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    "changes", [{}, {**OPTIONS["own path loss"], **OPTIONS["absent users"], "reward": Counter()}]
)
def test_a_copy_made_mid_episode_goes_on_alike_and_apart(clone, changes):
    env = gym.make(ENV, n_steps=8, **changes)
    env.reset(seed=1)
    outputs(env, 3)
    twin = clone(env)
    assert_equal((outputs(twin, 5), twin.reset()), (outputs(env, 5), env.reset()))


def test_what_a_step_returns_belongs_to_the_caller():
    env, untouched = make(0, "candidates"), make(0, "candidates")
    (kept,), snapshot = outputs(env, 1), env.snapshot()
    positions, expected = snapshot.position_m.copy(), outputs(untouched, 1)[0]
    for value in (*kept[0].values(), *kept[-1].values()):
        if isinstance(value, np.ndarray):
            value[...] = 0
    assert_array_equal(env.action_masks(), untouched.action_masks())
    assert_equal(outputs(env, 2), outputs(untouched, 2))
    assert_equal(expected, outputs(make(0, "candidates"), 1)[0])
    assert_array_equal(snapshot.position_m, positions)
    for name in ("position_m", "phi_dl", "phi_d2d", "energy_j"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(snapshot, name)[0] = 0


def test_an_own_reward_sees_the_state_acted_on():
    env = make(0, "candidates", reward=lambda snapshot, info: snapshot.direct_power_w - info["power_w"])
    before = env.snapshot()
    ((_, reward, _, _, info),) = outputs(env, 1)
    assert_array_equal(info["reward_share"], before.direct_power_w - info["power_w"])
    assert reward == pytest.approx(info["reward_share"].sum()) and reward != 0


def test_an_own_reward_starts_each_episode_afresh_and_is_shared_equally():
    env = make(reward=Counter())
    assert [step[1] for step in outputs(env, 3)] == [1, 2, 3]
    env.reset()
    assert_allclose(outputs(env, 1)[0][-1]["reward_share"], 1 / 60)


@pytest.mark.parametrize("value", [np.nan, None, "1", [1.0, 2.0]])
def test_a_wrong_own_reward_is_named(value):
    with pytest.raises(InputError, match="the reward must return a finite number"):
        outputs(make(reward=lambda snapshot, info: value), 1)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ([0, 0, 9], "user 2 is 9.*from 0 to 8"),
        ([0, -1, 0], "user 1 is -1"),
        (np.array([0, 2**64 - 1, 0], np.uint64), "user 1 is 18446744073709551615"),
        ([0, 0], r"shape \(3,\).*got \(2,\)"),
        (np.zeros((1, 3), int), r"shape \(3,\).*got \(1, 3\)"),
        (0, r"shape \(3,\)"),
        (None, r"shape \(3,\)"),
        ([0, 0.5, 0], "integers"),
        ([0, np.nan, 0], "integers"),
        (["0", "0", "0"], "integers"),
        ([0, [0, 1], 0], "integers"),
    ],
)
def test_a_wrong_action_is_named_and_changes_nothing(action, cause):
    env, untouched = (make(0, "candidates", n_users=3, area=(0, 0, 50, 50)) for _ in range(2))
    with pytest.raises(ValueError, match=cause):
        env.step(action)
    assert_equal(outputs(env, 3), outputs(untouched, 3))


@pytest.mark.parametrize("seed", [-1, 1.5, "3", 2**63])
def test_a_wrong_seed_is_named(seed):
    with pytest.raises(InputError, match="seed must be"):
        make(seed)


def test_stepping_outside_an_episode_asks_for_a_reset():
    env = gym.make(ENV, n_steps=2).unwrapped
    for call in (env.snapshot, env.action_masks, lambda: outputs(env, 1)):
        with pytest.raises(ResetNeeded):
            call()
    env.reset()
    with pytest.raises(ResetNeeded, match="has ended"):
        outputs(env, 3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"n_user": 5}, "did you mean 'n_users'"),
        ({"n_users": 0}, "n_users must be at least 1"),
        ({"n_users": 2.5}, "n_users must be a whole number"),
        ({"n_users": True}, "n_users must be a whole number"),
        ({"step_s": np.nan}, "step_s must be finite"),
        ({"speed_kmh": "3"}, "speed_kmh must be a number"),
        ({"duplex": "halv"}, "did you mean 'half'"),
        ({"action_mode": "assign"}, "did you mean 'assignment'"),
        ({"mobility": 3}, "mobility must be"),
        ({"area": (0, 0, -1, 1)}, "area must be ordered"),
        ({"traffic": [(0.5, 1e3)]}, "shares must add up to 1"),
        ({"sites": [(0,)]}, "sites must be a list of Site"),
        ({"sites": [(0, 0, "macro", False)]}, "must serve"),
        ({"hotspots": [(0, 0, 9, 0.6)] * 2}, "at most 1"),
        ({"outage_db": 40, "sinr_cap_db": 20}, "must not exceed sinr_cap_db"),
        ({"reward": 1}, "reward must be a function"),
        ({"scenario": {"n_users": 3}}, "scenario must be a Scenario"),
    ],
)
def test_a_wrong_argument_is_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        gym.make(ENV, **changes)


def test_keywords_change_a_given_scenario():
    assert make(scenario=Scenario(n_users=7, duplex="half"), n_users=9).scenario == Scenario(
        n_users=9, duplex="half"
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"n_users": 10**9}, "n_users must be at most"),
        ({"n_steps": 10**9}, "n_steps must be at most"),
        ({"n_candidates": 10**6}, "n_candidates must be at most"),
        ({"num_envs": 10**7}, "num_envs must be at most"),
        ({"n_users": limits.MAX_USERS, "n_steps": limits.MAX_STEPS}, "GiB"),
        ({"num_envs": limits.MAX_ENVS, "n_users": 1000}, "GiB"),
        ({"num_envs": 4, "n_users": limits.MAX_USERS, "action_mode": "assignment"}, "masks"),
    ],
)
def test_limits_refuse_before_anything_is_allocated(arguments, cause):
    make()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            gym.make_vec(ENV, **arguments)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
