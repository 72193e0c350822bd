"""Loading the policies for a task, and checking each row against its declaration and the folder."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.agents.checkpoint import UNTRAINED
from d2d_gym.benchmarking.earlier import EarlierRow, Policies
from d2d_gym.benchmarking.facts import Entry, Method, checked_method, stated
from d2d_gym.benchmarking.methods import evidence_of
from d2d_gym.errors import InputError
from d2d_gym.evaluation import Actor, Wrapped
from d2d_gym.evaluation.folder.manifest import describe_policy
from d2d_gym.evaluation.policies.groups import Lineup, line_up
from d2d_gym.evaluation.policies.run_record import repeated_runs, run_record
from d2d_gym.evaluation.policies.trained_on import runs_among
from d2d_gym.evaluation.run_compare import load_actors
from d2d_gym.evaluation.task_choice import ChosenTask
from d2d_gym.fields import check_choice
from d2d_gym.scenario import PRESETS

PLACEHOLDER = "{task}"  # in a spec, it stands for the id of the task at hand


class Players(NamedTuple):
    """Who plays one task."""

    chosen: ChosenTask
    lineup: Lineup
    actors: dict[str, Actor]  # of each run
    untrained: dict[str, Actor]  # of each run in a row whose runs all have their first weights
    methods: dict[str, Method]  # of each row
    entries: dict[str, Entry]  # of each row


def runs_of(lineup: Lineup, label: str) -> list[str]:
    """The labels of a row's runs."""
    return lineup.groups.get(label, [label])


def _described(lineup: Lineup, actors: dict[str, Actor], label: str) -> Policies:
    return [describe_policy(lineup.specs[run], actors[run]) for run in runs_of(lineup, label)]


def _chosen(task: str, lineup: Lineup) -> ChosenTask:
    return ChosenTask(PRESETS[task], None, task, PRESETS[task], runs_among(lineup.specs))


def enter(
    specs: dict[str, Any], task: str, declare: Any, scheduler: Any, earlier: list[EarlierRow]
) -> Players:
    """Load a task's policies. This is done for all tasks first, so that a mistake shows before any is played."""
    lineup = line_up(_filled(specs, task))
    chosen = _chosen(task, lineup)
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
    players = Players(chosen, lineup, actors, {}, {}, {})
    for label in lineup.labels:
        runs = {run: (lineup.specs[run], actors[run]) for run in runs_of(lineup, label)}
        same = [row for row in earlier if row.label == label and row.holds(_described(lineup, actors, label))]
        try:
            players.methods[label], players.entries[label] = _settled(
                runs, task, declare.get(label, {}), same
            )
        except InputError as error:
            raise InputError(f"policy {label!r}: {error}") from None
        counted = [run for run in runs if run not in players.entries[label].repeats]
        first_weights = {run: _first_weights(lineup.specs[run]) for run in counted}
        if all(first_weights.values()):
            players.untrained.update(load_actors(first_weights, chosen, scheduler))
    return players


def _settled(
    runs: dict[str, tuple[Any, Actor]], task: str, facts: Any, same: list[EarlierRow]
) -> tuple[Method, Entry]:
    """A row's method and entry. It keeps what the folder knows of the `same` policy, unless `facts` say otherwise."""
    evidence = evidence_of(list(runs.values()), PRESETS[task])
    declared: dict[str, Any] = {}
    untrained: Mapping[int, float] = {}
    for row in sorted(same, key=lambda row: row.task == task):
        kept = row.entry.declared(row.method).items()
        declared |= {name: claim for name, claim in kept if not evidence.contradiction(name, claim)}
        untrained = row.entry.untrained if row.task == task and len(row.policies) == len(runs) else {}
    method, entry = evidence.settle(Method(**declared | stated(checked_method(facts))))
    return method, entry._replace(untrained=untrained, repeats=tuple(repeated_runs(runs)))


def _first_weights(spec: Any) -> Path | None:
    record = run_record(spec)
    path = record.folder / UNTRAINED if record and record.folder else None
    return path if path and path.is_file() else None


def check_label(
    row: EarlierRow, specs: dict[str, Any], players: Players, scheduler: Any, folder: Any
) -> None:
    """Refuse a label that holds another policy on a task that was played before."""
    if (label := row.label) not in players.methods:
        return
    now = _described(players.lineup, players.actors, label)
    is_learner = players.methods[label].steps or players.entries[label].trained
    if row.holds(now) or (is_learner and row.is_trained_like(now)):
        return
    # A spec may give each task its own policy: see what it gives for that one.
    lineup = line_up(_filled(specs, row.task))
    runs = {run: lineup.specs[run] for run in runs_of(lineup, label) if run in lineup.specs}
    try:
        actors = load_actors(runs, _chosen(row.task, lineup), scheduler)
        same = row.holds([describe_policy(spec, actors[run]) for run, spec in runs.items()])
    except InputError:  # that task's files may have been moved away
        same = label in specs and _filled(specs[label], row.task) != _filled(specs[label], PLACEHOLDER)
    if not same:
        raise InputError(
            f"in {folder}, {label!r} had other weights, options or code on {row.task}, and a label holds one policy "
            f"across tasks. Nothing was changed: choose another label or folder. If each task has a policy of its "
            f"own, write {PLACEHOLDER} in the path, or declare the learner's steps"
        )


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
