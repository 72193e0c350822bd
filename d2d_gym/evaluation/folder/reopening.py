"""Opening a comparison's folder, without running anything."""

import os
from pathlib import Path

from d2d_gym.errors import InputError
from d2d_gym.evaluation.folder import reading, writing
from d2d_gym.evaluation.report.comparison import Comparison
from d2d_gym.evaluation.report.results import About
from d2d_gym.evaluation.task_names import task_name
from d2d_gym.fields import check_choice


def load_comparison(folder: str | os.PathLike, reference: str | None = None) -> Comparison:
    """Read what `compare(out=folder)` stored, with this or an earlier d2d-gym. The folder is left as it is.

    It needs neither the policies nor the scenario's files, and may be used while a run is writing.

    Args:
        folder: A comparison's folder.
        reference: The label that differences refer to; by default the stored one.

    Returns:
        The finished episodes with their statistics. The table says if some are missing.

    Raises:
        InputError: The folder holds no comparison, or a damaged one.
    """
    return _load(_checked(folder), reference)[0]


def rebuild_report(folder: str | os.PathLike, reference: str | None = None) -> Comparison:
    """Write a comparison's tables, figures and report.html anew from its stored episodes.

    Args:
        folder: A comparison's folder.
        reference: The label that differences refer to; by default the stored one.

    Returns:
        What `load_comparison` returns.

    Raises:
        InputError: As for `load_comparison`, or a run is writing to the folder. Nothing is changed then.
    """
    from d2d_gym.evaluation.folder.report_files import write_report  # loads matplotlib

    path = _checked(folder)
    with writing.locked(path):
        comparison, manifest = _load(path, reference)
        write_report(comparison, manifest, path)
    return comparison


def _checked(folder: str | os.PathLike) -> Path:
    path = Path(folder).expanduser()
    if not (path / reading.MANIFEST).is_file():
        raise InputError(f"{path} holds no comparison: there is no {path / reading.MANIFEST}")
    return path


def _load(folder: Path, reference: str | None) -> tuple[Comparison, reading.Manifest]:
    manifest = reading.read_manifest(folder)
    done, _ = reading.read_journal(folder, manifest)
    if not done and not (folder / reading.JOURNAL).exists():
        raise InputError(f"{folder} has no {reading.JOURNAL}, which holds the results")
    try:
        scenario = reading.stored_scenario(manifest["scenario"])
    except InputError as error:
        raise InputError(f"the scenario in {folder / reading.MANIFEST} cannot be read: {error}") from None
    labels, reference = reading.labels_of(manifest), reference or manifest["reference"]
    known = (*labels, *manifest["policies"])
    check_choice("reference", reference, known)
    stored = reading.read_failures(folder, manifest)
    failures = [f for f in stored if (f.policy, f.seed) not in done and f.policy in known]
    seeds, groups = sorted(manifest["seeds"]), manifest["groups"]
    task = manifest["task"] or task_name(manifest["scenario"])
    about = About(task, manifest["trained_on"], manifest["warnings"])
    comparison = Comparison(
        scenario, labels, seeds, reference, done.values(), failures, folder, groups, about
    )
    return comparison, manifest
