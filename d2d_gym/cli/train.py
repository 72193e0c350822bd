"""`d2d-gym train`: train an agent, then compare it with the baselines on held-out seeds."""

import argparse
import dataclasses
import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from d2d_gym import agents, limits
from d2d_gym.cli.options import add_scenario_arguments, scenario_from
from d2d_gym.errors import InputError
from d2d_gym.evaluation import compare, parse_policies
from d2d_gym.fields import check_number

if TYPE_CHECKING:
    from d2d_gym.training import Run

BASELINES = "none,random,ecore,calb,ceea,ilp,priced"
RUNS = Path("runs")
AGENT = "agent"  # its label in the table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help=f"the run's folder (default: a new one in {RUNS}/)")
    parser.add_argument(
        "--resume",
        nargs="?",
        const="",
        metavar="DIR",
        help=f"go on with the run in DIR, in --out or else the latest in {RUNS}/; --steps may extend it",
    )
    parser.add_argument(
        "--baselines", default=BASELINES, metavar="LIST", help=f"to compare with (default: {BASELINES})"
    )
    parser.add_argument(
        "--test-episodes",
        type=int,
        default=100,
        metavar="N",
        help="compare on seeds 0 to N - 1 at the end; 0 skips it (default: 100)",
    )
    parser.add_argument("--device", default="cpu", help="where torch computes the updates (default: cpu)")
    parser.add_argument("--tensorboard", action="store_true", help="also log for TensorBoard")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    add_scenario_arguments(parser)
    group = parser.add_argument_group("budget and hyperparameters")
    for field in dataclasses.fields(agents.Settings):
        group.add_argument(
            f"--{field.name.replace('_', '-')}",
            type=type(field.default),
            metavar="N" if field.type is int else "X",
            help=f"{field.metadata['doc']} (default: {field.default})",
        )


def _new_folder(seed: int) -> Path:
    folder = stem = RUNS / f"{time.strftime('%Y%m%d-%H%M%S')}-seed{seed}"
    while folder.exists():
        folder = stem.with_name(f"{folder.name}+")
    return folder


def _latest_folder() -> Path:
    logs = sorted(RUNS.glob("*/progress.csv"), key=lambda path: path.stat().st_mtime)
    if not logs:
        raise InputError(f"there is no run in {RUNS}/ to resume: name its folder, as in --resume DIR")
    return logs[-1].parent


def _run_from(args: argparse.Namespace) -> "Run":
    from d2d_gym.training import Run  # loads torch

    names = (field.name for field in dataclasses.fields(agents.Settings))
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    if args.resume is None:
        settings, scenario = agents.Settings(**given), scenario_from(args)
        return Run(args.out or _new_folder(settings.seed), scenario, settings)
    if args.resume and args.out and Path(args.resume).resolve() != Path(args.out).resolve():
        raise InputError("a run resumes in its own folder: give --resume DIR without --out")
    training = Run.resume(args.resume or args.out or _latest_folder())
    for name, value in given.items():
        if name != "steps" and value != (stored := getattr(training.settings, name)):
            raise InputError(
                f"this run has --{name.replace('_', '-')} {stored}; only --steps can change on --resume"
            )
    if (args.env or args.scenario or args.users is not None) and scenario_from(args) != training.scenario:
        raise InputError(
            "this run has another scenario: leave out --env, --scenario and --users with --resume"
        )
    training.settings = dataclasses.replace(training.settings, **given)
    return training


def run(args: argparse.Namespace) -> int:
    from d2d_gym.training.run import COMPARISON

    check_number("--test-episodes", args.test_episodes, 0, limits.FIRST_TRAINING_SEED, whole=True)
    baselines = parse_policies(args.baselines) if args.baselines else {}
    if AGENT in baselines:
        raise InputError(f"the label {AGENT!r} is kept for the agent being trained")
    training = _run_from(args)
    training.commands += (shlex.join(["d2d-gym", "train", *args.argv]),)
    if not args.quiet:
        print(f"Training into {training.folder}. The first run also compiles the simulator.", file=sys.stderr)
    try:
        training.train(baselines, args.device, args.tensorboard, not args.quiet)
        print(f"Saved the agent and its learning curve in {training.folder}")
        if not args.test_episodes:
            return 0
        comparison = compare(
            {AGENT: training.folder, **baselines},
            range(args.test_episodes),
            scenario=training.scenario,
            out=training.folder / COMPARISON,
            reference="calb" if "calb" in baselines and not training.scenario.energy_weight else None,
            progress=not args.quiet,
        )
    except KeyboardInterrupt:
        if training.resumed:
            print(
                f"\nGo on with: d2d-gym train --resume {shlex.quote(str(training.folder))}", file=sys.stderr
            )
        raise
    print(f"\n{comparison.table()}\n\nReport: {training.folder / COMPARISON / 'report.html'}")
    return 1 if comparison.failures else 0
