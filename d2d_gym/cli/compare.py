"""`d2d-gym compare`: evaluate policies on identical seeds."""

import argparse
import itertools
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from d2d_gym import limits
from d2d_gym.baselines import POLICIES
from d2d_gym.cli.options import (
    add_policies_argument,
    add_running_arguments,
    add_scenario_arguments,
)
from d2d_gym.errors import InputError
from d2d_gym.evaluation import PolicyFailedWarning, compare, parse_policies
from d2d_gym.evaluation.run_compare import VALIDATION
from d2d_gym.evaluation.typed_values import whole_number
from d2d_gym.scenario import DEFAULT_ENV

DEFAULT_POLICIES = "none,ecore,calb,ceea,priced"
_POLICIES_HELP = (
    f"comma-separated: {', '.join(POLICIES)}, pretrained, a run folder, an SB3 .zip or module:callable; with "
    "options as in ilp-energy:w=0.5 and labels as in mine=module:callable. Training runs that share a label, "
    "or a folder of seed-N runs, make one row"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add_comparison_arguments(parser, DEFAULT_POLICIES, 100, DEFAULT_ENV, "episodes.csv and the report")
    parser.add_argument("--bound", action="store_true", help="add each seed's clairvoyant upper bound")


def add_comparison_arguments(
    parser: argparse.ArgumentParser, policies: str, n_seeds: int, env: str, files: str
) -> None:
    """Add the flags that `compare` and `robustness` share, with these defaults. --out writes the `files`."""
    add_policies_argument(parser, _POLICIES_HELP, policies)
    seeds = (
        f"FIRST:END without END, a list such as 3,7,10:20, or {VALIDATION} for tuning (default: %(default)s)"
    )
    parser.add_argument("--seeds", default=f"0:{n_seeds}", help=seeds)
    reference = "what differences refer to (default: ceea, or else the first policy)"
    parser.add_argument("--reference", metavar="LABEL", help=reference)
    parser.add_argument("--out", metavar="DIR", help=f"write {files} here, or resume from here")
    add_scenario_arguments(parser, env)
    add_running_arguments(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def comparison_options(args: argparse.Namespace, default_policies: str) -> dict[str, Any]:
    """Those flags as keywords of the functions `compare` and `robustness`."""
    return {
        "policies": parse_policies(*args.policies or [default_policies]),
        "seeds": parse_seeds(args.seeds),
        "env": args.env,
        "scenario": args.scenario,
        "n_users": args.users,
        "out": args.out,
        "reference": args.reference,
        "workers": args.workers,
        "scheduler": args.scheduler,
        "progress": not args.quiet,
    }


def parse_seeds(text: str) -> Iterable[int]:
    """The seeds of a text such as `3,7,10:20` or `validation`."""
    ranges = [_seed_range(part.strip()) for part in text.split(",")]
    if not all(ranges):
        raise InputError(
            f"--seeds takes a range such as 0:100 (0 to 99), a list such as 3,7 or {VALIDATION}, got {text!r}"
        )
    return itertools.chain(*ranges)


def _seed_range(text: str) -> range:
    """Empty if the text names no seeds."""
    if text.lower() == VALIDATION:
        return limits.VALIDATION_SEEDS
    first, colon, end = text.partition(":")
    with suppress(ValueError):
        if (start := whole_number(first)) >= 0:
            return range(start, whole_number(end) if colon else start + 1)
    return range(0)


@contextmanager
def resumable(out: str | None) -> Iterator[None]:
    """Silence the warning on failed policies, which the command reports itself. After Ctrl-C, say how to resume."""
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
        comparison = compare(bound=args.bound, **comparison_options(args, DEFAULT_POLICIES))
    folder, failures = comparison.out, comparison.failures
    print(comparison.table())
    print(f"\nReport: {folder / 'report.html'}" if folder else "\n--out DIR writes a report.")
    if failures:
        details = f"tracebacks are in {folder / 'failures.txt'}" if folder else "--out DIR keeps tracebacks"
        print(f"d2d-gym: error: {failures[0]} ({len(failures)} failed; {details})", file=sys.stderr)
    return 1 if failures else 0
