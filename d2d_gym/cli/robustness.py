"""`d2d-gym robustness`: score policies, without retraining, away from their task."""

import argparse
import sys

from d2d_gym.cli.compare import parse_seeds, resumable
from d2d_gym.cli.options import add_running_arguments, add_scenario_arguments, scenario_from
from d2d_gym.evaluation import parse_policies
from d2d_gym.evaluation.run_robustness import DEFAULT_SEEDS, URBAN_ENV, robustness
from d2d_gym.evaluation.shifts import SHIFTS

DEFAULT_POLICIES = "rsrp,margin,priced"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "--policies",
        nargs="+",
        action="extend",
        metavar="LIST",
        help=f"as for d2d-gym compare, your own included (default: {DEFAULT_POLICIES})",
    )
    parser.add_argument(
        "--seeds",
        default=f"0:{DEFAULT_SEEDS}",
        help="of each shift: FIRST:END without END, or a list such as 3,7,10:20 (default: %(default)s)",
    )
    parser.add_argument(
        "--shifts", metavar="LIST", help=f"some of {', '.join(SHIFTS)} (default: all that apply)"
    )
    parser.add_argument(
        "--trace", metavar="FILE", help="for the shift 'trace' (default: a made-up street walk)"
    )
    parser.add_argument(
        "--reference", metavar="LABEL", help="what differences refer to, as for d2d-gym compare"
    )
    parser.add_argument(
        "--out", metavar="DIR", help="write robustness.md and robustness.csv here, or resume from here"
    )
    add_scenario_arguments(parser, URBAN_ENV)
    add_running_arguments(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> int:
    """Play every shift and print the table. The exit code is 1 if episodes failed."""
    args.env = args.env or URBAN_ENV
    with resumable(args.out):
        result = robustness(
            parse_policies(*args.policies or [DEFAULT_POLICIES]),
            parse_seeds(args.seeds),
            env=args.env,
            scenario=scenario_from(args, wrappers_apply=True),
            shifts=args.shifts,
            trace=args.trace,
            out=args.out,
            reference=args.reference,
            workers=args.workers,
            scheduler=args.scheduler,
            progress=not args.quiet,
        )
    print(result.table())
    print(f"Tables and each shift's report: {result.out}" if result.out else "--out DIR keeps the results.")
    failures = [(shift, failure) for shift, c in result.comparisons.items() for failure in c.failures]
    if failures:
        print(
            f"d2d-gym: error: in {failures[0][0]}, {failures[0][1]} ({len(failures)} failed)", file=sys.stderr
        )
    return 1 if failures else 0
