"""Which task is played: the one that was named, or else the one that the runs among the policies were trained on."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

from d2d_gym.errors import InputError, InputWarning
from d2d_gym.evaluation.policies.registered_ids import resolve_id
from d2d_gym.evaluation.policies.trained_on import TrainedOn, runs_among
from d2d_gym.evaluation.policies.wrapper_stack import Stack
from d2d_gym.evaluation.task_names import Described, changes, nearest_id, task_name
from d2d_gym.io.scenario_file import scenario_from_dict
from d2d_gym.scenario import DEFAULT_ENV, PRESETS, Scenario


class ChosenTask(NamedTuple):
    """A task, with what is needed to name it."""

    scenario: Scenario
    stack: Stack | None  # the action mode and the wrappers of a user's id
    env: str
    base: Scenario  # the id's own scenario
    runs: dict[str, TrainedOn]  # by label

    @property
    def name(self) -> str:
        """The id, and what differs from it."""
        return task_name(self.scenario, self.env, self.base)

    @property
    def trained_on(self) -> dict[str, str]:
        """The name of each run's task."""
        return training_tasks(self.runs, self.scenario, self.name)

    def shifted(self, scenario: Scenario) -> Self:
        """Another scenario under the same id."""
        return self._replace(scenario=scenario, stack=resolve_id(self.env, scenario).stack)


def training_tasks(runs: Mapping[str, TrainedOn], scenario: Described, name: str) -> dict[str, str]:
    """The name of each run's task. It equals `name`, that of `scenario`, only if the run was trained on it."""
    names = {}
    for label, run in runs.items():
        differing = changes(run.scenario, scenario)
        names[label] = task_name(run.scenario, run.env) if differing else name
        if differing and names[label] == name:
            names[label] += f" (differing in {', '.join(differing)})"
    return names


def trained_elsewhere(task: str, trained_on: Mapping[str, str]) -> list[str]:
    """A sentence, without its full stop, for each other task that runs were trained on."""
    labels: dict[str, list[str]] = {}
    for label, name in trained_on.items():
        if name != task:
            labels.setdefault(name, []).append(label)
    return [
        f"{', '.join(runs)} {'were' if runs[1:] else 'was'} trained on {name}"
        for name, runs in labels.items()
    ]


def choose_task(
    specs: Mapping[str, Any],
    env: str | None,
    scenario: Scenario | str | os.PathLike | None,
    n_users: int | None,
    tell: Callable[[str], None],
    default_env: str = DEFAULT_ENV,
    begun: Callable[[Scenario], bool] | None = None,
) -> ChosenTask:
    """Choose the task, and warn of runs that were trained on another.

    Args:
        specs: By label, with groups split into their runs.
        env: The id that was named, if any.
        scenario: Replaces the id's scenario, or as a file changes it. Without `env`, the id is that of the runs.
        n_users: Changes the task last.
        tell: Is called with a notice if the task comes from the runs.
        default_env: The id if neither `env` nor a run gives one.
        begun: Whether the output folder already holds episodes of a task. 0.2.0 began folders on `default_env`
            whatever the runs, and these go on there.
    """
    runs, users = runs_among(specs), {} if n_users is None else {"n_users": n_users}

    def on(env_id: str, given: Any) -> ChosenTask:
        task, stack = resolve_id(env_id, given, **users)
        return ChosenTask(task, stack, env_id, PRESETS.get(env_id) or resolve_id(env_id).scenario, runs)

    def unnamed() -> tuple[ChosenTask, str]:
        """The task if no id is named, and what to say of runs that were trained on another."""
        label, first = next(iter(runs.items()))
        with suppress(InputError):  # a scenario file need not suit the default id
            if begun and begun((usual := on(default_env, scenario)).scenario):
                return usual, "the output folder was begun on this task; choose a new one for the run's own"
        if scenario is not None:
            ids = {run.env for run in runs.values()}
            return on(first.env if len(ids) == 1 else default_env, scenario), named
        if any(changes(run.scenario, first.scenario) for run in runs.values()):
            return on(default_env, None), "the runs share no task, so choose one with --env and --scenario"
        try:
            own = scenario_from_dict(first.scenario)
        except (InputError, OSError) as error:
            return on(first.env, None), f"its task cannot be rebuilt ({error}), so give it as the scenario"
        tell(f"Taking the task that {label} was trained on: {task_name(own, first.env)}.")
        return on(first.env, own), named

    named = (
        "to play a run on its own task, leave out --env, --scenario and --users (in Python, their keywords)"
    )
    if env is not None:
        chosen, advice = on(env, scenario), named
    elif isinstance(scenario, Scenario):
        ids = (run.env for run in runs.values() if not changes(run.scenario, scenario))
        chosen, advice = on(next(ids, nearest_id(scenario)), scenario), named
    else:
        chosen, advice = unnamed() if runs else (on(default_env, scenario), named)
    if others := trained_elsewhere(chosen.name, chosen.trained_on):
        message = f"the task is {chosen.name}, but {'; '.join(others)}: {advice}"
        warnings.warn(message, InputWarning, stacklevel=3)
    return chosen
