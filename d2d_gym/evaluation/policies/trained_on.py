"""The task that a run folder or a checkpoint was trained on."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.evaluation.policies.labels import is_built_in
from d2d_gym.evaluation.policies.wrapped import Wrapped
from d2d_gym.evaluation.task_names import nearest_id
from d2d_gym.scenario import DEFAULT_ENV, PRESETS


class TrainedOn(NamedTuple):
    """A run's task."""

    env: str  # one of our ids: the one that `train` was given, or else the nearest
    scenario: dict[str, Any]  # as it is stored


def trained_on(spec: Any) -> TrainedOn | None:
    """The task of a spec, if it is a run folder or a checkpoint that records one. No code is run."""
    if isinstance(spec, Wrapped):
        return trained_on(spec.policy)
    if not isinstance(spec, str | os.PathLike) or not os.fspath(spec) or is_built_in(os.fspath(spec)):
        return None
    path = Path(os.path.expanduser(spec))
    if not os.path.isdir(path) and path.suffix != ".safetensors":
        return None
    from d2d_gym.agents.checkpoint import BEST, LAST, UNTRAINED, read_checkpoint

    checkpoint = path / BEST if path.is_dir() else path
    run: dict[str, Any] = {}
    recorded = None
    unreadable = (AttributeError, OSError, RecursionError, TypeError, ValueError)  # loading it will say why
    if checkpoint.name in (BEST, LAST, UNTRAINED):
        with suppress(*unreadable):
            run = dict(json.loads(checkpoint.with_name("run.json").read_bytes()))
    with suppress(*unreadable):
        facts = read_checkpoint(checkpoint)[1]
        recorded = facts.get("trained_with", facts).get("scenario")
    scenario = recorded or run.get("scenario")  # 0.2.0 recorded it in the last checkpoint only
    if not isinstance(scenario, dict):
        return None
    return TrainedOn(_given_id(run.get("commands")) or nearest_id(scenario), scenario)


def _given_id(commands: Any) -> str | None:
    """The id in the command that began a run, if it is one of ours."""
    command = str(commands[0]) if isinstance(commands, list) and commands else ""
    if not command.startswith("d2d-gym train") or " --resume" in command:
        return None
    env = [DEFAULT_ENV, *re.findall(r" --env?[ =](\S+)", command)][-1]
    return env if env in PRESETS else None


def runs_among(specs: Mapping[str, Any]) -> dict[str, TrainedOn]:
    """The task of each policy that has one, by label. Groups must have been split into their runs."""
    return {label: task for label, spec in specs.items() if (task := trained_on(spec))}
