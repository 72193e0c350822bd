"""`d2d-gym scenario`: write a commented scenario file, or check one."""

import argparse
import warnings
from pathlib import Path

from d2d_gym.cli.options import add_scenario_arguments, scenario_from
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.io.advice import InputNote, in_toml
from d2d_gym.io.files import write_text
from d2d_gym.io.scenario_file import dump_scenario
from d2d_gym.io.textfile import error_at
from d2d_gym.scenario import DEFAULT_ENV, Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.epilog = "With no file, the commented scenario goes to standard output."
    words = "alone, FILE is checked if it exists, or else written"
    parser.add_argument("words", nargs="*", metavar="[write|check] FILE", help=words)
    parser.add_argument("-o", "--out", "--write", metavar="FILE", help="write the scenario here")
    parser.add_argument("--check", metavar="FILE", nargs="?", const="", help="load this file and run it")
    draw = "check, and draw the trace over the sites (.png, .pdf, .svg)"
    parser.add_argument("--draw", "--plot", metavar="PICTURE", help=draw)
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
    add_scenario_arguments(parser)


def _files(args: argparse.Namespace) -> tuple[str | None, str | None]:
    """The file to check and the file to write, from the words and the flags. "" checks the preset."""
    words, check, out = list(args.words), args.check, args.out
    if args.draw and check is None:
        check = ""
    verb = words.pop(0) if words and words[0] in ("check", "write", "new", "init") else None
    if len(words) > 1 or (words and (check or (out and verb != "check" and check is None))):
        raise InputError("give one file to write or to check (see d2d-gym scenario --help)")
    if verb == "check" or check == "":
        check = words[0] if words else check or args.scenario or ""
        if not (check or args.env or args.draw):
            raise InputError("name the file to check: d2d-gym scenario --check FILE, or --check --env ID")
    elif words and (verb or args.force or args.scenario or not Path(words[0]).expanduser().exists()):
        out = words[0]
    elif words:
        check = words[0]
    if check and args.scenario not in (None, check):
        raise InputError("--scenario and --check name two files: give one")
    return check, out


def _check(name: str, args: argparse.Namespace) -> Scenario:
    """Load the scenario, run it, and print what was understood and any warnings."""
    from d2d_gym.cli import scenario_check as check  # loads the simulator, which writing a file does not need

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        scenario = scenario_from(args)
        try:
            if args.draw:
                check.draw(Path(args.draw).expanduser(), scenario)
                print(f"drew {args.draw}")
            trial = check.run_trial(scenario)
        except InputError as error:
            raise error_at(name, None, in_toml(str(error))) from None
        summary = check.summary(scenario, trial)
        implausible = [("warning", text) for text in check.doubts(scenario, trial)]
    said = [("note" if issubclass(w.category, InputNote) else "warning", str(w.message)) for w in caught]
    notes_first = sorted(dict.fromkeys(said), key=lambda line: line[0])
    print(f"{name} is a valid scenario")
    for label, text in [*summary.items(), *notes_first, *implausible]:
        print(f"  {label:<9}{text}")
    return scenario


def _write(path: Path, scenario: Scenario, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file, such as {path / 'scenario.toml'}")
    if path.exists() and not force:
        raise InputError(f"{path} exists: check it with --check, or replace it with --force")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, dump_scenario(scenario))
    print(f"wrote {path}: edit it, then run `d2d-gym scenario --check {path}`")


def run(args: argparse.Namespace) -> None:
    """Check a scenario, write one, or both."""
    check, out = _files(args)
    args.scenario = check or args.scenario
    checking = check is not None
    scenario = _check(check or args.env or DEFAULT_ENV, args) if checking else scenario_from(args)
    if out not in (None, "-"):
        _write(Path(out).expanduser(), scenario, args.force)
    elif out or not checking:
        print(dump_scenario(scenario), end="")
