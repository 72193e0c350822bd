"""`robustness`: how policies hold up, without retraining, away from their task."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.evaluation.folder.writing import csv_text
from d2d_gym.evaluation.policies.labels import labelled
from d2d_gym.evaluation.policies.registered_ids import resolve_id
from d2d_gym.evaluation.report.comparison import Comparison
from d2d_gym.evaluation.report.formats import markdown_table, markdown_text
from d2d_gym.evaluation.run_compare import checked_seeds, compare, notifier
from d2d_gym.evaluation.shifts import SHIFTS, TRACE, TRAINING
from d2d_gym.fields import check_choice
from d2d_gym.io.files import write_text
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.scenario import Scenario

URBAN_ENV = "D2DUrban-v0"
DEFAULT_SEEDS = 20  # a policy plays them in every shift
_METRICS = ("score", "prb_saving", "within_budget")


@dataclass(frozen=True)
class Robustness:
    """One comparison for each shift, which is a scenario one change away from the task.

    Attributes:
        comparisons: By the name of the shift.
        left_out: Why each of the other shifts does not apply to this task.
        out: The folder, if one was given.
    """

    comparisons: dict[str, Comparison]
    left_out: dict[str, str]
    out: Path | None = None

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of robustness.csv: means with 95% intervals. `difference` is the score less the reference's."""
        rows = []
        for shift, c in self.comparisons.items():
            for label in c.labels:
                n_seeds = len(c.values(label))
                row = {"shift": shift, "policy": label, "seeds": n_seeds, "reference": c.reference}
                found = {metric: c.summary[label][metric] for metric in _METRICS}
                for name, estimate in (found | {"difference": c.paired(label).difference}).items():
                    row.update(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))
                rows.append(row)
        return rows

    def table(self) -> str:
        """The scores as Markdown: the content of robustness.md."""
        first = next(iter(self.comparisons.values()))
        cells = {(row["shift"], row["policy"]): _cell(row, len(first.seeds)) for row in self.rows}
        rows = [["shift", *map(markdown_text, first.labels)]]
        rows += [[shift, *(cells[shift, label] for label in first.labels)] for shift in self.comparisons]
        notes = [f"- {shift} is left out: {why}." for shift, why in self.left_out.items()]
        caption = "Mean score without retraining, with its 95% interval."
        caption += f" Seeds for each shift: {len(first.seeds)}."
        return "\n\n".join(filter(None, [caption, markdown_table(rows, ":--"), "\n".join(notes)])) + "\n"

    def csv(self) -> str:
        """The content of robustness.csv."""
        rows = self.rows
        return csv_text([rows[0].keys(), *(row.values() for row in rows)])


def _cell(row: dict[str, Any], n_seeds: int) -> str:
    if not row["seeds"]:
        return "failed"
    interval = "" if np.isnan(row["score_low"]) else " [{score_low:z.3f}, {score_high:z.3f}]".format(**row)
    failed = f" ({n_seeds - row['seeds']} failed)" if row["seeds"] < n_seeds else ""
    return f"{row['score']:z.3f}{interval}{failed}"


def _own_scenarios(task: Scenario, shifts: Mapping[str, Any]) -> dict[str, Scenario]:
    scenarios = {}
    for name, changes in shifts.items():
        if not isinstance(name, str) or not re.fullmatch(r"[a-z0-9][a-z0-9_-]*", name):
            raise InputError(f"a shift names its folder, so use small letters, digits, - and _, got {name!r}")
        if not isinstance(changes, Mapping):
            raise InputError(f"shift {name!r} must be a dict of scenario fields, got {changes!r:.80}")
        for field in changes:
            check_choice("scenario field", field, tuple(Scenario.__dataclass_fields__))
        scenarios[name] = task.replace(**changes)
    return scenarios


def _scenarios(task: Scenario, shifts: Any, trace: Any) -> tuple[dict[str, Scenario], dict[str, str]]:
    """The scenario of each shift, and why others are left out. One that was asked for by name must apply."""
    own = isinstance(shifts, Mapping)
    names = list(SHIFTS if shifts is None else shifts.split(",") if isinstance(shifts, str) else shifts)
    if not names:
        raise InputError("give at least one shift")
    if trace is not None and (own or TRACE not in names):
        raise InputError(f"a trace is played in the standard shift {TRACE!r}, which is not among the shifts")
    if own:
        return _own_scenarios(task, shifts), {}
    scenarios, left_out = {}, {}
    for name in names:
        check_choice("shift", name, tuple(SHIFTS))
        if name == TRACE and trace is not None:
            scenarios[name] = resolve_scenario(scenario=task, trace=trace)
            continue
        try:
            if (shifted := task.replace(**SHIFTS[name](task))) == task and name != TRAINING:
                raise InputError("it would change nothing")
            scenarios[name] = shifted
        except InputError as error:
            if shifts is not None:
                raise InputError(f"the shift {name!r} does not apply to this task: {error}") from error
            left_out[name] = str(error)
    return scenarios, left_out


def robustness(
    policies: Any,
    seeds: Iterable[int] = range(DEFAULT_SEEDS),
    *,
    env: str = URBAN_ENV,
    scenario: Scenario | str | os.PathLike | None = None,
    shifts: Iterable[str] | Mapping[str, Mapping[str, Any]] | None = None,
    trace: Any = None,
    out: str | os.PathLike | None = None,
    reference: str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Robustness:
    """Run `compare` on a task and on scenarios one change away from it; see docs/urban-results.md.

    Args:
        policies: As for `compare`.
        seeds: The episodes of each shift.
        env: The id of the task.
        scenario: A `Scenario` to use instead of the id's, or a TOML file that changes it.
        shifts: Some names of the standard shifts, or a dict of own names to the scenario fields that each changes.
            By default, all standard shifts that apply. They keep the number of users.
        trace: A `TraceMobility`, or what it reads, for the shift "trace". By default a street walk is made up.
        out: A folder for robustness.md, robustness.csv and each shift's comparison. A stopped run resumes from it.
        reference: As for `compare`.
        workers: As for `compare`.
        scheduler: As for `compare`.
        progress: As for `compare`.

    Returns:
        The comparisons, and their table.

    Raises:
        InputError: As for `compare`; or a shift is unknown, or was asked for and does not apply.
    """
    specs, seeds = labelled(policies), checked_seeds(seeds)
    scenarios, left_out = _scenarios(resolve_id(env, scenario)[0], shifts, trace)
    folder, comparisons = None if out is None else Path(out).expanduser(), {}
    tell = notifier(progress)
    for place, (name, shifted) in enumerate(scenarios.items(), 1):
        tell(f"Shift {place} of {len(scenarios)}: {name}")
        comparisons[name] = compare(
            specs,
            seeds,
            env=env,
            scenario=shifted,
            out=folder and folder / name,
            reference=reference,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    result = Robustness(comparisons, left_out, folder)
    if folder:
        write_text(folder / "robustness.md", result.table())
        write_text(folder / "robustness.csv", result.csv())
    return result
