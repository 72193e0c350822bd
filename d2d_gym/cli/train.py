"""`d2d-gym train`: train an agent, then compare it with the baselines on held-out seeds."""

import argparse
import dataclasses
import itertools
import json
import os
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from d2d_gym import limits
from d2d_gym.agents.registry import ALGORITHMS, OwnAlgo, default_algo, default_algos, register
from d2d_gym.agents.settings import ALGOS, SHARED, Settings
from d2d_gym.cli.compare import parse_seeds
from d2d_gym.cli.options import add_scenario_arguments, scenario_from
from d2d_gym.errors import InputError
from d2d_gym.evaluation import parse_policies
from d2d_gym.evaluation.policies.registered_ids import training_wrappers
from d2d_gym.evaluation.policies.specs import StoredSpec
from d2d_gym.evaluation.run_compare import VALIDATION
from d2d_gym.evaluation.typed_values import parse_value
from d2d_gym.fields import check_number
from d2d_gym.scenario import PRESETS, Scenario

if TYPE_CHECKING:
    from d2d_gym.training import Run, RunGroup

BASELINES = "none,random,ecore,calb,ceea,ilp,priced"
COUPLED_BASELINES = "none,rsrp,ecore,margin,planned,search"  # where interference follows the load
FILE_BASELINES = "none,rsrp,ceea,backlog"
RUNS = Path("runs")
AGENT, UNTRAINED = "agent", "agent-untrained"  # their labels in the table
TEST_EPISODES = 100
_FIELDS = [field for field in dataclasses.fields(Settings) if field.name not in ("algo", "overrides")]
# The options that decide what the folder will hold, with their defaults. `--resume` keeps each as last given.
_REMEMBERED = {"baselines": None, "test_episodes": TEST_EPISODES, "device": "cpu", "tensorboard": False}
# The printed command that continues a run repeats these, since an interrupted command may not have stored them.
_REPEATED = ("algo", "steps", "seeds", *_REMEMBERED, "workers", "scheduler", "quiet")


def default_baselines(scenario: Scenario) -> str:
    """The rules that a run is compared with, the task's best among them."""
    if scenario.file_traffic:
        return FILE_BASELINES
    rules = COUPLED_BASELINES if scenario.interference == "load" else BASELINES
    return f"{rules},load" if scenario.throughput_weight else rules


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags: its own, the task's, and one for each field of `Settings`."""
    described = "; ".join(f"{name}: {ALGORITHMS[name].doc}" for name in ALGOS)
    defaults = "; ".join(f"{name} for {', '.join(ids)}" for name, ids in default_algos().items())
    parser.add_argument(
        "--algo",
        metavar="NAME",
        help=f"{described}; FILE.py:NAME: your own (the default follows the scenario: {defaults})",
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting; may be repeated"
    )
    parser.add_argument("--out", metavar="DIR", help=f"the run's folder (default: a new one in {RUNS}/)")
    parser.add_argument(
        "--resume",
        nargs="?",
        const="",
        metavar="DIR",
        help=f"go on with the run in DIR, in --out or else the latest in {RUNS}/; --steps may extend it",
    )
    parser.add_argument(
        "--baselines",
        metavar="LIST",
        help=f"to compare with (default: {BASELINES}; under load coupling {COUPLED_BASELINES}; "
        f"for throughput also load; for files {FILE_BASELINES})",
    )
    parser.add_argument(
        "--test-episodes",
        type=int,
        metavar="N",
        help=f"compare on seeds 0 to N - 1 at the end; 0 skips it (default: {TEST_EPISODES})",
    )
    parser.add_argument("--device", help="where torch computes the updates (default: cpu)")
    parser.add_argument(
        "--tensorboard", action=argparse.BooleanOptionalAction, help="also log for TensorBoard"
    )
    parser.add_argument("--quiet", action="store_true", default=None, help="show no progress")
    several = parser.add_argument_group("several training seeds")
    several.add_argument(
        "--seeds", metavar="LIST", help="train a run for each, such as 0,1,2 or 0:5 (0 to 4)"
    )
    several.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="processes for the seeds and the final comparison (default: one per core)",
    )
    several.add_argument("--scheduler", metavar="ADDRESS", help="use the workers of a Dask scheduler instead")
    add_scenario_arguments(parser)
    groups = parser.add_argument_group("budget"), parser.add_argument_group("hyperparameters of --algo ppo")
    for field in _FIELDS:
        by_algo = ", ".join(f"{getattr(Settings(algo=algo), field.name)} for {algo}" for algo in ALGOS)
        groups[field.name not in SHARED].add_argument(
            _flag(field.name),
            type=int if field.type is int else float,
            metavar="N" if field.type is int else "X",
            help=f"{field.metadata['doc']} (default: {by_algo if field.default is None else field.default})",
        )


