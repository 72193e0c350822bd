"""The `d2d-gym` command. Each subcommand is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from d2d_gym.errors import InputError, suggest
from d2d_gym.version import __version__

COMMANDS = {
    "train": "train an agent and compare it with the paper's baselines",
    "compare": "evaluate policies on identical seeds and write a report",
    "reproduce": "reproduce the paper's table and figures",
    "render": "draw policies side by side as a PNG or GIF",
    "scenario": "write a commented scenario file, or check one",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _run(argv: Sequence[str]) -> int:
    parser = _Parser(prog="d2d-gym", description="Clustering phones over device-to-device links.")
    parser.add_argument("--version", action="version", version=f"d2d-gym {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    parsers = {
        name: commands.add_parser(name, help=text, description=text) for name, text in COMMANDS.items()
    }
    if not argv or argv[0] not in COMMANDS:
        if argv and not argv[0].startswith("-"):
            raise InputError(f"unknown command {argv[0]!r}: {suggest(argv[0], COMMANDS)}")
        parser.parse_args(argv or ["--help"])  # prints the help, the version or an error, and exits
    module, parser = importlib.import_module(f"d2d_gym.cli.{argv[0]}"), parsers[argv[0]]
    module.add_arguments(parser)
    args, unknown = parser.parse_known_args(argv[1:], argparse.Namespace(argv=argv[1:]))
    if unknown:
        flags = [flag for action in parser._actions for flag in action.option_strings]
        raise InputError(f"unknown argument {unknown[0]!r}: {suggest(unknown[0].partition('=')[0], flags)}")
    return module.run(args) or 0


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return _run(sys.argv[1:] if argv is None else argv)
    except (InputError, OSError) as error:
        print(f"d2d-gym: error: {error}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, SystemError) as error:
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:  # how Ctrl-C comes out of compiled code
            cause = cause.__cause__
        if not isinstance(cause, KeyboardInterrupt):
            raise
        print("\nd2d-gym: interrupted", file=sys.stderr)
        return 130
