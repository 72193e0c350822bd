"""`benchmark`: check the request and the references, then run `compare` on each task."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.benchmarking.earlier import earlier_rows
from d2d_gym.benchmarking.facts import Method
from d2d_gym.benchmarking.folder import Record, load_task, stored_tasks, write_record, write_tables
from d2d_gym.benchmarking.players import Players, check_label, enter, runs_of
from d2d_gym.benchmarking.references import shipped_references
from d2d_gym.benchmarking.replay import check_references
from d2d_gym.benchmarking.report import Benchmark
from d2d_gym.benchmarking.results import TaskResult
from d2d_gym.benchmarking.rules import SEEDS, TASKS
from d2d_gym.errors import InputError
from d2d_gym.evaluation.folder.reading import MANIFEST, refusal
from d2d_gym.evaluation.policies.groups import line_up
from d2d_gym.evaluation.policies.labels import labelled
from d2d_gym.evaluation.run_compare import checked_seeds, compare_on
from d2d_gym.fields import check_choice
from d2d_gym.progress import notifier
from d2d_gym.scenario import PRESETS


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
        declare: For a policy's label, the fields of `Method` that cannot be told from the policy itself. The
            folder keeps them for later calls.
        out: A folder for the episodes, the tables and the export. A run that was stopped resumes from it.
        workers: As for `compare`.
        scheduler: As for `compare`.
        progress: As for `compare`.

    Returns:
        A table for each task. Episodes that failed are named in it, and give a `PolicyFailedWarning`.

    Raises:
        InputError: As for `compare`; a declaration is wrong; a label holds another policy
            on another task in `out`; or the stored scores do not hold for this simulator.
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
        specs, earlier = labelled(policies), earlier_rows(folder)
        entered = {task: enter(specs, task, declare or {}, scheduler, earlier) for task in references}
        for row in earlier:
            # A task that is played again also checks its own folder, but only once the tasks before it are stored.
            checks_itself = row.task in entered and (row.task == next(iter(entered)) or not row.comparable)
            if row.played and not checks_itself:
                check_label(row, specs, next(iter(entered.values())), scheduler, folder)
        tell("Replaying a few reference episodes, to check that the stored scores still hold.")
        rounding = {task: check_references(stored) for task, stored in references.items()}
        results, running = {}, {"workers": workers, "scheduler": scheduler, "progress": progress}
        for task, players in entered.items():
            record = Record(references[task], players.methods, players.entries, rounding[task])
            results[task] = _play(players, record, seeds, folder and folder / task, **running)
    if folder:  # Its tables also hold the tasks that earlier commands played in it.
        stored = {task: results.get(task) or load_task(folder, task) for task in stored_tasks(folder)}
        write_tables(Benchmark(stored or results), folder)
    return Benchmark(results, folder)


def _checked_seeds(seeds: Any) -> list[int]:
    listed = checked_seeds(seeds)
    if listed[-1] not in SEEDS:
        raise InputError(
            f"the references were scored on seeds 0 to {SEEDS[-1]}, not on {listed[-1]}: "
            "use compare for others, the validation seeds included"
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


def _play(
    players: Players, record: Record, seeds: list[int], folder: Path | None, **running: Any
) -> TaskResult:
    """Play one task, and then the first weights of its learners. `running` is workers, scheduler and progress."""
    chosen, lineup, task = players.chosen, players.lineup, record.references.task

    def store() -> None:
        if folder:
            write_record(record, folder)

    play = partial(compare_on, chosen, reference=None, bound=False, **running)
    comparison = play(
        lineup=lineup, seeds=seeds, folder=folder, bar_name=task, actors=players.actors, on_open=store
    )
    for label, entry in record.entries.items():
        actors = {
            f"{run} (untrained)": players.untrained[run]
            for run in runs_of(lineup, label)
            if run in players.untrained
        }
        missing = [seed for seed in seeds if seed not in entry.untrained]
        if not (actors and missing):
            continue
        first = play(
            lineup=line_up(actors), seeds=missing, folder=None, bar_name=f"{label} (untrained)", actors=actors
        )
        if not first.failures:
            scores = np.mean([first.values(run) for run in actors], axis=0)
            means = dict(zip(missing, scores.tolist(), strict=True))
            record.entries[label] = entry._replace(untrained={**entry.untrained, **means})
            store()
    return TaskResult(record.references, seeds, comparison, record.methods, record.rounding, record.entries)
