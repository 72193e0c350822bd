"""The flags `--trace` and `--trace-option`."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager

from d2d_gym.io.traces import TraceMobility


def add_trace_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument("--trace", metavar="FILE", help="for the shift 'trace' (default: a made-up walk)")


@contextmanager
def given_trace(args: argparse.Namespace) -> Iterator[TraceMobility | None]:
    """The trace that the flags give, if any."""
    yield None if args.trace is None else TraceMobility(args.trace)
