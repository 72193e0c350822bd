"""run.json, and the check that it still describes what a checkpoint was trained with."""

import argparse
import dataclasses
import json
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

from d2d_gym.agents.registry import stored_algo
from d2d_gym.agents.settings import Settings
from d2d_gym.agents.storage import FORMAT_VERSION, check_version
from d2d_gym.errors import InputError
from d2d_gym.io.files import write_text
from d2d_gym.io.scenario_file import external_parts, scenario_from_dict, scenario_to_dict, without_path
from d2d_gym.io.scenario_places import SITES_ORIGIN
from d2d_gym.io.textfile import open_text
from d2d_gym.scenario import DEFAULT_ENV, PRESETS, Scenario
from d2d_gym.version import __version__

Record = dict[str, Any]  # "settings", "scenario" and "recipe", as JSON values


class Description(NamedTuple):
    """What run.json says."""

    scenario: Scenario
    settings: Settings
    commands: tuple[str, ...]


def record_of(scenario: Scenario, settings: Settings, recipe: dict[str, Any] | None = None) -> Record:
    """What a run trains with. `recipe` is the hyperparameters that `settings` does not hold."""
    record = {"settings": settings.in_use(), "scenario": scenario_to_dict(scenario), "recipe": recipe or {}}
    return json.loads(json.dumps(record))


def write_description(path: Path, record: Record, commands: tuple[str, ...], **more: Any) -> None:
    """Write run.json or seeds.json atomically."""
    versions = {"d2d-gym": __version__, "torch": torch.__version__}
    facts = {"format_version": FORMAT_VERSION, "versions": versions, "commands": commands, **more, **record}
    write_text(path, json.dumps(facts, indent=1) + "\n")


def read_description(
    path: Path, scenario: Scenario | None = None, algo: str | None = None
) -> tuple[Description, dict[str, Any]]:
    """The file, checked, and its JSON. A `scenario` or an own `algo` is taken in place of the stored one."""
    with open_text(path) as file:
        text = file.read()
    try:
        facts = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_version(facts, path)
    try:
        commands = facts["commands"]
        if not isinstance(commands, list) or not all(isinstance(command, str) for command in commands):
            raise InputError("commands must be a list of texts")
        if not isinstance(facts.get("options", {}), dict | None):
            raise InputError("options must be a table")
        # `Settings` imports the code that a plain text names, so it gets the algorithm that the user has named.
        stored = dict(facts["settings"])
        stored["algo"] = stored_algo(stored.get("algo", "ppo"), path, facts.get("code"), algo)
        scenario = scenario or scenario_from_dict(facts["scenario"])
        return Description(scenario, Settings(**stored), tuple(commands)), facts
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None


def differences(trained: Record, now: Record) -> Iterator[str]:
    """Describe each value that differs between the records, except the budget, which may change."""
    for part, before in trained.items():
        after = now[part]
        if part == "scenario" and "version" in before:
            before, after = _comparable(before), _comparable(after)
            before = dict.fromkeys(after) | before
        if part == "settings":  # the key is absent where there are none
            before, after = ({"overrides": {}} | values for values in (before, after))
        for key, value in before.items():
            if key != "steps" and value != after.get(key):
                yield f"{key} = {value!r:.100}, not {after.get(key)!r:.100}"


def _comparable(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored scenario with the fields that were added since. Files may move, and own code be reworded."""
    own = {
        key: "own Python code" if "python" in value else without_path(value)
        for key, value in external_parts(stored).items()
    }
    plain = {key: value for key, value in stored.items() if key not in own}
    with suppress(InputError):  # the plain fields need not make a scenario on their own
        plain = json.loads(json.dumps(scenario_to_dict(scenario_from_dict(plain))))
    return {key: value for key, value in (plain | own).items() if key not in ("version", SITES_ORIGIN)}


def record_of_format_1(commands: tuple[str, ...]) -> Record:
    """As much of a record as the command that began a run tells: format 1 has none in its checkpoints."""
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False)
    names = [field.name for field in dataclasses.fields(Settings) if field.name not in ("algo", "overrides")]
    for name in names:
        default = getattr(Settings(), name)
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    for flag in ("--env", "--scenario", "--resume"):
        parser.add_argument(flag, nargs="?", const="")
    parser.add_argument("--users", type=int)
    try:
        words = shlex.split(commands[0])
        args = parser.parse_known_args(words[2:])[0]
    except (argparse.ArgumentError, IndexError, SystemExit, ValueError):
        return {}
    if words[:2] != ["d2d-gym", "train"] or args.resume is not None:  # it was begun from Python
        return {}
    preset = None if args.scenario else PRESETS.get(args.env or DEFAULT_ENV)
    scenario = record_of(preset, Settings())["scenario"] if preset else {}
    return {
        "settings": {"algo": "ppo"} | {name: getattr(args, name) for name in names},
        "scenario": scenario | ({} if args.users is None else {"n_users": args.users}),
    }
