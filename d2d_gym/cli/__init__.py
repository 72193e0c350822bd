"""The `d2d-gym` command. Each subcommand is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import errno
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from tqdm import tqdm

from d2d_gym.errors import InputError, suggest
from d2d_gym.parallel.closed_pipes import closed_pipes_ignored
from d2d_gym.parallel.messages import input_warnings_to
from d2d_gym.version import __version__

COMMANDS = {
    "train": "train an agent and compare it with the paper's baselines",
    "compare": "evaluate policies on identical seeds and write a report",
    "benchmark": "set your policies beside the stored scores of ours, on the three benchmark tasks",
    "robustness": "score policies, without retraining, on other loads, speeds, channels and budgets",
    "reproduce": "reproduce the paper's table and figures",
    "report": "show and rebuild the report in a folder that another command wrote",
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
    for name, text in COMMANDS.items():
        commands.add_parser(name, help=text, description=text)
    if not argv or argv[0] not in COMMANDS:
        if argv and not argv[0].startswith("-"):
            raise InputError(f"unknown command {argv[0]!r}: {suggest(argv[0], COMMANDS)}")
        parser.parse_args(argv or ["--help"])  # prints the help, the version or an error, and exits
    module, parser = importlib.import_module(f"d2d_gym.cli.{argv[0]}"), commands.choices[argv[0]]
    from d2d_gym.evaluation.typed_values import whole_number  # loads the simulator

    parser.register("type", int, whole_number)
    module.add_arguments(parser)
    args, unknown = parser.parse_known_args(argv[1:], argparse.Namespace(argv=argv[1:]))
    if unknown:
        flags = [flag for action in parser._actions for flag in action.option_strings]
        raise InputError(f"unknown argument {unknown[0]!r}: {suggest(unknown[0].partition('=')[0], flags)}")
    return module.run(args) or 0


def _print_warning(message: str, printed: set[str]) -> None:
    """Print each distinct warning once, as one line without a place in the code."""
    if (text := " ".join(message.split())) not in printed:
        printed.add(text)
        tqdm.write(f"warning: {text}", sys.stderr)  # above a progress bar, if there is one


def _explained(error: Exception) -> str:
    text = str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        place = f" while writing {error.filename}" if error.filename else ""
        text = f"the disk is full{place} ({error.strerror}): free some space."
    return " ".join([text, *getattr(error, "__notes__", ())])


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Args:
        argv: The words after `d2d-gym`; by default those of this process.

    Returns:
        The exit code: 0, 1 if episodes failed, 2 for wrong input or a file that cannot be written, 130 after Ctrl-C.
    """
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")  # labels and paths may hold any character
    with suppress(OSError), closed_pipes_ignored():
        return _exit_code(sys.argv[1:] if argv is None else argv)
    return 2  # not even the error could be written


def _exit_code(argv: Sequence[str]) -> int:
    """Run a command, and report on standard error what stopped it."""
    printed: set[str] = set()
    try:
        with warnings.catch_warnings(), input_warnings_to(lambda text: _print_warning(text, printed)):
            code = _run(argv)
        print(end="", flush=True)  # a full disk may show only now
        return code
    except (InputError, OSError) as error:
        print(f"d2d-gym: error: {_explained(error)}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, SystemError) as error:
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:  # how Ctrl-C comes out of compiled code
            cause = cause.__cause__
        if not isinstance(cause, KeyboardInterrupt):
            raise
        print("\nd2d-gym: interrupted", file=sys.stderr)
        return 130
