"""`PerUser`, its rows and its credit, against hand arithmetic and the bare batch."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from integration_cases import CASES, ENV_ID, N_STEPS
from numpy.testing import assert_allclose, assert_array_equal

from d2d_gym import InputError, Scenario
from d2d_gym.env.observation import columns
from d2d_gym.wrappers import PerUser, per_user_options, to_graph, user_rows
from d2d_gym.wrappers.credit import CREDITS, split

SMALL = {"n_users": 20, "n_steps": 3}


def random_actions(users, rng):
    """Half stay direct, so that clusters form."""
    return rng.integers(users.n_candidates + 1, size=users.num_envs) * rng.integers(2, size=users.num_envs)


def played(keywords, **options):
    """Rewards and costs as (T, B, N), and the bare batch's rewards and infos, over an episode of two networks."""
    users, bare = PerUser(gym.make_vec(ENV_ID, 2, **keywords), **options), gym.make_vec(ENV_ID, 2, **keywords)
    users.reset(seed=4), bare.reset(seed=4)
    rng, steps = np.random.default_rng(0), []
    for _ in range(users.scenario.n_steps):
        actions = random_actions(users, rng)
        _, rewards, _, _, infos = users.step(actions)
        _, team, _, _, bare_infos = bare.step(actions.reshape(2, -1))
        assert_array_equal(infos["team_reward"].reshape(2, -1)[:, -1], team)
        steps.append((rewards.reshape(2, -1), infos["cost"].reshape(2, -1), team, bare_infos))
    rewards, costs, team, infos = zip(*steps, strict=True)
    return (
        np.array(rewards),
        np.array(costs),
        np.array(team),
        {k: np.array([i[k] for i in infos]) for k in infos[0]},
    )


@pytest.mark.parametrize(
    ("credit", "expected"),
    [
        ("own", [[5, -4, 3, 1], [-2, 0, 0, 6]]),
        ("members", [[3, 0, 1, 1], [0, 0, 0, 4]]),
        ("cluster", [[1.5, 2, 0.5, 1], [2, 0, 0, 2]]),
        ("team", [[1.25] * 4, [1] * 4]),
    ],
)
def test_each_credit_by_hand(credit, expected):
    share, head = np.array([[5.0, -4, 3, 1], [-2, 0, 0, 6]]), np.array([[1, 1, 1, 3], [0, 1, 2, 0]])
    assert split(share, head, credit).tolist() == expected


@pytest.mark.parametrize("credit", [credit for credit in CREDITS if credit != "difference"])
@pytest.mark.parametrize("case", CASES)
def test_the_mean_over_rows_is_the_networks(case, credit):
    rewards, costs, team, infos = played(CASES[case], credit=credit, defer_charges=False)
    assert_allclose(rewards.mean(axis=2), team, atol=1e-12)
    assert_allclose(costs.mean(axis=2), infos["cost"], atol=1e-12)
    assert costs.min() >= 0 and costs.max() > 0
    deferred = played(CASES[case], credit=credit)[0].mean(axis=2)
    assert_allclose(deferred.sum(axis=0), team.sum(axis=0), atol=1e-12)
    assert not np.allclose(deferred, team)


def test_a_deferred_charge_is_for_what_the_whole_budget_cannot_cover():
    rewards, _, _, infos = played({"n_steps": N_STEPS}, credit="own")
    t = np.arange(1, N_STEPS + 1)[:, None, None]
    owed = 5 * np.maximum(0, t * infos["overconsumption"] - N_STEPS * 0.2)
    assert_allclose(rewards.cumsum(axis=0), 30 * infos["saving_share"].cumsum(axis=0) - owed, atol=1e-9)
    assert owed.any() and ((infos["overconsumption"] > 0.2) & (owed == 0)).any()


def test_an_own_reward_is_not_deferred():
    rewards, _, team, _ = played({**SMALL, "reward": lambda snapshot, info: info["clusters"]})
    assert_allclose(rewards.mean(axis=2), team)
    assert team.any()


def test_a_row_holds_what_its_names_say():
    keywords = CASES["custom"]
    users = PerUser(gym.make_vec(ENV_ID, 2, **keywords), n_candidates=2)
    rows, infos = users.reset(seed=7)
    whole, names = gym.make(ENV_ID, **keywords).reset(seed=8)[0], columns(users.scenario)
    assert rows in users.observation_space and infos["episode_seed"][users.n_users] == 8
    for i, row in enumerate(rows[users.n_users :]):
        expected = dict(zip(names["users"], whole["users"][i], strict=True))
        for k in (1, 2):
            slot = dict(zip(names["candidates"], whole["candidates"][i, k - 1], strict=True))
            slot["filled"] = slot.pop("index") > 0
            expected |= {f"candidate_{k}.{name}": value for name, value in slot.items()}
        expected |= {"time_left": 1, "time_step": np.float32(1 / N_STEPS)}
        assert dict(zip(users.observation_names, row, strict=True)) == expected
    assert_array_equal(user_rows(whole, 2), rows[users.n_users :])
    assert_array_equal(infos["action_mask"][users.n_users :], whole["action_mask"][:, :3])


