"""Groups: the training runs of one algorithm, which share a row of the table."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.errors import InputError
from d2d_gym.evaluation.policies.labels import checked_labels, is_built_in, unused_label
from d2d_gym.own_code import remembered_code


class Lineup(NamedTuple):
    """Who takes part in a comparison."""

    labels: list[str]  # of the rows: policies and groups
    specs: dict[str, Any]  # of all that plays: policies and the groups' runs
    groups: dict[str, list[str]]  # each group's runs


def line_up(specs: dict[str, Any], reference: str | None = None) -> Lineup:
    """Split groups into their runs.

    A group is a list or a dict of specs, a folder of `seed-N` runs, or run folders without a label that differ
    only in their training seed. Such run folders stay separate rows if `reference` names one of them.
    """
    rows: list[tuple[str, Any]] = []
    played: list[tuple[str, Any]] = []
    groups: dict[str, list[str]] = {}
    siblings = _siblings(specs, reference)
    for label, spec in specs.items():
        group = siblings.get(label, label)
        members = {label: spec} if label in siblings else _members(label, spec)
        if members is None:
            rows.append((label, spec))
            continue
        if group not in groups:
            rows.append((group, spec))
            groups[group] = []
        groups[group] += members
        played += members.items()
    everyone = checked_labels(rows + played)
    labels = [label for label, _ in rows]
    return Lineup(labels, {run: everyone[run] for row in labels for run in groups.get(row, [row])}, groups)


def _members(label: str, spec: Any) -> dict[str, Any] | None:
    """A group's runs by their labels; None for a single policy."""
    if isinstance(spec, Mapping):
        named = dict(spec)
    elif isinstance(spec, list | tuple):
        runs = [run for item in spec for run in _seed_folders(item) or [item]]
        places = [_folder(run) or run for run in runs]
        if any(place in places[:k] for k, place in enumerate(places)):
            raise InputError(f"the group {label!r} lists one run twice, which would narrow its intervals")
        seeds = [_description(run)[1] for run in runs]
        by_seed = None not in seeds and len(set(seeds)) == len(runs)
        named = dict(zip([f"seed-{s}" for s in seeds] if by_seed else range(len(runs)), runs, strict=True))
    elif not (named := {folder.name: folder for folder in _seed_folders(spec)}):
        return None
    if not named:
        raise InputError(f"the group {label!r} has no runs")
    return {f"{label.rstrip('/')}/{name}": run for name, run in named.items()}


def _folder(spec: Any) -> Path | None:
    if not isinstance(spec, str | os.PathLike) or not os.fspath(spec) or is_built_in(os.fspath(spec)):
        return None
    return Path(path).resolve() if os.path.isdir(path := os.path.expanduser(spec)) else None


def _seed_folders(spec: Any) -> list[Path]:
    folder = _folder(spec)
    found = [path for path in folder.iterdir() if re.fullmatch(r"seed-\d+", path.name)] if folder else []
    return sorted(filter(Path.is_dir, found), key=lambda path: int(path.name.removeprefix("seed-")))


def _description(spec: Any) -> tuple[tuple[str, str] | None, int | None]:
    """For a run folder: its algorithm with all else that it was trained with, and its training seed."""
    if (folder := _folder(spec)) is None or _seed_folders(spec):
        return None, None
    try:
        facts = json.loads((folder / "run.json").read_bytes())
        settings = dict(facts["settings"])
        seed, algorithm = int(settings.pop("seed")), str(settings.pop("algo", "ppo"))
        code = facts.get("code") or remembered_code(folder / "run.json", algorithm)
        return (algorithm, json.dumps([settings, facts["scenario"], code], sort_keys=True)), seed
    except (OSError, KeyError, TypeError, ValueError):  # loading it will say what is wrong
        return None, None


def _siblings(specs: dict[str, Any], reference: str | None) -> dict[str, str]:
    """The group of each run folder that has no label, and differs from another only in its seed."""
    recipes: dict[tuple[str, str], dict[int | None, str]] = defaultdict(dict)
    for label, spec in specs.items():
        recipe, seed = _description(spec)
        if recipe and label == os.fspath(spec):
            recipes[recipe].setdefault(seed, label)
    group_of: dict[str, str] = {}
    for (algorithm, _), runs in recipes.items():
        if len(runs) > 1 and reference not in runs.values():
            name = unused_label(algorithm, [*specs, *group_of.values()])
            group_of |= dict.fromkeys(runs.values(), name)
    return group_of
