"""`d2d-gym benchmark`: set policies beside the stored scores of ours."""

import argparse
import re
import sys
from typing import Any

from d2d_gym.benchmarking import benchmark
from d2d_gym.benchmarking.rules import SEEDS, TASKS
from d2d_gym.cli.compare import parse_seeds, resumable
from d2d_gym.cli.options import add_policies_argument, add_running_arguments
from d2d_gym.errors import InputError
from d2d_gym.evaluation import parse_policies
from d2d_gym.evaluation.policies.specs import parse_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    policies = "comma-separated, as for compare, such as mine=rule.py:act or mine=runs/{task}; {task} is the task's id"
    add_policies_argument(parser, policies, "print the references alone")
    tasks = "comma-separated (default: %(default)s)"
    parser.add_argument("--tasks", default=",".join(TASKS), metavar="LIST", help=tasks)
    seeds = "a part of the seeds: FIRST:END without END, or a list such as 3,7,10:20 (default: %(default)s)"
    parser.add_argument("--seeds", default=f"0:{len(SEEDS)}", help=seeds)
    parser.add_argument(
        "--declare",
        action="append",
        default=[],
        metavar="LABEL:FACTS",
        help="what cannot be told from a policy itself, as in "
        "mine:track=observation,task_built_in=false,reward_shaped=true,steps=50000; may be repeated",
    )
    out = "write the episodes, the tables and rliable.json here, or resume from here"
    parser.add_argument("--out", metavar="DIR", help=out)
    add_running_arguments(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def _declarations(texts: list[str]) -> dict[str, dict[str, Any]]:
    declared = {}
    for text in texts:
        if not (match := re.fullmatch(r"(.+):(\s*\w+\s*=[^:]*)", text)):
            raise InputError(f"--declare takes LABEL:KEY=VALUE, such as mine:track=observation, got {text!r}")
        if match[1] in declared:
            raise InputError(f"{match[1]!r} is declared twice: separate its facts by commas")
        declared[match[1]] = parse_options(text, match[2])
    return declared


def run(args: argparse.Namespace) -> int:
    """Play each task and print its table. The exit code is 1 if episodes failed."""
    with resumable(args.out):
        result = benchmark(
            parse_policies(*args.policies) if args.policies else None,
            parse_seeds(args.seeds),
            tasks=args.tasks,
            declare=_declarations(args.declare),
            out=args.out,
            workers=args.workers,
            scheduler=args.scheduler,
            progress=not args.quiet,
        )
    print(result.table())
    print(f"\nTables and rliable.json: {result.out}" if result.out else "\n--out DIR keeps the results.")
    played = {task: r.comparison for task, r in result.tasks.items() if r.comparison}
    failures = [f"on {task}, {failure}" for task, c in played.items() for failure in c.failures]
    if failures:
        print(f"d2d-gym: error: {failures[0]} ({len(failures)} failed)", file=sys.stderr)
    return 1 if failures else 0
