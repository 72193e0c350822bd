"""`d2d-gym robustness`: score policies, without retraining, away from their task."""

import argparse
import sys

from d2d_gym.cli.compare import add_comparison_arguments, comparison_options, resumable
from d2d_gym.cli.trace_flags import add_trace_arguments, given_trace
from d2d_gym.evaluation.run_robustness import DEFAULT_SEEDS, URBAN_ENV, robustness
from d2d_gym.evaluation.shifts import SHIFTS

DEFAULT_POLICIES = "rsrp,margin,priced"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    files = "robustness.md and robustness.csv"
    add_comparison_arguments(parser, DEFAULT_POLICIES, DEFAULT_SEEDS, URBAN_ENV, files)
    shifts = f"some of {', '.join(SHIFTS)}, each played on all seeds (default: all that apply)"
    parser.add_argument("--shifts", metavar="LIST", help=shifts)
    add_trace_arguments(parser)
    parser.add_argument("--radio-map", metavar="FILE", help="add the shift 'radio-map': the task on this map")


def run(args: argparse.Namespace) -> int:
    """Play every shift and print the table. The exit code is 1 if episodes failed."""
    with resumable(args.out), given_trace(args) as trace:
        options = comparison_options(args, DEFAULT_POLICIES)
        result = robustness(shifts=args.shifts, trace=trace, radio_map=args.radio_map, **options)
    print(result.table())
    print(f"Tables and each shift's report: {result.out}" if result.out else "--out DIR keeps the results.")
    failures = [(shift, failure) for shift, c in result.comparisons.items() for failure in c.failures]
    if failures:
        shift, first = failures[0]
        print(f"d2d-gym: error: in {shift}, {first} ({len(failures)} failed)", file=sys.stderr)
    return 1 if failures else 0
