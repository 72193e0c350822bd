"""The reference scores of a task, and their JSON file. `benchmarks/reference_scores.py` measures them."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.benchmarking.facts import Method, checked_method
from d2d_gym.benchmarking.rules import SEEDS, TASKS
from d2d_gym.errors import InputError
from d2d_gym.evaluation.report.stats import Estimate
from d2d_gym.fields import check_choice

FORMAT, FORMAT_VERSION = "d2d-gym benchmark scores", 1
SHIPPED = Path(__file__).with_name("scores")


class Reference(NamedTuple):
    """One of our policies on one task.

    Attributes:
        method: Its track and its training.
        policy: The spec that plays it, if the package holds the policy. It holds no weights but `pretrained`.
        commands: The command lines that make these scores again.
        scores: (runs, 100) its score on each seed. A rule has one run.
        untrained: The same for a learner's first weights.
        means: Other metrics of `compare`, over all seeds and runs.
        train_cpu_s: The mean CPU time of a training run, if it was recorded.
    """

    method: Method
    policy: str | None
    commands: list[str]
    scores: np.ndarray
    untrained: np.ndarray | None
    means: dict[str, Estimate]
    train_cpu_s: float | None


class References(NamedTuple):
    """All that was measured on one task.

    Attributes:
        task: The environment id.
        scenario: The id's scenario at that time, as `scenario_to_dict` gives it.
        versions: Of d2d-gym, Python and the libraries.
        rows: Each policy by its label.
        bound: (100,) the upper bound on each seed, if the task has one.
    """

    task: str
    scenario: dict[str, Any]
    versions: dict[str, str]
    rows: dict[str, Reference]
    bound: np.ndarray | None


def shipped_references(task: str) -> References:
    """The scores that ship with this version for one of the benchmark's tasks.

    Raises:
        InputError: The task is none of the benchmark's.
    """
    check_choice("task", task, TASKS)
    with stored_json(SHIPPED / f"{task}.json") as data:
        return from_json(data, task)


@contextmanager
def stored_json(path: Path) -> Iterator[dict[str, Any]]:
    """The content of a file of this format. Whatever the block finds wrong in it is reported as damage."""
    try:
        data = json.loads(path.read_bytes())
        if data["format"] != FORMAT:
            raise ValueError("it holds no benchmark scores")
        if data["format_version"] != FORMAT_VERSION:
            raise ValueError(
                f"it has format {data['format_version']}, and this d2d-gym reads {FORMAT_VERSION}"
            )
        yield data
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} cannot be read: {problem}") from None


def from_json(data: Mapping[str, Any], task: str) -> References:
    """The references in a file's content, which must be those of `task`."""
    if data["task"] != task:
        raise ValueError(f"it holds the scores of {data['task']}, not of {task}")
    rows = {
        label: Reference(
            checked_method(row["method"]),
            row["policy"],
            list(row["commands"]),
            _table(row["scores"]),
            None if row["untrained"] is None else _table(row["untrained"]),
            {name: Estimate(*map(float, numbers)) for name, numbers in row["means"].items()},
            row["train_cpu_s"],
        )
        for label, row in data["rows"].items()
    }
    bound = None if data["bound"] is None else _table([data["bound"]])[0]
    return References(task, dict(data["scenario"]), dict(data["versions"]), rows, bound)


def _table(runs: Any) -> np.ndarray:
    table = np.array(runs, float)
    if table.shape[1:] != (len(SEEDS),) or not np.isfinite(table).all():
        raise ValueError(f"each run must have a score for each of {len(SEEDS)} seeds")
    return table


def to_json(references: References, **more: Any) -> str:
    """The text of the file, with `more` entries. Each list of numbers takes one line."""
    rows = {label: row._asdict() | {"method": row.method._asdict()} for label, row in references.rows.items()}
    data = {"format": FORMAT, "format_version": FORMAT_VERSION, **more, **references._asdict(), "rows": rows}
    text = json.dumps(data, indent=1, allow_nan=False, default=np.ndarray.tolist)
    return re.sub(r"\[\n[-+\d\s.,e]+\]", lambda numbers: "".join(numbers[0].split()), text) + "\n"