def _overrides(args: argparse.Namespace) -> dict[str, Any]:
    """The values of `--set`: as in a policy's options, or JSON."""
    values: dict[str, Any] = {}
    for item in args.set:
        key, _, text = (part.strip() for part in item.partition("="))
        if not key or not text:
            raise InputError(f"--set takes KEY=VALUE, such as learning_rate=1e-3, got {item!r}")
        if key in values or (key in (field.name for field in _FIELDS) and getattr(args, key) is not None):
            raise InputError(f"{key} is given twice")
        values[key] = parse_value(text)
        if isinstance(values[key], str):
            with suppress(ValueError):
                values[key] = json.loads(text, parse_float=parse_value)
    return values


def _options(args: argparse.Namespace, training: "Run | RunGroup") -> dict[str, Any]:
    """The options in `_REMEMBERED`: as given now, or else as the run has stored them."""
    stored = _options_in(training.commands) if training.options is None else training.options
    options = {name: stored.get(name, default) for name, default in _REMEMBERED.items()}
    options |= {name: getattr(args, name) for name in _REMEMBERED if getattr(args, name) is not None}
    for name, kind in {"baselines": str | None, "device": str, "tensorboard": bool}.items():
        if not isinstance(options[name], kind):  # type: ignore[arg-type]
            raise InputError(
                f"{training.folder} has stored {name} = {options[name]!r:.80}: give {_flag(name)}"
            )
    return options


def _options_in(commands: tuple[str, ...]) -> dict[str, Any]:
    """The options of a run from 0.3.0 or earlier, which holds them only in the text of its commands."""
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False)
    options: dict[str, Any] = {}
    add_arguments(parser)
    for command in commands:
        with suppress(argparse.ArgumentError, ValueError):  # from Python, any text can be stored as a command
            given = vars(parser.parse_known_args(shlex.split(command)[2:])[0])
            options |= {name: given[name] for name in _REMEMBERED if given[name] is not None}
    return options


def _baselines(text: str, named: bool) -> dict[str, Any]:
    """The specs by label. Unless the user `named` them in this command, none of them may run code."""
    baselines = parse_policies(text) if text else {}
    if named:
        return baselines
    try:
        return {
            label: list(map(StoredSpec, spec)) if isinstance(spec, list) else StoredSpec(spec)
            for label, spec in baselines.items()
        }
    except InputError as error:
        raise InputError(f"this run's baseline {error}: --baselines {shlex.quote(text)}") from None


def _scenario(args: argparse.Namespace) -> Scenario:
    if args.env and (wrappers := training_wrappers(args.env)):
        raise InputError(
            f"{args.env} has wrappers ({', '.join(wrappers)}), and train cannot apply them: put the change into "
            "the scenario or into an own algorithm, or train on gym.make of this id with your own program"
        )
    return scenario_from(args)


def _latest_folder() -> Path:
    from d2d_gym.training.folder import DESCRIPTION, SEEDS
    from d2d_gym.training.progress import CSV

    def touched(folder: Path) -> float:
        patterns = (DESCRIPTION, SEEDS, CSV, f"seed-*/{CSV}")
        return max(path.stat().st_mtime for pattern in patterns for path in folder.glob(pattern))

    folders = [path.parent for name in (DESCRIPTION, SEEDS) for path in RUNS.glob(f"*/{name}")]
    if not folders:
        raise InputError(f"there is no run in {RUNS}/ to resume: name its folder, as in --resume DIR")
    return max(folders, key=touched)


def _run_from(args: argparse.Namespace, stack: ExitStack) -> "Run | RunGroup":
    from d2d_gym.training import Run, RunGroup  # loads torch
    from d2d_gym.training.folder import new_folder
    from d2d_gym.training.group import MAX_RUNS

    given = {field.name: getattr(args, field.name) for field in _FIELDS}
    given = {name: value for name, value in given.items() if value is not None}
    overrides = _overrides(args)
    given |= {name: overrides.pop(name) for name in SHARED if name in overrides and name != "algo"}
    if args.algo is not None:
        given["algo"] = register(args.algo)
    if VALIDATION in (args.seeds or "").lower():
        raise InputError(
            f"train's --seeds are training seeds, such as 0,1,2, and {VALIDATION!r} names episodes: score the runs "
            f"on them with d2d-gym compare --seeds {VALIDATION}"
        )
    seeds = None if args.seeds is None else tuple(itertools.islice(parse_seeds(args.seeds), MAX_RUNS + 1))
    if seeds and "seed" in given:
        raise InputError("give --seed or --seeds, not both")
    if args.resume is not None:
        return _resumed(args, given, overrides, seeds)
    scenario = _scenario(args)
    # Commands written for 0.2.0 give a scenario file and flags of "ppo" without naming it.
    flags_of_ppo = given.keys() - set(SHARED) and default_algo(PRESETS.get(args.env, Scenario())) == "ppo"
    algo = Settings(algo=given.setdefault("algo", "ppo" if flags_of_ppo else default_algo(scenario)))
    for name in given:
        if not algo.uses(name):
            raise InputError(
                f"{_flag(name)} is a hyperparameter of --algo ppo alone, not of {algo.algo}: use --set KEY=VALUE"
            )
    settings = Settings(**given, overrides=overrides)
    words = [
        time.strftime("%Y%m%d-%H%M%S"),
        *([settings.algo.rpartition(":")[2]] if settings.algo != "ppo" else []),
    ]
    stem = RUNS / "-".join([*words, "seeds" if seeds else f"seed{settings.seed}"])
    folder = args.out or stack.enter_context(new_folder(stem))
    return RunGroup(folder, scenario, settings, seeds) if seeds else Run(folder, scenario, settings)


