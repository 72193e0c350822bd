"""Both ILPs against brute force, the paper's full formulation and the simulator."""

import itertools

import highspy
import numpy as np
import pulp
import pytest
from oracle_cases import (
    DEGENERATE,
    HIGH_HEAD_LIMITS,
    LOW_HEAD_LIMITS,
    MIXED_TRAFFIC,
    OPTIONS,
    make,
    network_of,
    play,
)

from benchmarks.full_ilp import solve_full
from d2d_gym import Scenario
from d2d_gym.baselines import ilp, make_policy
from d2d_gym.baselines.common.solver import solve_binary
from d2d_gym.env.simulator import Simulator
from d2d_gym.errors import InputError
from d2d_gym.network.pairs import Pairs

CROWDED = {"sites": ((0, 0), (330, 60, "small"), (500, 0, "macro", False)), "area": (130, -40, 280, 40)}


def clusterings(allowed):
    """Every single-hop clustering over the (member, head) pairs marked in `allowed`."""
    users = range(len(allowed))
    for direct in itertools.product((False, True), repeat=len(users)):
        choices = [[i] if direct[i] else [j for j in users if direct[j] and allowed[i, j]] for i in users]
        yield from map(np.array, itertools.product(*choices))


def prbs(network, head):
    return np.sum(network.prbs_needed(head))


def within_limit(network, head, w):
    heads = {j for i, j in enumerate(head) if i != j}
    limits = {j: (1 + w) * network.head_power_w(j) * (1 + 1e-8) for j in heads}
    return all(network.head_power_w(j, network.members(head, j)) <= limit for j, limit in limits.items())


def brute_force(network, w=np.inf):
    """The fewest PRBs over all clusterings, pairs without gain included."""
    gains = np.where(network.in_range, network.gains(), 0)
    ranked = sorted(clusterings(network.in_range), key=lambda head: -gains[network.users, head].sum())
    return prbs(network, next(head for head in ranked if within_limit(network, head, w)))


@pytest.mark.parametrize("n_users", range(2, 8))
def test_the_ilp_matches_brute_force(n_users):
    policy, saved = make_policy("ilp"), 0
    for seed in range(10):
        env = make(seed, n_users=n_users, **CROWDED)
        network, head = network_of(env), policy.assign(env.snapshot())
        assert policy.optimal and network.is_valid(head)
        assert prbs(network, head) == pytest.approx(brute_force(network), rel=1e-9)
        saved += (head != network.users).any()
    assert saved or n_users == 2


@pytest.mark.parametrize("duplex", ["full", "half"])
@pytest.mark.parametrize("w", [0.1, 0.5, 2.0])
def test_the_energy_ilp_matches_brute_force(w, duplex):
    policy, bound = make_policy("ilp-energy", w=w), 0
    for seed in range(10):
        traffic = {"traffic": MIXED_TRAFFIC} if seed % 2 else {}
        env = make(seed, n_users=7 - seed % 3, duplex=duplex, **CROWDED, **traffic)
        network, head = network_of(env), policy.assign(env.snapshot())
        assert policy.optimal and network.is_valid(head) and within_limit(network, head, w)
        assert prbs(network, head) == pytest.approx(brute_force(network, w), rel=1e-9)
        bound += not within_limit(network, make_policy("ilp").assign(env.snapshot()), w)
    assert bound


HEAD_LIMITS = {
    "low": LOW_HEAD_LIMITS,
    "high": HIGH_HEAD_LIMITS,
    "low downlink, high uplink": {"max_prbs_head_dl": 10, "max_prbs_head_ul": 60},
    "high downlink, low uplink": {"max_prbs_head_dl": 45, "max_prbs_head_ul": 20, "max_prbs_to_member": 60},
}


@pytest.mark.parametrize("duplex", ["full", "half"])
@pytest.mark.parametrize("limits", HEAD_LIMITS)
def test_so_it_does_under_a_heads_own_prb_limits(limits, duplex):
    clustered = changed = 0
    for seed, w in itertools.product(range(6), (0.2, 1.0, 3.0)):
        case = {"n_users": 6, "duplex": duplex, **CROWDED, **({"traffic": MIXED_TRAFFIC} if seed % 2 else {})}
        env, policy = make(seed, **case, **HEAD_LIMITS[limits]), make_policy("ilp-energy", w=w)
        network, head = network_of(env), policy.assign(env.snapshot())
        assert policy.optimal and network.is_valid(head) and within_limit(network, head, w)
        assert prbs(network, head) == pytest.approx(brute_force(network, w), rel=1e-9)
        clustered += (head != network.users).any()
        changed += (head != policy.assign(make(seed, **case).snapshot())).any()
    assert clustered and changed