@pytest.mark.parametrize("limit", [None, 2])
def test_the_autoreset_modes_play_the_same_episodes(limit):
    later, same, never = (
        PerUser(gym.make_vec(ENV_ID, 2, autoreset_mode=mode, max_episode_steps=limit, **SMALL))
        for mode in ("NextStep", "SameStep", "Disabled")
    )
    assert same.autoreset_mode is same.metadata["autoreset_mode"] is gym.vector.AutoresetMode.SAME_STEP
    for users in (later, same, never):
        users.reset(seed=1)
    rng = np.random.default_rng(0)
    for _ in range(2):
        for _ in range(limit or 3):
            actions = random_actions(same, rng)
            first, second, third = (users.step(actions) for users in (later, same, never))
            for part in (1, 2, 3):
                assert_array_equal(first[part], second[part])
                assert_array_equal(first[part], third[part])
        assert first[3 if limit else 2].all() and not first[2 if limit else 3].any()
        assert_array_equal(np.stack(second[4]["final_obs"]), first[0])
        assert_array_equal(second[4]["final_info"]["cost"], first[4]["cost"])
        rows, rewards, _, _, infos = later.step(actions)
        assert not rewards.any() and not infos["_cost"].any()
        assert_array_equal(rows, second[0])
        assert_array_equal(rows, never.reset(options={"reset_mask": np.ones(40, bool)})[0])


def test_resetting_one_network_leaves_the_others_credit_alone():
    users, twin = (PerUser(gym.make_vec(ENV_ID, 2, **SMALL)) for _ in range(2))
    actions = np.tile([0, 1], 20)
    for each in (users, twin):
        each.reset(seed=[3, 3])
        first = each.step(actions)[1]
    users.reset(seed=[3, None], options={"reset_mask": np.arange(40) < 20})
    assert_array_equal(users.step(actions)[1], [*first[:20], *twin.step(actions)[1][20:]])
    with pytest.raises(InputError, match="alike for the 20 rows"):
        users.reset(options={"reset_mask": np.arange(40) < 5})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PerUser(gym.make(ENV_ID)), "gym.make_vec"),
        (lambda: PerUser(gym.make_vec(ENV_ID, action_mode="assignment")), 'action_mode="candidates"'),
        (lambda: PerUser(gym.make_vec(ENV_ID), n_candidates=9), "candidates in a row"),
        (lambda: PerUser(gym.make_vec(ENV_ID), credit="member"), "members"),
        (lambda: PerUser(gym.make_vec(ENV_ID), defer_charges="no"), "True or False"),
        (lambda: PerUser(gym.make_vec(ENV_ID)).step(np.full(30, 5)), "row 0 is 5"),
        (lambda: PerUser(gym.make_vec(ENV_ID)).step(np.zeros(30)), "30 integers"),
        (lambda: PerUser(gym.make_vec(ENV_ID)).step(np.zeros(3, int)), "30 integers"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_spaces_tell_a_per_user_model():
    users = PerUser(gym.make_vec(ENV_ID), n_candidates=3)
    row, choice = users.single_observation_space, users.single_action_space
    assert per_user_options(row, choice, Scenario(n_users=500)) == {"n_candidates": 3}
    assert per_user_options(row, users.envs.single_action_space, Scenario()) is None
    with pytest.raises(InputError, match="offers 2"):
        per_user_options(row, choice, Scenario(n_candidates=2))
    with pytest.raises(InputError, match=r"observes \(5,\)"):
        per_user_options(spaces.Box(-1, 1, (5,)), choice, Scenario())


def test_the_graph_has_an_edge_for_each_allowed_request():
    batch = gym.make_vec(ENV_ID, 2, **SMALL).reset(seed=2)[0]
    env = gym.make(ENV_ID, **SMALL)
    single = env.reset(seed=3)[0]
    graph, both = to_graph(single), to_graph(batch)
    assert graph["x"].tolist() == [[*user, *single["time"]] for user in single["users"]]
    assert len(graph["edge_action"]) == single["action_mask"][:, 1:].sum() > 0
    for (member, head), choice, values in zip(
        graph["edge_index"].T, graph["edge_action"], graph["edge_attr"], strict=True
    ):
        env.reset(seed=3)
        assert env.step(choice * (np.arange(20) == member))[4]["head"][member] == head
        assert_array_equal(values, single["candidates"][member, choice - 1, :5])
    second = both["batch"][both["edge_index"][0]] == 1
    assert_array_equal(both["edge_index"][:, second], graph["edge_index"] + 20)
    assert_array_equal(both["x"][both["batch"] == 1], graph["x"])


def test_the_wrappers_and_recipes_load_neither_torch_nor_pettingzoo():
    code = (
        "import sys, d2d_gym.agents.general.learners; assert not {'torch', 'pettingzoo'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
