"""Flags that several commands share."""

import argparse
import sys
import warnings

from d2d_gym.errors import InputWarning
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.scenario import DEFAULT_ENV, PRESETS, Scenario


def add_policies_argument(parser: argparse.ArgumentParser, text: str, default: str) -> None:
    """Add --policies with this help text. `default` is only shown, since argparse would add to it."""
    text = f"{text} (default: {default})"
    parser.add_argument("--policies", nargs="+", action="extend", metavar="LIST", help=text)


def add_scenario_arguments(parser: argparse.ArgumentParser, default_env: str = DEFAULT_ENV) -> None:
    """Add --env, --scenario and --users. `default_env` is for the help text."""
    group = parser.add_argument_group("task")
    ids = f"one of {', '.join(PRESETS)}, or MODULE:ID for your own (default: {default_env})"
    if any(action.dest == "policies" for action in parser._actions):
        ids += "; a run or a checkpoint among the policies brings its own task"
    group.add_argument("--env", metavar="ID", help=ids)
    group.add_argument("--scenario", metavar="FILE", help="a TOML file that changes the id's scenario")
    group.add_argument("--users", type=int, metavar="N", help="the number of users")


def add_running_arguments(parser: argparse.ArgumentParser, scheduler: bool = True) -> None:
    """Add --workers, and --scheduler if the command can use one."""
    text = "processes (default: one per core, or as many as fit in memory; 1 starts none)"
    parser.add_argument("--workers", type=int, metavar="N", help=text)
    if scheduler:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")


def scenario_from(args: argparse.Namespace, wrappers_apply: bool = False) -> Scenario:
    """The task that those flags describe, or else that of the runs in --policies.

    Warns if a user's id has wrappers that the command ignores.
    """
    env_id, changes = args.env or DEFAULT_ENV, {} if args.users is None else {"n_users": args.users}
    policies = getattr(args, "policies", None)
    if env_id in PRESETS and not policies:
        return resolve_scenario(env_id, args.scenario, **changes)
    from d2d_gym.evaluation import parse_policies  # loads the simulator
    from d2d_gym.evaluation.policies.groups import line_up
    from d2d_gym.evaluation.task_choice import choose_task

    specs = line_up(parse_policies(*policies)).specs if policies else {}
    task = choose_task(specs, args.env, args.scenario, args.users, lambda text: print(text, file=sys.stderr))
    if task.stack and task.stack.wrappers and not wrappers_apply:
        message = f"this command takes only the scenario of {env_id}; its wrappers apply in d2d-gym compare"
        warnings.warn(message, InputWarning, stacklevel=2)
    return task.scenario
