"""A benchmark's folder: a comparison's folder for each task, and the tables of all of them.

A task's folder also keeps the reference scores that it was set against, so it reads the same in later releases.
"""

import os
from pathlib import Path
from typing import NamedTuple

from d2d_gym.benchmarking.facts import Entry, Method, checked_method, entry_from_json
from d2d_gym.benchmarking.references import References, from_json, shipped_references, stored_json, to_json
from d2d_gym.benchmarking.report import Benchmark
from d2d_gym.benchmarking.results import TaskResult
from d2d_gym.benchmarking.rules import SEEDS, TASKS
from d2d_gym.errors import InputError
from d2d_gym.evaluation import load_comparison
from d2d_gym.evaluation.folder.manifest import holds_task
from d2d_gym.evaluation.folder.reading import JOURNAL, read_manifest, scenario_difference
from d2d_gym.io.files import write_text
from d2d_gym.scenario import PRESETS

RECORD = "benchmark.json"  # in each task's folder
MARKDOWN, CSV, RLIABLE = "benchmark.md", "benchmark.csv", "rliable.json"


class Record(NamedTuple):
    """What the comparison in a task's folder does not hold. `TaskResult` describes the fields."""

    references: References
    methods: dict[str, Method]
    entries: dict[str, Entry]
    rounding: float


def write_record(record: Record, folder: Path) -> None:
    """Store it in a task's folder."""
    methods = {label: method._asdict() for label, method in record.methods.items()}
    entries = {label: entry.to_json() for label, entry in record.entries.items()}
    text = to_json(record.references, methods=methods, entries=entries, rounding=record.rounding)
    write_text(folder / RECORD, text)


def read_record(folder: Path, task: str) -> Record:
    """That of one task in a benchmark's folder. If it was stopped before it wrote one, nothing is declared."""
    if not (folder / task / RECORD).exists():
        return Record(shipped_references(task), {}, {}, 0.0)
    with stored_json(folder / task / RECORD) as data:
        methods = {label: checked_method(facts) for label, facts in data["methods"].items()}
        entries = {label: entry_from_json(entry) for label, entry in data.get("entries", {}).items()}
        return Record(from_json(data, task), methods, entries, float(data["rounding"]))


def write_tables(result: Benchmark, folder: Path) -> None:
    """Write the tables and the export."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in {
        MARKDOWN: result.markdown(),
        CSV: result.csv(),
        RLIABLE: result.rliable_json(),
    }.items():
        write_text(folder / name, text)


def stored_tasks(folder: Path) -> list[str]:
    """The tasks that `benchmark` has begun in a folder."""
    return [task for task in TASKS if (folder / task / RECORD).is_file() or _is_begun(folder, task)]


def _is_begun(folder: Path, task: str) -> bool:
    """Whether a task's folder, which has no record, holds a comparison such as `benchmark` begins."""
    if not (folder / task / JOURNAL).is_file() or not holds_task(folder / task, PRESETS[task]):
        return False
    manifest = read_manifest(folder / task)
    return not manifest["bound"] and set(manifest["seeds"]) <= set(SEEDS)


def load_benchmark(folder: str | os.PathLike) -> Benchmark:
    """Read what `benchmark(out=folder)` stored. Nothing is played, and the folder is left as it is.

    Args:
        folder: Its folder.

    Returns:
        Every task in it, beside the reference scores of the version that played it.

    Raises:
        InputError: The folder holds no task, or is damaged.
    """
    path = Path(folder).expanduser()
    if not (tasks := stored_tasks(path)):
        raise InputError(
            f"{path} holds no benchmark: there is no file such as {Path(TASKS[0], RECORD)} in it"
        )
    return Benchmark({task: load_task(path, task) for task in tasks}, path)


def load_task(folder: Path, task: str) -> TaskResult:
    """One task of a benchmark's folder."""
    comparison, manifest = load_comparison(folder / task), read_manifest(folder / task)
    references, methods, entries, rounding = read_record(folder, task)
    if difference := scenario_difference(manifest["scenario"], references.scenario):
        raise InputError(f"{folder / task} holds episodes of another task: their scenario has {difference}")
    if not set(comparison.seeds) <= set(SEEDS):
        raise InputError(f"{folder / task} holds seeds above {SEEDS[-1]}, which have no reference scores")
    return TaskResult(references, comparison.seeds, comparison, methods, rounding, entries)
