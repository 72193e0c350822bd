"""The folder of `robustness`: a comparison's folder for each shift, an index of them, and the table."""

import csv
import json
import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from d2d_gym.env.simulator import Simulator
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.evaluation.folder.reading import MANIFEST, read_manifest
from d2d_gym.evaluation.folder.reopening import load_comparison
from d2d_gym.evaluation.folder.writing import ANOTHER_RUN
from d2d_gym.evaluation.policies.trained_on import runs_among
from d2d_gym.evaluation.report.comparison import Comparison
from d2d_gym.evaluation.report.results import About
from d2d_gym.evaluation.report.robustness import Robustness
from d2d_gym.evaluation.shifts import SHIFTS, TRAINING
from d2d_gym.evaluation.task_choice import training_tasks
from d2d_gym.evaluation.task_names import changes
from d2d_gym.io.files import write_text
from d2d_gym.parallel.messages import input_warnings_noted
from d2d_gym.scenario import Scenario

INDEX, MARKDOWN, CSV = "robustness.json", "robustness.md", "robustness.csv"
SHIFT_NAME = re.compile(r"[a-z0-9][a-z0-9_-]*")  # it names a folder
FORMAT_VERSION = 1


def write_index(folder: Path, about: About, shifts: list[str], left_out: dict[str, str]) -> None:
    """Store what the shifts' own folders do not tell."""
    index = {"format_version": FORMAT_VERSION, "task": about.task, "trained_on": about.trained_on}
    write_text(folder / INDEX, json.dumps(index | {"shifts": shifts, "left_out": left_out}, indent=1) + "\n")


def write_tables(result: Robustness, folder: Path) -> None:
    """Write the table as Markdown and CSV."""
    write_text(folder / MARKDOWN, result.table())
    write_text(folder / CSV, result.csv())


def set_earlier_trace_aside(folder: Path, scenario: Scenario, error: InputError) -> bool:
    """Rename the folder of the shift "trace" if 0.2.0 began it, and `error` refuses to go on with it.

    That release let traces fold over under wrap-around, and made up another street walk. Its episodes cannot be
    continued, which must not keep the other shifts from resuming. Returns whether the folder was renamed.
    """
    kept = folder.with_name(f"{folder.name}-0.2.0")
    if ANOTHER_RUN not in str(error) or kept.exists():
        return False
    manifest = read_manifest(folder)
    if manifest["task"] or changes(manifest["scenario"], scenario).keys() - {"trace"}:
        return False
    folder.rename(kept)
    message = (
        f"the trace episodes of d2d-gym 0.2.0 cannot be continued: they are kept in {kept}, and played anew"
    )
    warnings.warn(message, InputWarning, stacklevel=3)
    return True


def holds_robustness(folder: Path) -> bool:
    """Whether `robustness` wrote here, even if it was stopped."""
    signs = [folder / INDEX, folder / CSV, *(folder / shift / MANIFEST for shift in SHIFTS)]
    return any(path.is_file() for path in signs)


def load_robustness(folder: str | os.PathLike, reference: str | None = None) -> Robustness:
    """Read what `robustness(out=folder)` stored, with this or an earlier d2d-gym. The folder is left as it is.

    Args:
        folder: Its folder.
        reference: The label that differences refer to; by default the stored one.

    Returns:
        The shifts that were begun. The others are in `left_out`.

    Raises:
        InputError: The folder holds no shift, or is damaged.
    """
    path = Path(folder).expanduser()
    about, shifts, left_out = _read_index(path) if (path / INDEX).exists() else _index_from_tables(path)
    begun = [shift for shift in shifts if (path / shift / MANIFEST).is_file()]
    if not begun:
        raise InputError(f"{path} holds no results of robustness: no shift's folder has a {MANIFEST}")
    comparisons = {shift: _load_shift(path / shift, reference) for shift in begun}
    left_out |= {shift: "it has not been played" for shift in shifts if shift not in begun}
    if about is None and TRAINING in comparisons:
        about = comparisons[TRAINING].about
    return Robustness(comparisons, left_out, path, about)


Index = tuple[About | None, list[str], dict[str, str]]  # the task, the shifts, and why others are left out


def _texts(values: Any) -> dict[str, str]:
    return {key: str(value) for key, value in values.items()}


def _read_index(folder: Path) -> Index:
    try:
        index = json.loads((folder / INDEX).read_bytes())
        if (version := index["format_version"]) != FORMAT_VERSION:
            raise ValueError(f"it has format {version}, and this d2d-gym reads format {FORMAT_VERSION}")
        if not all(map(SHIFT_NAME.fullmatch, index["shifts"])):
            raise ValueError("a shift's name is wrong")
        about = About(str(index["task"]), _texts(index["trained_on"]), [])
        return about, list(index["shifts"]), _texts(index["left_out"])
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"{folder / INDEX} cannot be read ({error}): delete it to see the shifts") from None


def _index_from_tables(folder: Path) -> Index:
    """0.2.0 wrote no index. Its tables give the order of the shifts, and those that were left out."""
    order, left_out = list(SHIFTS), {}
    with suppress(OSError, csv.Error):
        lines = (folder / CSV).read_text("utf-8", "replace").splitlines()
        order = [row[0] for row in csv.reader(lines) if row] + order
        text = (folder / MARKDOWN).read_text("utf-8", "replace")
        left_out = dict(re.findall(r"^- (\S+) is left out: (.*)\.$", text, re.MULTILINE))
    if TRAINING not in order[: -len(SHIFTS)]:  # its row has another name, or there is no table
        order.insert(0, TRAINING)
    found = sorted(path.parent.name for path in folder.glob(f"*/{MANIFEST}"))
    found = list(filter(SHIFT_NAME.fullmatch, found))
    return None, [shift for shift in dict.fromkeys(order + found) if shift in found], left_out


def _load_shift(folder: Path, reference: str | None) -> Comparison:
    c, manifest = load_comparison(folder, reference), read_manifest(folder)
    if manifest["task"]:
        return c
    # 0.2.0 stored neither warnings nor the runs' tasks: draw one network, and ask the runs that are still there.
    with suppress(InputError), input_warnings_noted(c.about.add_warning, f"shift {folder.name}: "):
        Simulator(c.scenario, masks=False).reset({0: c.seeds[0]})
    runs = runs_among({label: policy["spec"] for label, policy in manifest["policies"].items()})
    c.about.trained_on.update(training_tasks(runs, manifest["scenario"], c.about.task))
    return c
