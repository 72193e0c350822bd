"""`d2d-gym reproduce`: the paper's table, figures and stated numbers."""

import argparse
from pathlib import Path

from d2d_gym.cli.options import add_running_arguments
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.paper import cases
from d2d_gym.paper.report import REPORT, claim_folder, write_report
from d2d_gym.paper.study import run_study
from d2d_gym.parallel.pool import MAX_WORKERS

DEFAULT_DROPS, MAX_DROPS = 500, 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument("--out", metavar="DIR", required=True, help="write the tables and figures here")
    drops = "networks to average over, seeds 0 to N-1 (default: %(default)s; the paper has 1000)"
    parser.add_argument("--drops", type=int, default=DEFAULT_DROPS, metavar="N", help=drops)
    scenario = "a TOML file that changes the model; the paper sets n_users"
    parser.add_argument("--scenario", metavar="FILE", help=scenario)
    add_running_arguments(parser, scheduler=False)
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> None:
    """Run the paper's cases, write the folder and print the tables."""
    drops = check_number("--drops", args.drops, 2, MAX_DROPS, whole=True)
    if args.workers is not None:
        check_number("--workers", args.workers, 1, MAX_WORKERS, whole=True)
    folder, scenario = Path(args.out).expanduser(), resolve_scenario(scenario=args.scenario)
    if not isinstance(scenario.mobility, str):
        raise InputError(
            f"{args.scenario} moves users by a trace, but the paper's results are for fixed numbers of users: "
            "remove [trace], or use d2d-gym compare"
        )
    if scenario.has_delays:
        raise InputError(
            f"{args.scenario} has file_traffic or delays, but the paper's results are for steady traffic, exact "
            "reports and links that are up at once: use d2d-gym compare"
        )
    claim_folder(folder, scenario, drops)
    study = run_study(scenario, cases.ALL, range(drops), args.workers, not args.quiet)
    claim_folder(folder, scenario, drops)  # another run may have finished there meanwhile
    print(write_report(study, folder))
    print(f"\nReport: {folder / REPORT}")
