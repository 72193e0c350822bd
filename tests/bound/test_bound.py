import itertools

import numpy as np
import pytest
from compare_cases import SMALL

from benchmarks.bound import plain_lp
from d2d_gym import InputError, Scenario, TrafficClass
from d2d_gym.baselines import POLICIES
from d2d_gym.bound import solve_bound, upper_bound
from d2d_gym.bound.certificates import dual_value
from d2d_gym.bound.program import build_program
from d2d_gym.env.simulator import Simulator
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.evaluation import compare


class Scattered:
    """Users jump about their homes, and with `absence` miss some steps; the last of them never comes."""

    def __init__(self, absence=0.0):
        self.absence = absence

    def paths(self, rng, scenario):
        shape = (scenario.n_steps + 1, scenario.n_users)
        paths = rng.uniform((-10, -20), (60, 20), (shape[1], 2)) + rng.normal(0, 8, (*shape, 2))
        paths[rng.random(shape) < self.absence] = np.nan
        if self.absence:
            paths[:, -1] = np.nan
        return paths


UPLOADERS = (TrafficClass(0.4, 300e3, 250e3), TrafficClass(0.3, 50e3, 400e3), TrafficClass(0.3, 700e3, 0))
VARIANTS = {
    "default": {},
    "half duplex": {"duplex": "half"},
    "both bands busy": {"traffic": UPLOADERS},
    "weak D2D links": {"d2d_interference_db": 20},
    "absent users": {"mobility": Scattered(0.2)},
    "cheap energy": {"energy_weight": 0.3, "energy_budget": 0.0, "saving_weight": 2.0},
    "free energy": {"energy_weight": 0.0},
    "role changes": {"role_change_weight": 0.05},
    "D2D limits": {"traffic": UPLOADERS, "max_prbs_to_member": 80, "max_prbs_to_head": 10},
    "service": {"service_weight": 5, "macro_prbs": 3, "gaining_candidates": True},
}


def patch(n_users, n_steps, variant):
    return SMALL.replace(
        n_users=n_users,
        n_steps=n_steps,
        **{"mobility": Scattered(), "energy_budget": 0.05} | VARIANTS[variant],
    )


def brute_force(scenario, seed):
    """The best score of any sequence of clusterings, with each step's outcomes taken from the simulator."""
    n = scenario.n_users
    clusterings = [np.array(h) for h in itertools.product(range(n), repeat=n) if all(h[j] == j for j in h)]
    worlds = Simulator(
        scenario, len(clusterings), "assignment"
    )  # one copy of the episode for each clustering
    worlds.reset(dict.fromkeys(range(len(clusterings)), seed))
    saving, energy_j = np.zeros(1), np.zeros((1, n))
    for _ in range(scenario.n_steps):
        infos = worlds.step(np.array(clusterings))[1].infos()
        saving = np.add.outer(saving, infos["prb_saving"]).ravel()
        energy_j = (energy_j[:, None] + scenario.step_s * infos["power_w"]).reshape(-1, n)
    direct_j = worlds.snapshot().direct_energy_j
    excess = np.maximum(energy_j[:, direct_j > 0] / direct_j[direct_j > 0] - 1 - scenario.energy_budget, 0)
    return (
        scenario.saving_weight * saving / scenario.n_steps - scenario.energy_weight * excess.mean(axis=1)
    ).max()


@pytest.mark.parametrize("variant", VARIANTS)
def test_bound_is_at_least_the_brute_force_optimum(variant):
    scenario = patch(4, 3, variant)
    optima = [brute_force(scenario, seed) for seed in range(8)]
    for seed, optimum in enumerate(optima):
        assert upper_bound(scenario, seed) >= optimum
    assert max(optima) > 0


@pytest.mark.parametrize("variant", VARIANTS)
def test_bound_encloses_the_plain_lp_within_a_tenth_of_a_percent(variant):
    scenario = patch(12, 10, variant)
    for seed in range(3):
        exact, bound = plain_lp(scenario, seed), solve_bound(scenario, seed)
        assert exact > 0
        assert bound.lower - 1e-7 <= exact <= bound.score + 1e-7
        assert bound.score <= 1.0011 * exact


