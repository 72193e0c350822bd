"""`d2d-gym scenario`: write a commented scenario file, or check one."""

import argparse
import warnings
from pathlib import Path

import numpy as np

from d2d_gym.cli.options import add_scenario_arguments, scenario_from
from d2d_gym.errors import InputError
from d2d_gym.io.files import write_text
from d2d_gym.io.scenario_file import dump_scenario
from d2d_gym.io.textfile import error_at
from d2d_gym.io.traces import TraceMobility
from d2d_gym.scenario import Scenario

_TRIAL_STEPS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "With no file, the commented scenario goes to standard output."
    parser.add_argument(
        "words",
        nargs="*",
        metavar="[write|check] FILE",
        help="alone, FILE is checked if it exists, or else written",
    )
    parser.add_argument("-o", "--out", "--write", metavar="FILE", help="write the scenario here")
    parser.add_argument("--check", metavar="FILE", nargs="?", const="", help="load this file and run it")
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
    add_scenario_arguments(parser)


def _files(args: argparse.Namespace) -> tuple[str | None, str | None]:
    """The file to check and the file to write, from the words and the flags."""
    words, check, out = list(args.words), args.check, args.out
    verb = words.pop(0) if words and words[0] in ("check", "write", "new", "init") else None
    if len(words) > 1 or (words and (check or (out and verb != "check" and check is None))):
        raise InputError("give one file to write or to check (see d2d-gym scenario --help)")
    if verb == "check" or check == "":
        check = words[0] if words else check or args.scenario
        if not check:
            raise InputError("name the file to check: d2d-gym scenario --check FILE")
    elif words and (verb or args.force or args.scenario or not Path(words[0]).expanduser().exists()):
        out = words[0]
    elif words:
        check = words[0]
    if check and args.scenario not in (None, check):
        raise InputError("--scenario and --check name two files: give one")
    return check, out


def _trial(scenario: Scenario) -> str:
    """Run the start of seed 0 without clustering."""
    from d2d_gym.env.single import D2DClusterEnv  # compiles the simulator, which writing a file does not need

    env = D2DClusterEnv(scenario)
    env.reset(seed=0)
    present, throughput_bps = [], []
    for _ in range(min(scenario.n_steps, _TRIAL_STEPS)):
        present.append(int(env.snapshot().present.sum()))
        throughput_bps.append(env.step(np.zeros(scenario.n_users, int))[4]["throughput_dl_bps"])
    users = f"{min(present)} to {max(present)}" if min(present) < max(present) else present[0]
    return (
        f"{len(present)} steps without clustering: {users} users present, "
        f"{np.mean(throughput_bps) / 1e6:.3g} Mbit/s downlink"
    )


def _summary(s: Scenario) -> dict[str, str]:
    x_min, y_min, x_max, y_max = s.bounds_m
    if isinstance(s.mobility, TraceMobility):
        mobility = f'{repr(s.mobility.trace).strip("<>")}, place = "{s.mobility.placement(s)}"'
    else:
        mobility = f"{s.mobility} at {s.speed_kmh:g} km/h, {len(s.hotspots)} hotspot(s)"
    return {
        "episode": f"{s.n_users:,} users, {s.n_steps:,} steps of {s.step_s:g} s",
        "layout": f"{s.n_cells} serving cell(s), users within {x_max - x_min:,.0f} m by {y_max - y_min:,.0f} m",
        "traffic": ", ".join(
            f"{c.share:.0%} {c.name or 'at'} {c.dl_bps / 1e3:,g}/{c.ul_bps / 1e3:,g}" for c in s.traffic
        )
        + " kbit/s down/up",
        "mobility": mobility,
        "seed 0": _trial(s),
    }


def _check(path: str, scenario: Scenario) -> None:
    with warnings.catch_warnings(record=True) as caught:
        try:
            summary = _summary(scenario)
        except InputError as error:
            raise error_at(path, None, error) from None
    print(f"{path} is a valid scenario")
    for label, text in [*summary.items(), *(("warning", warning.message) for warning in caught)]:
        print(f"  {label:<9}{text}")


def _write(path: Path, scenario: Scenario, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file, such as {path / 'scenario.toml'}")
    if path.exists() and not force:
        raise InputError(f"{path} exists: check it with --check, or replace it with --force")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, dump_scenario(scenario))
    print(f"wrote {path}: edit it, then run `d2d-gym scenario --check {path}`")


def run(args: argparse.Namespace) -> None:
    check, out = _files(args)
    args.scenario = check or args.scenario
    scenario = scenario_from(args)
    if check:
        _check(check, scenario)
    if out not in (None, "-"):
        _write(Path(out).expanduser(), scenario, args.force)
    elif out or not check:
        print(dump_scenario(scenario), end="")
