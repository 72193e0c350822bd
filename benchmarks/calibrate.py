"""How far the defaults, and alternatives to them, are from the paper's numbers, on training seeds.

python benchmarks/calibrate.py                  each alternative below
python benchmarks/calibrate.py --search 20      generations of CMA-ES (`pip install cma`): the radio, then the energy
python benchmarks/calibrate.py --search 20 --stage energy --scenario FILE      one stage, from other values
"""

import argparse
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.limits import FIRST_TRAINING_SEED
from d2d_gym.paper import cases, claims
from d2d_gym.paper.cases import CALB, CEEA, CORE, ECORE, ILP, LOOSE, NONE, TIGHT
from d2d_gym.paper.measure import Case, measure
from d2d_gym.paper.study import Study, run_study
from d2d_gym.scenario import Scenario

ALTERNATIVES: list[dict[str, Any]] = [
    {},
    {"d2d_range_m": 100},
    {"d2d_range_m": 1000},
    {"p0_dbm": -80},
    {"idle_power_w": 0.03},
    {"association": "rsrp"},
    {"link_model": "cqi"},
    {"shadowing_db": 4},
]
SHOWN = {  # heading: how the quantity's name begins
    "eCORE clusters": "eCORE: clusters at 60",
    "CaLB clusters": "CaLB: clusters at 60",
    "ILP w=0.1 clusters": "ILP w=0.1: clusters at 60",
    "SE, no clustering": "No clustering: downlink",
    "eCORE throughput gain": "eCORE: throughput",
    "eCORE 99th percentile": "eCORE: 99th",
}
MISS = 0.1  # the relative error above which a number counts as missed


class Stage(NamedTuple):
    """Parameters that are fitted together, and the cases that are measured again for each trial of them."""

    searched: dict[str, tuple[float, float, float]]  # first step, least, most
    steps: dict[Case, int]  # how many steps, spread over a drop, stand for it
    drops: int


# The energy parameters change nothing that the radio stage measures, so the radio can be fitted first.
STAGES = {
    "radio": Stage(
        {
            "attenuation": (0.02, 0.4, 0.8),
            "sinr_cap_db": (3, 15, 32),
            "d2d_range_m": (15, 60, 200),
            "d2d_interference_db": (1.5, 0, 12),
            "ul_interference_db": (2, 0, 20),
            "p0_dbm": (3, -110, -60),
        },
        dict.fromkeys([NONE, ILP, CORE, ECORE, CALB, ECORE.at(30)], 10)
        | {case.at(140): 10 for case in (NONE, CORE, ECORE, CALB)},
        drops=40,
    ),
    "energy": Stage(
        {
            "idle_power_w": (0.012, 0.002, 0.2),
            "connected_power_w": (0.25, 0.2, 2),
            # No limit exceeds the 25 PRBs of a small cell.
            "max_prbs_dl": (4, 2, 25),
            "max_prbs_head_dl": (4, 2, 25),
            "max_prbs_head_ul": (8, 1, 25),
            "max_prbs_to_member": (8, 1, 25),
            "max_prbs_to_head": (8, 1, 25),
        },
        {TIGHT: 10, LOOSE: 10, ECORE: 20, CALB: 20, CEEA: 120},
        drops=60,
    ),
}


def training_seeds(drops: int) -> range:
    return range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + drops)


def study_of(scenario: Scenario, drops: int) -> Study:
    return run_study(scenario, cases.STATED, training_seeds(drops), workers=1)


def describe(changes: dict[str, Any], study: Study) -> str:
    numbers = claims.numbers(study)
    shown = [next(n for n in numbers if n.quantity.startswith(start)) for start in SHOWN.values()]
    name = ", ".join(f"`{key}={value!r}`" for key, value in changes.items()) or "none"
    cells = [f"{claims.median_error(numbers):.1%}", *(f"{n.ours.value / n.paper - 1:+.0%}" for n in shown)]
    return f"| {name} | {' | '.join(cells)} | {claims.ceea_within_budget(study):.1%} |"


def loss(study: Study) -> float:
    """A smooth count of the fitted rows that miss, and a term for their errors.

    That term is gentle on large errors, so that a row which no values can match does not pull the others away.
    """
    errors = np.nan_to_num([number.error for number in claims.numbers(study) if number.fitted], nan=1)
    missed = 1 / (1 + np.exp((MISS - errors) / 0.015))
    over_budget = max(0.0, 0.987 - claims.ceea_within_budget(study))
    return float((missed + 0.5 * np.log1p((errors / 0.08) ** 2)).sum()) + 150 * over_budget


def remeasured(study: Study, scenario: Scenario, steps: dict[Case, int]) -> Study:
    """The study with these cases measured under another scenario. The other cases keep their results."""
    samples = dict(study.samples)
    for case, n_steps in steps.items():
        coarse = scenario.replace(n_steps=n_steps, step_s=scenario.n_steps * scenario.step_s / n_steps)
        samples[case] = measure(coarse, case, study.seeds)
    return Study(scenario, study.seeds, samples)


def search(start: Scenario, stage: Stage, generations: int, drops: int) -> Scenario:
    """Fit one stage's parameters, and print the best values after each generation."""
    import cma

    def values_at(x: np.ndarray) -> dict[str, Any]:
        values = {}
        for (name, (step, least, most)), steps in zip(stage.searched.items(), x.tolist(), strict=True):
            first = start.head_limits.get(name, getattr(start, name))
            digits = None if name.startswith("max_prbs") else 3
            values[name] = round(min(max(first + step * steps, least), most), digits)
        return values

    def trial(x: np.ndarray) -> Study:
        return remeasured(study, start.replace(**values_at(x)), stage.steps)

    study = study_of(start, drops)
    strategy = cma.CMAEvolutionStrategy(np.zeros(len(stage.searched)), 1.0, {"seed": 1, "verbose": -9})
    for _ in range(generations):
        points = strategy.ask()
        strategy.tell(points, [loss(trial(x)) for x in points])
        print(f"loss {strategy.result.fbest:.2f}: {values_at(strategy.result.xbest)}", flush=True)
    return start.replace(**values_at(strategy.result.xbest))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--drops", type=int, help="default: 100, and each stage's own number while searching")
    parser.add_argument("--scenario", metavar="FILE", help="start from this file's values, not the defaults")
    parser.add_argument("--search", type=int, metavar="GENERATIONS")
    parser.add_argument("--stage", choices=STAGES, help="search only this stage")
    args = parser.parse_args()
    scenario = resolve_scenario(scenario=args.scenario)
    if args.search:
        for name in [args.stage] if args.stage else STAGES:
            scenario = search(scenario, STAGES[name], args.search, args.drops or STAGES[name].drops)
    headings = ["Change", "Median error", *SHOWN, "CEEa users under 20%"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for changes in [{}] if args.search else ALTERNATIVES:
        print(describe(changes, study_of(scenario.replace(**changes), args.drops or 100)), flush=True)


if __name__ == "__main__":
    main()