def test_bound_holds_for_any_prices_and_however_early_the_search_stops():
    scenario, rng = patch(10, 6, "both bands busy"), np.random.default_rng(0)
    exact, program = plain_lp(scenario, 1), build_program(scenario, 1)
    assert solve_bound(scenario, 1, max_restarts=1).score >= exact - 1e-7
    for scale in np.geomspace(1e-4, 10, 200):
        prices = scale * rng.normal(size=10), scale * rng.normal(size=60), scale * rng.normal(size=60)
        assert dual_value(program, *prices) >= exact - 1e-7


def test_head_limits_that_repeat_the_usual_ones_leave_the_bound_as_it_is():
    scenario = patch(8, 4, "both bands busy")
    same = scenario.replace(max_prbs_head_dl=scenario.max_prbs_dl, max_prbs_head_ul=scenario.max_prbs_ul)
    assert upper_bound(same, 0) == upper_bound(scenario, 0) > 0


def test_pairs_that_lose_prbs_are_used_to_spare_a_battery():
    scenario = patch(12, 10, "default")
    env, plan, gains = D2DClusterEnv(scenario), solve_bound(scenario, 0).plan, []
    env.reset(seed=0)
    for step in range(scenario.n_steps):
        pairs = env.snapshot().pairs(-np.inf)
        gain = dict(zip(zip(pairs.member, pairs.head, strict=True), pairs.gain, strict=True))
        gains += [gain[row.member, row.head] for row in plan[(plan.step == step) & (plan.share > 0.5)]]
        env.step(np.zeros(12, int))
    assert min(gains) < 0 < max(gains)


def test_prices_are_the_slope_of_the_bound_in_the_budget():
    scenario = patch(12, 20, "default")
    bound = solve_bound(scenario, 2, tolerance=1e-5)
    below, here, above = (plain_lp(scenario.replace(energy_budget=b), 2) for b in (0.049, 0.05, 0.051))
    assert 0.98 * (above - here) <= 0.001 * bound.prices.sum() <= 1.02 * (here - below)
    assert bound.prices.min() >= 0 and 0 < bound.prices.max() <= 5 / 12


@pytest.mark.parametrize("variant", ["default", "absent users", "free energy"])
def test_no_baseline_exceeds_the_bound(variant):
    result = compare(
        list(POLICIES), range(3), scenario=patch(14, 12, variant), bound=True, workers=1, progress=False
    )
    assert not result.failures
    for label in POLICIES:
        assert (result.values(label) <= result.values("bound")).all(), label
    if variant == "free energy":  # the ILP is then the optimum, and the relaxation is nearly exact
        assert result.summary["ilp"]["share_of_bound"].value > 0.99


@pytest.mark.parametrize(
    "changes", [{"n_users": 1}, {"traffic": [(1, 0, 0)]}, {"saving_weight": 0}, {"mobility": Scattered(1.0)}]
)
def test_bound_is_zero_when_nothing_can_be_saved(changes):
    assert 0 <= upper_bound(Scenario(**{"n_users": 5, "n_steps": 3} | changes), 0) < 1e-9


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"throughput_weight": 1}, "throughput_weight"),
        ({"reward": lambda snapshot, info: 0.0}, "own reward"),
        ({"n_users": 5000}, "n_users"),
        ({"phone_limits": True}, "phone_limits"),
        ({"max_prbs_head_dl": 40}, "max_prbs_head_dl"),
        ({"max_prbs_head_ul": 10}, "max_prbs_head_ul"),
    ],
)
def test_a_scenario_without_a_bound_is_refused_before_any_work(changes, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        upper_bound(Scenario(**changes), 0)
    with pytest.raises(InputError, match=cause):
        compare(["none"], scenario=Scenario(**changes), bound=True, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
