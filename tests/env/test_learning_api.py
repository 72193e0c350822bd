"""What learning algorithms ask of an environment: scores, a cost, curricula, time limits and `what_if`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from d2d_gym import InputError, InputWarning, Scenario, what_if
from d2d_gym.env.observation import candidate_index, feature, to_assignment

ENV = "D2DCluster-v0"


def greedy(observation):
    return (feature(observation, "candidates", "gain_prbs")[:, 0] > 0).astype(int)


@pytest.mark.parametrize("seed", range(4))
def test_scores_are_granted_from_the_top(seed):
    env = gym.make(ENV, action_mode="scores", d2d_range_m=60)
    index = candidate_index(env.reset(seed=seed)[0])
    scores = np.random.default_rng(seed).uniform(-1, 1, 480).round(1).astype(np.float32)
    head, taken = np.arange(60), set()
    for pair in sorted(np.flatnonzero(scores > 0), key=lambda pair: -scores[pair]):
        i, j = pair // 8, index.flat[pair]
        if j >= 0 and i not in taken and head[j] == j:
            head[i], taken = j, taken | {i, j}
    info = env.step(scores)[4]
    assert_array_equal(info["head"], head)
    assert info["rejected"] == 0 and info["members"] > 10


def test_the_scores_mode_is_a_box_and_refuses_nan():
    env = gym.make(ENV, action_mode="scores", n_steps=5).unwrapped
    check_env(env, skip_render_check=True)
    assert env.action_space == gym.spaces.Box(-1, 1, (480,))
    assert env.step(np.zeros(480))[1] == 0
    for action, words in ((np.full(480, np.nan), "finite"), (np.zeros(60), r"shape \(480,\)")):
        with pytest.raises(InputError, match=words):
            env.step(action)


def test_the_cost_is_the_excess_overconsumption_whatever_the_weights():
    plain, other = gym.make(ENV, n_steps=20), gym.make(ENV, n_steps=20, energy_weight=0, saving_weight=3)
    observation, _ = plain.reset(seed=1)
    other.reset(seed=1)
    penalty = 0
    for _ in range(20):
        action = greedy(observation)
        observation, *_, info = plain.step(action)
        assert info["cost"] == other.step(action)[4]["cost"] > 0
        assert info["cost"] == pytest.approx(np.maximum(info["overconsumption"] - 0.2, 0).mean())
        penalty -= info["reward_energy"] / 20
    assert penalty == pytest.approx(5 * info["cost"])


@pytest.mark.parametrize("make", [gym.make, lambda *args, **changes: gym.make_vec(*args, 2, **changes)])
def test_a_scenario_given_to_reset_holds_from_then_on(make, tmp_path):
    env, fast = make(ENV, n_steps=7), make(ENV, n_steps=7, speed_kmh=30)
    env.reset(seed=0)
    assert_equal(env.reset(seed=1, options={"scenario": {"speed_kmh": 30}}), fast.reset(seed=1))
    assert_equal(env.reset(), fast.reset())
    (tmp_path / "half.toml").write_text('duplex = "half"')
    env.reset(options={"scenario": tmp_path / "half.toml"})
    assert env.unwrapped.scenario == Scenario(n_steps=7, speed_kmh=30, duplex="half")
    env.reset(options={"scenario": Scenario()})
    assert env.unwrapped.scenario == Scenario()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"n_users": 30}, "may not change the spaces"),
        ({"area": "all"}, "'cells' would go from"),
        ({"sped_kmh": 3}, "speed_kmh"),
        ({"small_cell_gap_m": 1e4}, "do not fit"),
        (7, "must be a dict of fields"),
    ],
)
def test_a_refused_scenario_changes_nothing(changes, words):
    env, twin = gym.make(ENV), gym.make(ENV)
    action = greedy(env.reset(seed=0)[0])
    twin.reset(seed=0)
    with pytest.raises(InputError, match=words):
        env.reset(seed=1, options={"scenario": changes})
    assert_equal(env.step(action), twin.step(action))


def test_other_options_get_a_warning():
    with pytest.warns(InputWarning, match="ignores the option 'speed_kmh': write options={'scenario'"):
        gym.make(ENV).reset(options={"speed_kmh": 30})
    envs = gym.make_vec(ENV, 2)
    envs.reset()
    with pytest.raises(InputError, match="reset all of them"):
        envs.reset(options={"scenario": {"speed_kmh": 30}, "reset_mask": np.array([True, False])})


def test_an_unknown_keyword_is_also_pythons_type_error():
    with pytest.raises(
        TypeError, match=r"__init__\(\) got an unexpected keyword argument 'frameskip'"
    ) as caught:
        gym.make(ENV, frameskip=1)
    assert isinstance(caught.value, InputError)


@pytest.mark.parametrize("limit", [3, 5, 9])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_truncates_as_time_limit_does(limit, mode):
    options = {"n_steps": 5, "n_users": 9, "max_episode_steps": limit}
    ours = gym.make_vec(ENV, 2, autoreset_mode=mode, **options)
    theirs = gym.vector.SyncVectorEnv([lambda: gym.make(ENV, **options)] * 2, autoreset_mode=mode)
    assert_equal(ours.reset(seed=0)[0], theirs.reset(seed=0)[0])
    for _ in range(13):
        assert_equal(ours.step(np.zeros((2, 9), int))[:4], theirs.step(np.zeros((2, 9), int))[:4])


@pytest.mark.parametrize(
    ("env_id", "changes"),
    [
        ("D2DCapacity-v0", {}),
        ("D2DUrban-v0", {}),
        ("D2DUrban-v1", {}),
        (ENV, {"reward": lambda snapshot, info: -info["power_w"]}),
    ],
)
def test_what_if_foretells_the_step_and_changes_nothing(env_id, changes):
    env, twin = (gym.make(env_id, **changes).unwrapped for _ in range(2))
    observation, _ = env.reset(seed=4)
    twin.reset(seed=4)
    for _ in range(3):
        action, snapshot = greedy(observation), env.snapshot()
        assert what_if(snapshot, np.arange(snapshot.n_users))["prb_saving"] == 0
        foretold = what_if(snapshot, to_assignment(action, candidate_index(observation)))
        observation, reward, _, _, info = result = env.step(action)
        assert_equal(result, twin.step(action))
        assert foretold.keys() == {*info, "reward"} and info["members"]
        for key, value in (info | {"reward": reward}).items():
            assert_allclose(foretold[key], value, rtol=1e-9, atol=1e-12, err_msg=key)


def test_an_environment_without_masks_plays_the_same():
    full, lean = (gym.make(ENV, action_mode="assignment", masks=masks) for masks in (True, False))
    observation, _ = full.reset(seed=0)
    head = to_assignment(greedy(observation), candidate_index(observation))
    del observation["action_mask"]
    assert_equal(lean.reset(seed=0)[0], observation)
    assert_equal(lean.step(head)[1:], full.step(head)[1:])


def test_a_column_that_is_not_there_is_named():
    observation, _ = gym.make(ENV).reset(seed=0)
    for name, words in (("gain_prb", "did you mean 'gain_prbs'"), ("harm_prbs", 'observation="extended"')):
        with pytest.raises(InputError, match=words):
            feature(observation, "candidates", name)
