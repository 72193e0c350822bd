"""Baselines follow the scenario, keep to their time limit, and hold no more pairs than they need."""

import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle_cases import OPTIONS, make, network_of, play

from d2d_gym import InputError, Scenario
from d2d_gym.baselines import cs, ilp, make_policy
from d2d_gym.baselines.common import links, solver
from d2d_gym.bound import memory_bytes, program, solve_bound


def heads(policy, **changes):
    return np.array([step[1] for step in play(make(2, **{"n_steps": 12} | changes), policy)])


def peak_bytes(call):
    """Numba allocates through Python's allocator, so its arrays are traced too."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["ceea", "ilp-energy"])
def test_w_is_the_energy_budget_unless_it_is_given(name):
    following, fixed = make_policy(name), heads(make_policy(name, w=0.2))
    for budget in (0.05, 1.0):
        expected = heads(make_policy(name, w=budget))
        assert (expected != fixed).any()
        assert_array_equal(heads(following, energy_budget=budget), expected)
        assert_array_equal(heads(make_policy(name, w=0.2), energy_budget=budget), fixed)


def test_priced_acts_the_same_when_every_power_is_ten_times_as_high():
    s = Scenario()
    louder = ("macro_power_dbm", "small_power_dbm", "ue_power_dbm", "d2d_power_dbm", "p0_dbm", "noise_dbm_hz")
    changes = {name: getattr(s, name) + 10 for name in louder}
    changes |= {"idle_power_w": 10 * s.idle_power_w, "connected_power_w": 10 * s.connected_power_w}
    assert_array_equal(heads(make_policy("priced"), **changes), heads(make_policy("priced")))


@pytest.mark.parametrize("changes", [{"n_users": 400}, OPTIONS["absent users"], {"d2d_range_m": 0}])
def test_random_takes_each_members_first_offer_in_one_shuffle_of_all(changes):
    snapshot = make(5, **changes).snapshot()
    rng, expected = np.random.default_rng([0, snapshot.episode_seed, 0]), np.arange(snapshot.n_users)
    asks = rng.random(snapshot.n_users) < 0.5
    offers = np.argwhere(np.isfinite(snapshot.phi_d2d) & asks[:, None] & ~asks)
    for member, head in offers[rng.permutation(len(offers))][::-1]:
        expected[member] = head
    assert_array_equal(make_policy("random").assign(snapshot), expected)


@pytest.mark.parametrize("name", ["random", "priced", "ecore", "calb", "ceea", "cs"])
def test_a_heuristic_takes_less_memory_than_a_list_of_the_pairs_in_range(name):
    make_policy(name).assign(make().snapshot())  # compiling is not to be traced
    snapshot = make(n_users=1500, n_steps=1).snapshot()
    listed = sum(column.nbytes for column in snapshot.pairs(-np.inf))
    assert peak_bytes(lambda: make_policy(name).assign(snapshot)) < 0.6 * listed


@pytest.mark.parametrize("name", ["ecore", "core", "calb", "ceea", "cs", "ilp", "ilp-energy"])
def test_pairs_that_cannot_fit_are_refused_with_their_number(name, monkeypatch):
    snapshot = make(n_users=200).snapshot()
    n_pairs = len(snapshot.pairs().head)
    monkeypatch.setattr(links, "MAX_BYTES", 200 * n_pairs)
    make_policy(name).assign(snapshot)
    monkeypatch.setattr(links, "MAX_BYTES", 32 * n_pairs)
    with pytest.raises(InputError, match=f"{n_pairs:,} pairs"):
        make_policy(name).assign(snapshot)


def test_blocks_of_pairs_give_the_result_of_one_list(monkeypatch):
    scenario = Scenario(n_steps=3)
    expected = heads(make_policy("cs")), solve_bound(scenario, 0).score
    monkeypatch.setattr(cs, "_BLOCK", 7)
    monkeypatch.setattr(program, "_BLOCK", 7)
    assert_array_equal(heads(make_policy("cs")), expected[0])
    assert solve_bound(scenario, 0).score == expected[1]


@pytest.mark.parametrize("changes", [{"link_model": "cqi"}, {"sinr_cap_db": 3}])
def test_cs_sees_the_sinr_of_a_d2d_link_behind_a_cap_or_a_table(changes):
    snapshot = make(n_users=200, **changes).snapshot()
    pairs, xy = snapshot.pairs(), snapshot.position_m
    km = np.maximum(np.hypot(*(xy[pairs.member] - xy[pairs.head]).T), 3) / 1000
    snr_db = 18 - 10 * np.log10(25) - (148 + 40 * np.log10(km)) - (-174 + 10 * np.log10(180e3) + 11.5)
    expected = np.minimum(10 ** (snr_db / 10), snapshot.sinr_dl[pairs.head])
    assert (expected < snapshot.sinr_dl[pairs.head]).any()
    assert cs._weaker_hop_sinr(snapshot, pairs) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("changes", [{"n_users": 220}, {"n_users": 100, "area": (100, 0, 200, 100)}])
def test_the_bounds_memory_is_at_most_its_estimate_and_over_a_third_of_it(changes):
    solve_bound(Scenario(n_steps=1), 0)
    scenario = Scenario(**changes)
    used = peak_bytes(lambda: solve_bound(scenario, 3, max_restarts=2))
    assert used <= memory_bytes(scenario) <= 3 * used


class Clock:
    """Moves on by a second whenever it is read."""

    def __init__(self):
        self.ticks = itertools.count()

    def monotonic(self):
        return float(next(self.ticks))


def test_the_time_limit_covers_reducing_building_and_both_solves(monkeypatch):
    env, clock, given = make(n_users=200), Clock(), []

    def unproven(problem, joins, time_limit_s, relaxed):
        given.append(time_limit_s)
        clock.ticks = itertools.count(int(clock.monotonic() + time_limit_s / 2))
        return None, False

    monkeypatch.setattr(ilp, "time", clock)
    monkeypatch.setattr(ilp, "solve_binary", unproven)
    for limit_s in (0, 3, 100, 100_000):
        policy, start = make_policy("ilp-energy", w=1.0, time_limit_s=limit_s), clock.monotonic()
        with pytest.warns(UserWarning, match="not proven optimal"):
            assert network_of(env).is_valid(policy.assign(env.snapshot()))
        assert policy.proven is False and clock.monotonic() - start <= limit_s + 6
    assert len(given) == 2 and given[1] < given[0] / 2 < 50_000


def test_the_solver_gets_only_the_time_left_after_the_handover(monkeypatch):
    pairs = make(n_users=100).snapshot().pairs()
    nothing = ilp.Limits(np.empty((len(pairs.head), 0)), np.empty((100, 0)))
    problem, joins = ilp.build_problem(pairs, np.arange(len(pairs.head)), nothing, np.ones(100, bool))
    monkeypatch.setattr(solver, "time", Clock())
    assert solver.solve_binary(problem, joins, 30.0)[1]
    assert problem.solverModel.getOptions().time_limit == 29


@pytest.mark.parametrize("cause", ["time_limit_s=0", "in conflict"])
def test_an_unproven_ilp_still_forms_good_clusters(cause, monkeypatch):
    env, policy = make(n_users=300), make_policy("ilp")
    gains = np.nan_to_num(network_of(env).gains(), neginf=0)
    best = policy.assign(env.snapshot())
    assert policy.proven is True
    if cause == "in conflict":
        monkeypatch.setattr(ilp, "MAX_OPEN_PAIRS", 0)
    else:
        policy.time_limit_s = 0
    with pytest.warns(UserWarning, match=cause):
        head = policy.assign(env.snapshot())
    saved, most = (gains[range(300), h][h != np.arange(300)].sum() for h in (head, best))
    assert policy.proven is False and 0.9 * most <= saved <= most + 1e-9
