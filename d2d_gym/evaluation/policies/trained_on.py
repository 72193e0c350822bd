"""The task that a run folder or a checkpoint was trained on."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from d2d_gym.evaluation.policies.run_record import run_record
from d2d_gym.evaluation.task_names import nearest_id
from d2d_gym.scenario import DEFAULT_ENV, PRESETS


class TrainedOn(NamedTuple):
    """A run's task."""

    env: str  # one of our ids: the one that `train` was given, or else the nearest
    scenario: dict[str, Any]  # as it is stored


def trained_on(spec: Any) -> TrainedOn | None:
    """The task of a spec, if it is a run folder or a checkpoint that records one. No code is run."""
    if (record := run_record(spec)) is None:
        return None
    scenario = record.checkpoint.get("scenario") or record.part("scenario") or None
    if not isinstance(scenario, dict):
        return None
    return TrainedOn(_given_id(record.description.get("commands")) or nearest_id(scenario), scenario)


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