def _resumed(
    args: argparse.Namespace, given: dict[str, Any], overrides: dict[str, Any], seeds: tuple[int, ...] | None
) -> "Run | RunGroup":
    from d2d_gym.training import Run, RunGroup
    from d2d_gym.training.folder import SEEDS

    if args.resume and args.out and Path(args.resume).resolve() != Path(args.out).resolve():
        raise InputError("a run resumes in its own folder: give --resume DIR without --out")
    folder = Path(args.resume or args.out or _latest_folder()).expanduser()
    algo = given.get("algo")
    scenario = _scenario(args) if args.env or args.scenario or args.users is not None else None
    own = None if not args.env or args.env in PRESETS else scenario  # it may hold Python objects
    training = (RunGroup if (folder / SEEDS).exists() else Run).resume(folder, own, algo)
    if isinstance(algo, OwnAlgo) and isinstance(training.settings.algo, OwnAlgo):
        del given["algo"]  # the run has taken this code, under the name that it has stored
    if isinstance(training, RunGroup):
        if "seed" in given:
            raise InputError(
                "this folder holds several seeds: add one with --seeds, or resume its sub-folder"
            )
        training.seeds = (*training.seeds, *(seed for seed in seeds or () if seed not in training.seeds))
    elif seeds:
        raise InputError("this run has one seed: --seeds needs a folder that was begun with --seeds")
    for name, value in given.items():
        if name != "steps" and value != (stored := getattr(training.settings, name)):
            raise InputError(f"this run has {_flag(name)} {stored}; only --steps can change on --resume")
    changed = dataclasses.replace(training.settings, overrides={**training.settings.overrides, **overrides})
    if changed != training.settings:
        raise InputError(
            f"this run was begun without --set {' '.join(args.set)}; only --steps can change on --resume"
        )
    if scenario is not None and scenario != training.scenario:
        raise InputError(
            "this run has another scenario: leave out --env, --scenario and --users with --resume"
        )
    training.settings = dataclasses.replace(training.settings, **given)
    return training


def _resume_command(args: argparse.Namespace, folder: Path) -> str:
    """The command that does what is left of this one, quoted for this system's shell."""
    words = [
        "d2d-gym",
        "train",
        "--resume",
        os.path.join(".", folder) if str(folder)[0] == "-" else str(folder),
    ]
    for name in _REPEATED:
        if isinstance(value := getattr(args, name), bool):
            words.append(_flag(name if value else f"no_{name}"))
        elif value is not None:
            words.append(f"{_flag(name)}={value}")
    words += [f"--set={item}" for item in args.set]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def run(args: argparse.Namespace) -> int:
    """Train, compare and print the table. The exit code is 1 if an episode of the comparison failed."""
    from d2d_gym.parallel.pool import Pool
    from d2d_gym.training import RunGroup
    from d2d_gym.training.final import final_comparison

    where = {"workers": args.workers, "scheduler": args.scheduler}
    with Pool(**where):  # reports a wrong number or address before the training starts
        pass
    with ExitStack() as stack:
        training = _run_from(args, stack)
        training.options = _options(args, training)
        options = argparse.Namespace(**training.options)
        check_number("--test-episodes", options.test_episodes, 0, limits.FIRST_TRAINING_SEED, whole=True)
        if options.baselines is None:
            options.baselines = default_baselines(training.scenario)
        baselines = _baselines(options.baselines, named=args.baselines is not None)
        for label in baselines.keys() & {AGENT, UNTRAINED}:
            raise InputError(f"the label {label!r} is kept for the agent being trained")
        training.commands += (shlex.join(["d2d-gym", "train", *args.argv]),)
        if not args.quiet:
            print(f"Training {training.settings.algo} into {training.folder}", file=sys.stderr)
        try:
            several = where if isinstance(training, RunGroup) else {}
            training.train(baselines, options.device, options.tensorboard, not args.quiet, **several)
            print(f"Saved the agent and its learning curve in {training.folder}")
            if not options.test_episodes:
                return 0
            comparison = final_comparison(
                training,
                (AGENT, UNTRAINED),
                baselines,
                options.test_episodes,
                progress=not args.quiet,
                **where,
            )
        except (KeyboardInterrupt, OSError, SystemError):  # the last is how Ctrl-C comes out of compiled code
            if training.resumed:
                print(f"\nGo on with: {_resume_command(args, training.folder)}", file=sys.stderr)
            raise
    print(f"\n{comparison.table()}\n\nReport: {Path(comparison.out or '') / 'report.html'}")
    return 1 if comparison.failures else 0