@pytest.mark.parametrize("limits", ["low", "high"])
def test_it_keeps_its_limit_where_a_links_two_directions_differ(limits):
    """Power control gives each direction its own cost, and each has its own PRB limit."""
    changes = {"preset": "D2DUrban-v0", "interference": "fixed", "session_s": 0, "traffic": MIXED_TRAFFIC}
    env, shares = make(n_steps=4, site_distance_m=300, **changes, **HEAD_LIMITS[limits]), []
    for snapshot, head, _, info in play(env, make_policy("ilp-energy", w=1.0)):
        members, pairs = np.flatnonzero(head != np.arange(len(head))), snapshot.pairs()
        member_w = snapshot.pair_power(pairs).member_w[head[pairs.member] == pairs.head]
        np.testing.assert_allclose(member_w, info["power_w"][members], rtol=1e-9)
        shares += list((info["power_w"] / snapshot.direct_power_w - 1)[head[members]])
    assert 0.5 < max(shares) <= 1 + 1e-8


class Graph:
    """A snapshot with made-up gains, which can hold the cycles and ties that geometry seldom does."""

    def __init__(self, gains):
        self.n_users, self.gains = len(gains), gains

    def pairs(self):
        member, head = np.nonzero(self.gains)
        start = np.searchsorted(member, np.arange(self.n_users + 1))
        return Pairs(start, member, head, self.gains[member, head], np.zeros(len(head)))


class FewSeats(ilp.ILP):
    """Head j takes at most seats[j] members."""

    def __init__(self, seats):
        super().__init__()
        self.seats = seats

    def limits(self, snapshot, pairs):
        return ilp.Limits(np.ones((len(pairs.head), 1)), self.seats[:, None].astype(float))


def test_the_reductions_are_exact_on_graphs_with_cycles_ties_and_limits():
    rng, n = np.random.default_rng(0), 6
    for trial in range(400):
        gains = rng.integers(1, 6, (n, n)) * (rng.random((n, n)) < rng.uniform(0.1, 0.5)) * (1 - np.eye(n))
        seats = rng.integers(0, 4, n) if trial % 2 else np.full(n, n)
        policy = FewSeats(seats)
        head = policy.assign(Graph(gains))
        values = {
            tuple(option): gains[range(n), option].sum()
            for option in clusterings(gains > 0)
            if (np.bincount(option, minlength=n) - 1 <= seats).all()
        }
        assert policy.optimal and values[tuple(head)] == max(values.values())


@pytest.mark.parametrize("seed", range(3))
def test_the_ilp_matches_the_full_formulation(seed):
    env = make(seed, n_users=30, **CROWDED)
    network, full = network_of(env), solve_full(env.snapshot())
    assert network.is_valid(full)
    assert prbs(network, make_policy("ilp").assign(env.snapshot())) == pytest.approx(prbs(network, full))


@pytest.mark.parametrize("n_users", [30, 60, 140])
def test_the_ilp_is_never_beaten(n_users):
    names, env = ("ilp", "ecore", "core", "calb", "cs", "priced", "random"), make(n_users=n_users)
    saving = np.empty((20, len(names)))
    for seed, (k, name) in itertools.product(range(len(saving)), enumerate(names)):
        env.reset(seed=seed)
        info = env.step(make_policy(name).assign(env.snapshot()))[4]
        saving[seed, k] = info["prb_saving"]
        assert info["rejected"] == 0
    assert (saving[:, :1] >= saving - 1e-12).all()


