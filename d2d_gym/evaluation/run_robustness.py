"""`robustness`: how policies hold up, without retraining, away from their task."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.evaluation.folder.manifest import holds_task
from d2d_gym.evaluation.folder.robustness import (
    SHIFT_NAME,
    set_earlier_trace_aside,
    write_index,
    write_tables,
)
from d2d_gym.evaluation.policies.groups import line_up
from d2d_gym.evaluation.policies.labels import labelled
from d2d_gym.evaluation.report.results import About
from d2d_gym.evaluation.report.robustness import Robustness
from d2d_gym.evaluation.run_compare import checked_seeds, compare_on
from d2d_gym.evaluation.shifts import RADIO_MAP, SHIFTS, TRACE, TRAINING, on_map
from d2d_gym.evaluation.task_choice import choose_task
from d2d_gym.fields import check_choice
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.progress import notifier
from d2d_gym.scenario import Scenario

URBAN_ENV = "D2DUrban-v0"
DEFAULT_SEEDS = 20  # a policy plays them in every shift


def _own_scenarios(task: Scenario, shifts: Mapping[str, Any]) -> dict[str, Scenario]:
    scenarios = {}
    for name, changes in shifts.items():
        if not isinstance(name, str) or not SHIFT_NAME.fullmatch(name):
            raise InputError(f"a shift names its folder, so use small letters, digits, - and _, got {name!r}")
        if not isinstance(changes, Mapping):
            raise InputError(f"shift {name!r} must be a dict of scenario fields, got {changes!r:.80}")
        for field in changes:
            check_choice("scenario field", field, tuple(Scenario.__dataclass_fields__))
        scenarios[name] = task.replace(**changes)
    return scenarios


def _scenarios(
    task: Scenario, shifts: Any, trace: Any, radio_map: Any
) -> tuple[dict[str, Scenario], dict[str, str]]:
    """The scenario of each shift, and why others are left out. One that was asked for by name must apply."""
    own = isinstance(shifts, Mapping)
    names = list(SHIFTS if shifts is None else shifts.split(",") if isinstance(shifts, str) else shifts)
    if not names:
        raise InputError("give at least one shift")
    if trace is not None and (own or TRACE not in names):
        raise InputError(f"a trace is played in the standard shift {TRACE!r}, which is not among the shifts")
    mapped = {} if radio_map is None else {RADIO_MAP: resolve_scenario(scenario=task, **on_map(radio_map))}
    if own:
        return _own_scenarios(task, shifts) | mapped, {}
    if RADIO_MAP in names and not mapped:
        raise InputError(
            f"the shift {RADIO_MAP!r} needs a map: give --radio-map FILE, or radio_map= in Python"
        )
    scenarios, left_out = {}, {}
    for name in (name for name in names if name != RADIO_MAP):
        check_choice("shift", name, (*SHIFTS, RADIO_MAP))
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
    return scenarios | mapped, left_out


def robustness(
    policies: Any,
    seeds: Iterable[int] | str = range(DEFAULT_SEEDS),
    *,
    env: str | None = None,
    scenario: Scenario | str | os.PathLike | None = None,
    n_users: int | None = None,
    shifts: Iterable[str] | Mapping[str, Mapping[str, Any]] | None = None,
    trace: Any = None,
    radio_map: Any = None,
    out: str | os.PathLike | None = None,
    reference: str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Robustness:
    """Run `compare` on a task and on scenarios one change away from it; see docs/how-to/robustness.md.

    Args:
        policies: As for `compare`.
        seeds: The episodes of each shift.
        env: The id of the task. By default the task is that of the run folders and checkpoints among the
            policies, or else D2DUrban-v0.
        scenario: A `Scenario` to use instead of the id's, or a TOML file that changes it.
        n_users: Changes the task's number of users.
        shifts: Some names of the standard shifts, or a dict of own names to the scenario fields that each changes.
            By default, all standard shifts that apply. They keep the number of users.
        trace: A `TraceMobility`, or what it reads, for the shift "trace". By default a street walk is made up.
        radio_map: A `RadioMap` or its file. It adds the shift "radio-map", the task in that town.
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
    lineup, seeds = line_up(labelled(policies), reference), checked_seeds(seeds)
    folder, tell = None if out is None else Path(out).expanduser(), notifier(progress)
    if not isinstance(shifts, str | Mapping | None):
        shifts = list(shifts)

    def begun(task: Scenario) -> bool:
        if folder is None or not folder.is_dir():
            return False
        planned = {TRAINING: task} | _scenarios(task, shifts, trace, radio_map)[0]
        return any(holds_task(folder / name, shifted) for name, shifted in planned.items())

    chosen = choose_task(lineup.specs, env, scenario, n_users, tell, URBAN_ENV, begun)
    scenarios, left_out = _scenarios(chosen.scenario, shifts, trace, radio_map)
    about, comparisons = About(chosen.name, chosen.trained_on, []), {}
    for place, (name, shifted) in enumerate(scenarios.items(), 1):
        tell(f"Shift {place} of {len(scenarios)}: {name}")
        play = partial(
            compare_on,
            chosen.shifted(shifted),
            lineup,
            seeds,
            folder=folder and folder / name,
            reference=reference,
            bound=False,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            warning_prefix=f"shift {name}: ",
        )
        try:
            comparisons[name] = play()
        except InputError as error:
            if not (folder and name == TRACE and set_earlier_trace_aside(folder / name, shifted, error)):
                raise
            comparisons[name] = play()
        if folder and place == 1:  # not before: a folder that is refused stays as it is
            write_index(folder, about, list(scenarios), left_out)
    result = Robustness(comparisons, left_out, folder, about)
    if folder:
        write_tables(result, folder)
    return result
