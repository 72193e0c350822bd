"""Flags that several commands share."""

import argparse

from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.scenario import DEFAULT_ENV, PRESETS, Scenario


def add_scenario_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("task")
    group.add_argument("--env", metavar="ID", help=f"one of {', '.join(PRESETS)} (default: {DEFAULT_ENV})")
    group.add_argument(
        "--scenario", metavar="FILE", help="a TOML file that changes the environment's scenario"
    )
    group.add_argument("--users", type=int, metavar="N", help="the number of users")


def scenario_from(args: argparse.Namespace) -> Scenario:
    changes = {} if args.users is None else {"n_users": args.users}
    return resolve_scenario(args.env or DEFAULT_ENV, args.scenario, **changes)
