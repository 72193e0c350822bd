"""eCORE, CORE, CaLB and CEEa against the plain algorithms, and each correction to the printed ones."""

import numpy as np
import oracle_policies as plain
import pytest
from numpy.testing import assert_array_equal
from oracle_cases import DEGENERATE, MIXED_TRAFFIC, OPTIONS, hand_built, make, network_of, play

from d2d_gym import InputError
from d2d_gym.baselines import make_policy
from d2d_gym.baselines.ecore import algorithm_1

HEURISTICS = ["none", "random", "core", "ecore", "calb", "ceea"]
# Rounding would decide between equal gains, and capped or tabulated link rates make many equal.
NO_TIES = {"sinr_cap_db": 100, "link_model": "shannon"}
NETWORKS = [{}, {"n_users": 140}, {"traffic": MIXED_TRAFFIC}, OPTIONS["absent users"], OPTIONS["shadowing"]]


def on_gains(gain):
    """Our Algorithm 1 on a matrix of gains, or on a dict (member, head) -> gain."""
    if isinstance(gain, dict):
        pairs, gain = gain, np.zeros((np.max(list(gain)) + 1,) * 2)
        gain[tuple(np.transpose(list(pairs)))] = list(pairs.values())
    member, head = np.nonzero(gain)
    start = np.searchsorted(member, np.arange(len(gain) + 1))
    return algorithm_1((start, np.ascontiguousarray(head), gain[member, head])).tolist()


def scripted(env, heads, **options):
    """Show CEEa the given clusterings in turn; return the users it has banned after each."""
    policy, bans = make_policy("ceea", **options), []
    policy.assign(env.snapshot())
    for head in heads:
        assert env.step(head)[-1]["rejected"] == 0
        policy.assign(env.snapshot())
        bans.append(np.flatnonzero(policy.banned).tolist())
    return bans


@pytest.mark.parametrize("name", HEURISTICS)
def test_nothing_is_rejected_in_any_network(name):
    for case, changes in {**OPTIONS, **DEGENERATE}.items():
        env = make(1, n_steps=8, **changes)
        for _, head, reward, info in play(env, make_policy(name)):
            assert info["rejected"] == 0 and np.isfinite(reward), case
            assert_array_equal(info["head"], head)


@pytest.mark.parametrize("changes", NETWORKS)
def test_ecore_and_core_follow_algorithm_1(changes):
    for seed in range(10):
        env = make(seed, n_steps=1, **NO_TIES, **changes)
        snapshot, net = env.snapshot(), network_of(env)
        head = make_policy("ecore").assign(snapshot)
        assert_array_equal(head, plain.ecore(net.gains()))
        assert net.is_valid(head) and (head != net.users).any()
        head = make_policy("core").assign(snapshot)
        assert_array_equal(head, plain.core(net))
        assert_array_equal(net.serving[head], net.serving)


def test_algorithm_1_on_random_gains_full_of_conflicts():
    rng = np.random.default_rng(0)
    for n in rng.integers(2, 12, 500):
        gain = rng.uniform(-0.3, 1, (n, n)) * (rng.random((n, n)) < 0.4) * ~np.eye(n, dtype=bool)
        assert on_gains(gain) == plain.ecore(gain).tolist()


@pytest.mark.parametrize(
    "thresholds", [{}, {"n_d_min": 0.9, "n_u_min": 0.0}, {"n_d_min": 0.6, "n_u_min": 0.4}]
)
def test_calb_follows_algorithm_2(thresholds):
    added = 0
    for seed in range(25):
        env = make(seed, n_steps=1, **NO_TIES, **NETWORKS[seed % len(NETWORKS)])
        head = make_policy("calb", **thresholds).assign(env.snapshot())
        assert_array_equal(head, plain.calb(network_of(env), **thresholds))
        before = make_policy("ecore").assign(env.snapshot())
        clustered = before != np.arange(len(head))
        assert_array_equal(head[clustered], before[clustered])
        added += np.sum(head != before)
    assert added >= 10


@pytest.mark.parametrize(("w", "ledger"), [(0.2, "period"), (0.2, "literal"), (0.6, "period")])
def test_ceea_follows_algorithm_3(w, ledger):
    bans = releases = 0
    for changes in (NETWORKS[0], NETWORKS[3]):
        env = make(3, n_steps=40, step_s=15, **NO_TIES, **changes)
        policy, book = make_policy("ceea", w=w, ledger=ledger), plain.CEEa(60, 40, w, ledger == "literal")
        for _ in range(40):
            net, head, before = network_of(env), policy.assign(env.snapshot()), set(book.z)
            assert set(np.flatnonzero(policy.banned)) == book.z
            assert_array_equal(head, plain.ecore(net.gains(), book.z))
            assert_array_equal(policy.assign(env.snapshot()), head)  # asking twice books nothing twice
            book.end_subperiod(net.roles(head), 15 * net.power_w(head), 15 * net.power_w(net.users))
            bans, releases = bans + len(book.z - before), releases + len(before - book.z)
            env.step(head)
    assert bans > 0 and releases > 0


