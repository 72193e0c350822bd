"""A benchmark's folder: a comparison's folder for each task, and the tables of all of them.

A task's folder also keeps the reference scores that it was set against, so it reads the same in later releases.
"""

import os
from pathlib import Path

from d2d_gym.benchmarking.methods import checked_method
from d2d_gym.benchmarking.references import from_json, stored_json, to_json
from d2d_gym.benchmarking.report import Benchmark
from d2d_gym.benchmarking.results import TaskResult
from d2d_gym.benchmarking.rules import SEEDS, TASKS
from d2d_gym.errors import InputError
from d2d_gym.evaluation import load_comparison
from d2d_gym.evaluation.folder.reading import read_manifest, scenario_difference
from d2d_gym.io.files import write_text

RECORD = "benchmark.json"  # in each task's folder
MARKDOWN, CSV, RLIABLE = "benchmark.md", "benchmark.csv", "rliable.json"


def write_record(result: TaskResult, folder: Path) -> None:
    """Store what the comparison in a task's folder does not hold."""
    methods = {label: method._asdict() for label, method in result.methods.items()}
    write_text(folder / RECORD, to_json(result.references, methods=methods, rounding=result.rounding))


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
    """The tasks that `benchmark` has played in a folder."""
    return [task for task in TASKS if (folder / task / RECORD).is_file()]


def load_benchmark(folder: str | os.PathLike) -> Benchmark:
    """Read what `benchmark(out=folder)` stored. Nothing is played, and the folder is left as it is.

    Args:
        folder: Its folder.

    Returns:
        Every task in it, beside the reference scores of the version that played it.

    Raises:
        InputError: The folder holds no finished task, or is damaged.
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
    with stored_json(folder / task / RECORD) as data:
        references = from_json(data, task)
        methods = {label: checked_method(facts) for label, facts in data["methods"].items()}
        rounding = float(data["rounding"])
    if difference := scenario_difference(manifest["scenario"], references.scenario):
        raise InputError(f"{folder / task} holds episodes of another task: their scenario has {difference}")
    if not set(comparison.seeds) <= set(SEEDS):
        raise InputError(f"{folder / task} holds seeds above {SEEDS[-1]}, which have no reference scores")
    return TaskResult(references, comparison.seeds, comparison, methods, rounding)
