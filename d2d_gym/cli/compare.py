"""`d2d-gym compare`: evaluate policies on identical seeds."""

import argparse
import itertools
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from d2d_gym.baselines import POLICIES
from d2d_gym.cli.options import add_running_arguments, add_scenario_arguments, scenario_from
from d2d_gym.errors import InputError
from d2d_gym.evaluation import PolicyFailedWarning, compare, parse_policies
from d2d_gym.scenario import DEFAULT_ENV

DEFAULT_POLICIES = "none,ecore,calb,ceea,priced"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "--policies",
        nargs="+",
        action="extend",
        metavar="LIST",
        help=f"comma-separated: {', '.join(POLICIES)}, pretrained, a run folder, an SB3 .zip or module:callable; "
        f"with options as in ilp-energy:w=0.5 and labels as in mine=module:callable. Training runs that share "
        f"a label, or a folder of seed-N runs, make one row (default: {DEFAULT_POLICIES})",
    )
    parser.add_argument(
        "--seeds", default="0:100", help="FIRST:END without END, or a list such as 3,7,10:20 (default: 0:100)"
    )
    parser.add_argument(
        "--reference",
        metavar="LABEL",
        help="what differences refer to (default: ceea, or else the first policy)",
    )
    parser.add_argument("--bound", action="store_true", help="add each seed's clairvoyant upper bound")
    parser.add_argument(
        "--out", metavar="DIR", help="write episodes.csv and the report here, or resume from here"
    )
    add_scenario_arguments(parser)
    add_running_arguments(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def parse_seeds(text: str) -> Iterable[int]:
    """The seeds of a text such as `3,7,10:20`."""
    ranges = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,19})(?::(\d{1,19}))?\s*", part)
        seeds = match and range(int(match[1]), int(match[2] or int(match[1]) + 1))
        if not seeds:
            raise InputError(
                f"--seeds takes a range such as 0:100 (0 to 99) or a list such as 3,7, got {text!r}"
            )
        ranges.append(seeds)
    return itertools.chain(*ranges)


@contextmanager
def resumable(out: str | None) -> Iterator[None]:
    """Play episodes for a command that reports failures itself, and after Ctrl-C say that `out` keeps them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PolicyFailedWarning)
            yield
    except KeyboardInterrupt:
        if out:
            print(f"\nFinished episodes are kept in {out}: the same command resumes.", file=sys.stderr)
        raise


def run(args: argparse.Namespace) -> int:
    """Compare and print the tables. The exit code is 1 if episodes failed."""
    with resumable(args.out):
        comparison = compare(
            parse_policies(*args.policies or [DEFAULT_POLICIES]),
            parse_seeds(args.seeds),
            env=args.env or DEFAULT_ENV,
            scenario=scenario_from(args, wrappers_apply=True),
            out=args.out,
            reference=args.reference,
            bound=args.bound,
            workers=args.workers,
            scheduler=args.scheduler,
            progress=not args.quiet,
        )
    print(comparison.table())
    print(f"\nReport: {comparison.out / 'report.html'}" if comparison.out else "\n--out DIR writes a report.")
    if not comparison.failures:
        return 0
    details = (
        f"tracebacks are in {comparison.out / 'failures.txt'}"
        if comparison.out
        else "--out DIR keeps tracebacks"
    )
    print(
        f"d2d-gym: error: {comparison.failures[0]} ({len(comparison.failures)} failed; {details})",
        file=sys.stderr,
    )
    return 1
