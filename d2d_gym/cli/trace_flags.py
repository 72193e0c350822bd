"""The flags `--trace` and `--trace-option`."""

import argparse
import json
import os
import re
import shlex
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.evaluation.typed_values import parse_value
from d2d_gym.io.traces import TraceMobility

_FLAG = "--trace-option"
_NAMES = "|".join(TraceMobility.OPTIONS)
_VALUE = r'"(?:[^"\\]|\\.)*"|\{.*?\}|\[.*?\]|True|False|-?\d[\d.e+-]*(?<!\.)'
_PROPOSAL = re.compile(rf"(?:(?<=set )|(?<=and )|(?<=or )|(?<=, ))((?:{_NAMES})=(?:{_VALUE}))")
_BARE_NAME = re.compile(rf"\bset (?:{_NAMES})\b")


def add_trace_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument("--trace", metavar="FILE", help="for the shift 'trace' (default: a made-up walk)")
    text = "how to read or place that trace, such as fps=25 or place=fit; repeatable (see docs/reference/traces.md)"
    parser.add_argument(_FLAG, action="append", default=[], metavar="KEY=VALUE", help=text)


def _value(text: str) -> Any:
    """A value as in a policy's options, or as JSON or TOML writes it. Anything else is text."""
    if isinstance(value := parse_value(text), int | float):
        return value
    with suppress(ValueError):
        return json.loads(text)
    if text.startswith(("{", "[")):
        with suppress(ValueError):
            return tomllib.loads(f"value = {text}")["value"]
    return text


def _as_flags(message: str) -> str:
    """The message with its proposed options as they are typed on the command line."""
    message = _PROPOSAL.sub(lambda found: f"{_FLAG} {shlex.quote(found[1])}", message)
    return f"{message}; an option is given as {_FLAG} KEY=VALUE" if _BARE_NAME.search(message) else message


@contextmanager
def given_trace(args: argparse.Namespace) -> Iterator[dict[str, Any] | None]:
    """The path and options that the flags give, if any. Meanwhile, advice on that trace names the flag."""
    if args.trace is None:
        if args.trace_option:
            raise InputError(f"{_FLAG} needs --trace FILE; a scenario file takes the options under [trace]")
        yield None
        return
    options = {}
    for option in args.trace_option:
        key, equals, text = option.partition("=")
        if not equals:
            raise InputError(f"{_FLAG} takes KEY=VALUE, such as fps=25, got {option!r}")
        options[key] = _value(text)
    show, name = warnings.showwarning, os.path.basename(os.path.realpath(args.trace))

    def show_with_flags(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        show(category(_as_flags(str(message))) if name in str(message) else message, category, *place, **more)

    warnings.showwarning = show_with_flags
    try:
        yield options | {"path": args.trace}
    except InputError as error:
        if not (args.scenario and str(error).startswith(args.scenario)):
            error.args = (_as_flags(str(error)),)
        raise
    finally:
        warnings.showwarning = show
