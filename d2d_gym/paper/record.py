"""What a reproduction's folder records of its run, and opening such a folder."""

import csv
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.evaluation.folder.reading import stored_scenario
from d2d_gym.evaluation.report.stats import Estimate
from d2d_gym.io.files import atomic_path, write_text
from d2d_gym.io.scenario_file import scenario_to_dict
from d2d_gym.paper import cases
from d2d_gym.paper.claims import Number, Ordering
from d2d_gym.paper.measure import TOTALS, Case, Sample
from d2d_gym.paper.study import Study
from d2d_gym.scenario import Scenario
from d2d_gym.version import __version__

FORMAT, FORMAT_VERSION = "d2d-gym reproduction", 1
RECORD, SAMPLES = "reproduction.json", "samples.npz"
TABLES = ("paper.csv", "orderings.csv", "clusters.csv", "throughput.csv", "calb_sensitivity.csv")
_TEXT_COLUMNS = ("quantity", "claim", "verdict", "policy")


class Reproduction(NamedTuple):
    """A stored reproduction.

    Attributes:
        scenario: The model that it ran on.
        drops: The number of networks, seeds 0 to drops - 1.
        version: Of the d2d-gym that ran it.
        numbers: The paper's stated numbers beside ours.
        orderings: The paper's orderings with our verdicts.
        tables: The rows of each CSV file, by its name without the suffix. An empty cell is None.
        study: What each case did on each drop; None for a folder of d2d-gym 0.1.0, which did not keep that.
    """

    scenario: Scenario
    drops: int
    version: str
    numbers: list[Number]
    orderings: list[Ordering]
    tables: dict[str, list[dict[str, Any]]]
    study: Study | None


def load_reproduction(folder: str | os.PathLike) -> Reproduction:
    """Read what `d2d-gym reproduce` stored, with this or an earlier version. Nothing is run or changed.

    Args:
        folder: The command's `--out`.

    Returns:
        Its settings, tables and samples.

    Raises:
        InputError: The folder holds no reproduction, or a damaged one.
    """
    path = Path(folder).expanduser()
    record = read_record(path)
    scenario, drops = stored_scenario(record["scenario"]), record["drops"]
    try:
        tables = {name.removesuffix(".csv"): _read_table(path / name) for name in TABLES}
        numbers = [
            Number(row["quantity"], float(row["paper"]), _estimate(row, "ours"), row["fitted"])
            for row in tables["paper"]
        ]
        orderings = [
            Ordering(row["claim"], float(row["smaller"]), float(row["larger"]), _estimate(row, "difference"))
            for row in tables["orderings"]
        ]
    except (KeyError, TypeError) as error:
        raise InputError(f"{path}: paper.csv or orderings.csv lacks a column or a value ({error})") from None
    samples = path / SAMPLES
    study = Study(scenario, range(drops), _read_samples(samples, drops)) if samples.exists() else None
    return Reproduction(scenario, drops, record["d2d-gym"], numbers, orderings, tables, study)


def read_record(folder: Path) -> dict[str, Any]:
    """The content of reproduction.json, checked."""
    path = folder / RECORD
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} holds no reproduction: there is no {path}") from None
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path} is damaged, or not from a reproduction")
    if (version := record.get("format_version")) != FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, and this d2d-gym reads format {FORMAT_VERSION}")
    for key, kind in (("d2d-gym", str), ("drops", int), ("scenario", dict)):
        if type(record.get(key)) is not kind or (kind is int and record[key] < 1):
            raise InputError(f"{path} is damaged: its {key!r} is missing or wrong")
    return record


def write_record(study: Study, folder: Path) -> None:
    """Write the settings and the samples, from which all other files derive."""
    record = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "d2d-gym": __version__,
        "drops": len(study.seeds),
        "scenario": scenario_to_dict(study.scenario),
    }
    write_text(folder / RECORD, json.dumps(record, indent=1) + "\n")
    arrays: dict[str, Any] = {
        f"{_name(case)}/{key}": values
        for case, sample in study.samples.items()
        for key, values in sample.items()
    }
    with atomic_path(folder / SAMPLES) as scratch:
        np.savez_compressed(scratch, **arrays)


def _name(case: Case) -> str:
    options = [f"{name}={value}" for name, value in case.options]
    return ",".join([case.policy, f"users={case.n_users}", *options])


def _read_samples(path: Path, drops: int) -> dict[Case, Sample]:
    samples: dict[str, Sample] = {_name(case): {} for case in cases.ALL}
    try:
        with path.open("rb") as file, np.load(file) as archive:
            for entry in archive.files:
                name, key = entry.split("/")
                samples[name][key] = archive[entry].astype(float)
        intact = all(
            sample.keys() >= set(TOTALS) and all(len(values) == drops for values in sample.values())
            for sample in samples.values()
        )
    except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error):
        intact = False
    if not intact:
        raise InputError(f"{path} is damaged, or not of {drops} drops: without it the tables still open")
    return {case: samples[_name(case)] for case in cases.ALL}


def _read_table(path: Path) -> list[dict[str, Any]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            return [{name: _cell(name, text) for name, text in row.items()} for row in csv.DictReader(file)]
    except (OSError, AttributeError, ValueError, csv.Error) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def _cell(column: str, text: str) -> Any:
    if column in _TEXT_COLUMNS:
        return text
    if column == "fitted":
        return text.lower() == "true"
    return None if not text.strip() else int(text) if column == "users" else float(text)


def _estimate(row: dict[str, Any], column: str) -> Estimate:
    return Estimate(*(float(row[name]) for name in (column, "low", "high")))