@pytest.mark.parametrize("name", ["ceea", "random"])
def test_a_reused_policy_plays_like_a_new_one(name):
    used = make_policy(name)
    list(play(make(0, n_steps=20), used))
    again, fresh = ([step[1] for step in play(make(1, n_steps=20), p)] for p in (used, make_policy(name)))
    assert_array_equal(again, fresh)


def test_random_clusters_depend_on_its_seed_and_probability():
    snapshot = make(n_users=300).snapshot()
    first, other, few = (make_policy("random", **o).assign(snapshot) for o in ({}, {"seed": 1}, {"p": 0.1}))
    assert not np.array_equal(first, other)
    assert [np.mean(head != np.arange(300)) for head in (first, few)] == pytest.approx([0.5, 0.1], abs=0.08)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("ecor", {}, "did you mean 'ecore'"),
        ("ecore", {"w": 1}, "takes none"),
        ("calb", {"nd_min": 0.1}, "did you mean 'n_d_min'"),
        ("calb", {"n_u_min": 5}, "n_u_min must be at most 1"),
        ("ceea", {"w": -1}, "w must be at least 0"),
        ("ceea", {"ledger": "x"}, "choose from period, literal"),
    ],
)
def test_a_wrong_policy_or_option_is_named(name, options, cause):
    with pytest.raises(InputError, match=cause):
        make_policy(name, **options)


def test_a_member_is_never_a_head():
    # As printed, user 1 joins 0 and empties Y_1, so 2 takes it for a free head.
    assert on_gains({(1, 0): 5, (2, 1): 4}) == [0, 0, 2]
    assert on_gains({(1, 0): 5, (2, 1): 4, (2, 3): 1}) == [0, 0, 3, 3]


def test_alternatives_exclude_the_pair_at_hand_and_a_missing_one_counts_0():
    # As printed, t = j and n = i are allowed, and neither user could score above 0.
    assert on_gains({(0, 1): 5, (1, 0): 4}) == [1, 1]
    assert on_gains({(0, 1): 5, (1, 2): 4, (2, 3): 1, (3, 2): 0.5}) == [1, 1, 3, 3]


def test_a_user_whose_first_choice_lost_takes_its_next():
    # 0 and 1 would gain 5, but 0 with 4 and 1 with 2 gain 2 + 4.
    assert on_gains({(0, 1): 5, (0, 4): 2, (1, 2): 4, (2, 3): 1, (3, 2): 0.5}) == [4, 2, 2, 2, 4]


def far_pairs(**changes):
    """Three pairs that eCORE leaves alone: each would take more uplink PRBs than it frees in the downlink."""
    positions_m = [(side * x_m, 0) for side in (1, -1) for x_m in (1000, 1020)] + [(0, 1000), (0, 1020)]
    return hand_built(positions_m, **changes)


def calb_members(env, **thresholds):
    return env.step(make_policy("calb", **thresholds).assign(env.snapshot()))[-1]["members"]


def test_calb_counts_relief_towards_the_free_downlink():
    # Were ΔN^d added to the free PRBs, as printed, they would fall and the loop would never stop early.
    net = network_of(far_pairs())
    free, relief = 50 - net.prbs_needed(net.users)[0][0], -plain.more_dl(net, 1, 0)
    for members in range(4):
        assert calb_members(far_pairs(), n_d_min=(free + (members - 0.5) * relief) / 50, n_u_min=0) == members


def test_calb_leaves_n_u_min_of_the_uplink_free():
    cost = plain.more_ul(network_of(far_pairs()), 1, 0)
    for members in range(4):
        assert calb_members(far_pairs(), n_d_min=1, n_u_min=1 - (members + 0.5) * cost / 50) == members


DIRECT, ZERO_HEADS, ONE_HEADS = [0, 1], [0, 0], [1, 1]


def neighbours():
    """Two users for whom a step as head costs 72% more energy, and a step as member 27% less."""
    return hand_built([(1000, 0), (1000, 5)], n_steps=1000)


def test_the_two_neighbours_cost_what_the_next_tests_assume():
    assert neighbours().step(ZERO_HEADS)[-1]["overconsumption"] == pytest.approx([0.72, -0.27], abs=0.01)


def test_ceea_books_a_subperiod_before_it_tests_the_total():
    assert scripted(neighbours(), [ZERO_HEADS]) == [[0]]


def test_a_ban_lasts_until_the_user_has_been_a_member():
    bans = scripted(neighbours(), [ZERO_HEADS] + [DIRECT] * 30 + [ONE_HEADS])
    assert bans == [[0]] * 31 + [[]]


def test_a_member_stays_banned_while_it_has_been_a_head_for_longer():
    bans = scripted(neighbours(), [ZERO_HEADS] * 2 + [ONE_HEADS] * 2, w=0.01)
    assert [0 in banned for banned in bans] == [True, True, True, False]


def test_only_the_literal_ledger_ignores_unclustered_time():
    heads = [DIRECT] * 20 + [ZERO_HEADS]
    assert scripted(neighbours(), heads)[-1] == []
    assert scripted(neighbours(), heads, ledger="literal")[-1] == [0]


def test_overconsumption_is_reported_over_the_whole_period():
    env = neighbours()
    w = [env.step(head)[-1]["overconsumption"] for head in [ZERO_HEADS] + [DIRECT] * 9]
    assert w[-1] == pytest.approx(w[0] / 10)
