"""`benchmark`: check the request and the references, then run `compare` on each task."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.benchmarking.folder import load_task, stored_tasks, write_record, write_tables
from d2d_gym.benchmarking.methods import Method, checked_method, method_of
from d2d_gym.benchmarking.references import shipped_references
from d2d_gym.benchmarking.replay import check_references
from d2d_gym.benchmarking.report import Benchmark
from d2d_gym.benchmarking.results import TaskResult
from d2d_gym.benchmarking.rules import SEEDS, TASKS
from d2d_gym.errors import InputError
from d2d_gym.evaluation import Actor, Wrapped
from d2d_gym.evaluation.folder.reading import MANIFEST, refusal
from d2d_gym.evaluation.policies.groups import Lineup, line_up
from d2d_gym.evaluation.policies.labels import labelled
from d2d_gym.evaluation.policies.trained_on import runs_among
from d2d_gym.evaluation.run_compare import checked_seeds, compare_on, load_actors
from d2d_gym.evaluation.task_choice import ChosenTask
from d2d_gym.fields import check_choice
from d2d_gym.progress import notifier
from d2d_gym.scenario import PRESETS

PLACEHOLDER = "{task}"  # in a spec, it stands for the id of the task at hand


def benchmark(
    policies: Any = None,
    seeds: Iterable[int] = SEEDS,
    *,
    tasks: str | Iterable[str] = TASKS,
    declare: Mapping[str, Method | Mapping[str, Any]] | None = None,
    out: str | os.PathLike | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Benchmark:
    """Play policies on the benchmark's tasks, beside the stored scores of ours; see docs/start/benchmark.md.

    Args:
        policies: As for `compare`. In a path or another text, `{task}` stands for the task's id. Without
            policies, nothing is played and the result holds the references alone.
        seeds: Some of the seeds 0 to 99.
        tasks: Some of D2DCluster-v0, D2DCapacity-v0 and D2DUrban-v1.
        declare: For a policy's label, the fields of `Method` that cannot be told from the policy itself.
        out: A folder for the episodes, the tables and the export. A run that was stopped resumes from it.
        workers: As for `compare`.
        scheduler: As for `compare`.
        progress: As for `compare`.

    Returns:
        A table for each task. Episodes that failed are named in it, and give a `PolicyFailedWarning`.

    Raises:
        InputError: As for `compare`; a declaration is wrong; or the stored scores do not hold for this simulator.
    """
    seeds, tell = _checked_seeds(seeds), notifier(progress)
    references = {task: shipped_references(task) for task in _checked_tasks(tasks)}
    folder = None if out is None else Path(out).expanduser()
    if folder and (folder / MANIFEST).exists():
        raise refusal(folder, "holds a comparison")
    if policies is None:
        if declare or (folder and stored_tasks(folder)):
            raise InputError("name the policies to play; d2d-gym report shows those that a folder holds")
        results = {task: TaskResult(stored, seeds) for task, stored in references.items()}
    else:
        specs = labelled(policies)
        entered = {task: _enter(specs, task, declare or {}, scheduler) for task in references}
        tell("Replaying a few reference episodes, to check that the stored scores still hold.")
        rounding = {task: check_references(stored) for task, stored in references.items()}
        results = {}
        for task, (chosen, lineup, actors, methods) in entered.items():
            options = folder and folder / task, None, False, workers, scheduler, progress
            comparison = compare_on(chosen, lineup, seeds, *options, bar_name=task, actors=actors)
            results[task] = TaskResult(references[task], seeds, comparison, methods, rounding[task])
            if folder:
                write_record(results[task], folder / task)
    if folder:  # Its tables also hold the tasks that earlier commands played in it.
        stored = {task: results.get(task) or load_task(folder, task) for task in stored_tasks(folder)}
        write_tables(Benchmark(stored or results), folder)
    return Benchmark(results, folder)


def _checked_seeds(seeds: Any) -> list[int]:
    listed = checked_seeds(seeds)
    if listed[-1] not in SEEDS:
        raise InputError(
            f"the references were scored on seeds 0 to {SEEDS[-1]}, not on {listed[-1]}: use compare for others"
        )
    return listed


def _checked_tasks(tasks: Any) -> list[str]:
    names = [name.strip() for name in tasks.split(",")] if isinstance(tasks, str) else tasks
    if not isinstance(names, Iterable) or not (names := list(names)):
        raise InputError(f"give a list with at least one of the tasks {', '.join(TASKS)}")
    for name in names:
        if isinstance(name, str) and name in PRESETS and name not in TASKS:
            raise InputError(f"the benchmark's tasks are {', '.join(TASKS)}: use compare for {name}")
        check_choice("task", name, TASKS)
    return [task for task in TASKS if task in names]


class _Entries(NamedTuple):
    """Who plays one task."""

    chosen: ChosenTask
    lineup: Lineup
    actors: dict[str, Actor]  # of each run
    methods: dict[str, Method]  # of each row


def _enter(specs: dict[str, Any], task: str, declare: Any, scheduler: Any) -> _Entries:
    """Load a task's policies. This is done for all tasks first, so that a mistake shows before any is played."""
    lineup, scenario = line_up(_filled(specs, task)), PRESETS[task]
    chosen = ChosenTask(scenario, None, task, scenario, runs_among(lineup.specs))
    if not isinstance(declare, Mapping):
        raise InputError(f"declare must be a dict with a policy's label as its key, got {declare!r:.80}")
    for label in declare:
        check_choice("label in a declaration", label, tuple(lineup.labels))
    try:
        actors = load_actors(lineup.specs, chosen, scheduler)
    except InputError as error:
        raise InputError(
            f"on {task}, {error}. If each task has a policy of its own, pick one with --tasks, or write "
            f"{PLACEHOLDER} in the path, as in runs/{PLACEHOLDER}"
        ) from error
    methods = {}
    for label in lineup.labels:
        runs = [(lineup.specs[run], actors[run]) for run in lineup.groups.get(label, [label])]
        try:
            methods[label] = method_of(runs, scenario, checked_method(declare.get(label, {})))
        except InputError as error:
            raise InputError(f"policy {label!r}: {error}") from None
    return _Entries(chosen, lineup, actors, methods)


def _filled(spec: Any, task: str) -> Any:
    """A spec, or a group of them, with the task's id in the place of `PLACEHOLDER`."""
    if isinstance(spec, str | os.PathLike):
        return os.fspath(spec).replace(PLACEHOLDER, task)
    if isinstance(spec, Mapping):
        return {label: _filled(run, task) for label, run in spec.items()}
    if isinstance(spec, list | tuple):
        return [_filled(run, task) for run in spec]
    if isinstance(spec, Wrapped):
        files = {name: _filled(getattr(spec, name), task) for name in ("policy", "vecnormalize")}
        return dataclasses.replace(spec, **files)
    return spec