@pytest.mark.parametrize("n_users", [30, 60, 140])
def test_ecore_gets_97_percent_of_the_ilps_saving(n_users):
    """eCORE's loss comes from a few chains of users, so its mean needs many drops."""
    simulator, saving = Simulator(Scenario(n_users=n_users, n_steps=1), 30_000 // n_users, "assignment"), {}
    for name in ("ecore", "ilp"):
        simulator.reset({b: b for b in range(simulator.size)})
        heads = [make_policy(name).assign(simulator.snapshot(b)) for b in range(simulator.size)]
        saving[name] = simulator.step(heads)[1].infos()["prb_saving"].mean()
    assert saving["ecore"] >= 0.97 * saving["ilp"] > 0


@pytest.mark.parametrize("duplex", ["full", "half"])
@pytest.mark.parametrize("w", [0.1, 0.5, 1.5])
def test_no_head_exceeds_its_limit_in_the_simulator(w, duplex):
    env, shares = make(n_users=100, n_steps=10, step_s=60, duplex=duplex), []
    for snapshot, head, _, info in play(env, make_policy("ilp-energy", w=w)):
        heads = np.unique(head[head != np.arange(len(head))])
        shares += list(info["power_w"][heads] / snapshot.direct_power_w[heads] - 1)
        assert info["rejected"] == 0
    assert max(shares, default=0) <= w + 1e-8
    assert max(shares, default=0) > 0.8 * w or (w, duplex) == (0.1, "half")  # there nothing need fit


def test_a_huge_budget_gives_the_plain_optimum():
    env = make(3)
    network, heads = network_of(env), [make_policy("ilp"), make_policy("ilp-energy", w=1e6)]
    plain, limited = (prbs(network, policy.assign(env.snapshot())) for policy in heads)
    assert limited == pytest.approx(plain)


@pytest.mark.parametrize("name", ["ilp", "ilp-energy"])
@pytest.mark.parametrize("changes", [*DEGENERATE.values(), OPTIONS["absent users"], OPTIONS["hotspots"]])
def test_odd_networks_are_solved(name, changes):
    policy = make_policy(name)
    for snapshot, head, reward, info in play(make(n_steps=2, **changes), policy):
        assert policy.optimal and info["rejected"] == 0 and np.isfinite(reward) and info["prb_saving"] >= 0
        assert (head == np.arange(len(head)))[~snapshot.present].all()


def test_a_time_limit_gives_valid_clusters_a_warning_and_no_claim_of_optimality():
    env, policy = make(n_users=300), make_policy("ilp-energy", w=1.0, time_limit_s=0)
    with pytest.warns(UserWarning, match="not proven optimal"):
        head = policy.assign(env.snapshot())
    network = network_of(env)
    assert not policy.optimal and network.is_valid(head) and within_limit(network, head, 1.0)


def test_a_feasible_solution_at_the_time_limit_is_not_called_optimal():
    """A market split problem: a solution is found at once, and a proof takes hours."""
    weights = np.random.default_rng(0).integers(100, size=(6, 50))
    problem = pulp.LpProblem("split", pulp.LpMaximize)
    x = [problem.add_variable(f"x{k}", cat="Binary") for k in range(50)]
    problem += pulp.lpDot(weights.sum(axis=0).tolist(), x)
    for row in weights.tolist():
        problem += pulp.lpDot(row, x) <= sum(row) // 2
    taken, optimal = solve_binary(problem, x, time_limit_s=0.5)
    assert not optimal
    assert taken is None or (weights @ taken <= weights.sum(axis=1) // 2).all()


def test_a_wrong_solution_from_the_solver_is_caught(monkeypatch):
    monkeypatch.setattr(ilp, "solve_binary", lambda problem, joins, *_: (np.ones(len(joins), bool), True))
    with pytest.raises(RuntimeError, match="break the constraints"):
        make_policy("ilp").assign(Graph(np.roll(np.eye(3), 1, axis=1)))


def test_other_users_of_highs_may_choose_their_own_thread_count():
    highspy.Highs.resetGlobalScheduler(True)
    for _ in range(2):
        other = highspy.Highs()
        other.silent()
        other.setOptionValue("threads", 2)
        other.addVariable(0, 1, 1.0)
        assert other.run() == highspy.HighsStatus.kOk
        head = make_policy("ilp").assign(Graph(np.roll(np.diag([1.0, 2.0, 3.0]), 1, axis=1)))
        assert list(head) == [0, 1, 0]


@pytest.mark.parametrize("options", [{"w": -1}, {"w": "much"}, {"time_limit_s": float("nan")}])
def test_wrong_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        make_policy("ilp-energy", **options)
