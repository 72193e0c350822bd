"""The paper's stated numbers with every cell loaded and by default. See docs/reference/reproduction.md.

All 7 macro cells hold the paper's number of users, with wrap-around. Totals are per macro cell.
"""

import argparse
import sys
import time

from d2d_gym.evaluation.report.stats import Estimate, estimate
from d2d_gym.paper import cases, claims
from d2d_gym.paper.measure import Case, Sample, measure
from d2d_gym.paper.study import Study
from d2d_gym.scenario import Scenario

MODELS = {
    "default": Scenario(),
    "all cells, fixed interference": Scenario(wrap_around=True),
    "all cells, load coupling": Scenario(wrap_around=True, interference="load"),
}
SOLVER_STRIDE = 60  # an ILP over 7 cells is slow, so it is measured on two steps of a drop
_NO_TOTALS = ("proven", "overconsumption", "bits_per_j")


def per_macro(scenario: Scenario, case: Case, seeds: range) -> Sample:
    """A case at its number of users in each macro cell."""
    cells = scenario.n_hexagons
    stride = SOLVER_STRIDE if case.policy.startswith("ilp") else cases.stride_of(case)
    sample = measure(scenario, case.at(cells * case.n_users), seeds, stride)
    return {key: values if key in _NO_TOTALS else values / cells for key, values in sample.items()}


def shown(found: Estimate) -> str:
    """A value with its 95% interval."""
    return f"{found.value:.3g} [{found.low:.3g}, {found.high:.3g}]"


def report(name: str, drops: int) -> None:
    """Print one model's numbers. Every model is measured on `7 · drops` macro cells."""
    scenario, start = MODELS[name], time.process_time()
    seeds, samples = range(drops * 7 // scenario.n_hexagons), {}
    for case in dict.fromkeys(cases.STATED):
        samples[case] = per_macro(scenario, case, seeds)
        print(f"{time.process_time() - start:5.0f} s  {case}", file=sys.stderr, flush=True)
    study = Study(scenario, seeds, samples)
    numbers = claims.numbers(study)
    print(f"\n## {name}: {len(seeds)} drops\n\n| Quantity | Paper | Ours | Error |\n|---|---|---|---|")
    for number in numbers:
        print(f"| {number.quantity} | {number.paper:g} | {shown(number.ours)} | {number.error:.1%} |")
    lead = study.throughput_gain(cases.CALB.at(140)) - study.throughput_gain(cases.ECORE.at(140))
    misses = sum(not number.error <= 0.1 for number in numbers)
    print(
        f"\nMedian error {claims.median_error(numbers):.1%}; {misses} of {len(numbers)} are off by over 10%."
    )
    print(f"CaLB's lead over eCORE: {shown(estimate(100 * lead))} points.")
    print(f"Without clusters at 140 users: {study.throughput(cases.NONE.at(140))[0] / 1e6:.1f} Mbit/s.")
    for case in cases.ENERGY:
        print(f"{cases.NAMES[case]}: {shown(estimate(study.energy_efficiency(case) / 1e6))} Mbit/J")
    proven = [share for case in samples if (share := study.proven(case)) is not None]
    print(f"Each ILP was solved to optimality in at least {min(proven):.0%} of its steps.", flush=True)


def main() -> None:
    """Run the models asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=10, help="of 7 macro cells each (default: 10)")
    parser.add_argument("--model", choices=MODELS, action="append", help="default: each of them")
    args = parser.parse_args()
    for name in args.model or MODELS:
        report(name, args.drops)


if __name__ == "__main__":
    main()
