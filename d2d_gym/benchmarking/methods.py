"""What a policy and the files of its run show about its method, and whether a declaration agrees with that."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from d2d_gym.agents.general.learners import LEARNERS
from d2d_gym.agents.settings import ALGOS
from d2d_gym.agents.storage import shipped_path
from d2d_gym.benchmarking.facts import Entry, Method, checked_method, stated
from d2d_gym.errors import InputError
from d2d_gym.evaluation import Actor
from d2d_gym.evaluation.policies.labels import SHIPPED_NAMES, is_built_in
from d2d_gym.evaluation.policies.run_record import UNREADABLE, RunRecord, run_record
from d2d_gym.scenario import Scenario

# Each fact is ordered by how much a policy uses: "observation" is below "simulator", and False below True.
_LEAST = Method("observation", False, False, 0)
_MOST = Method("simulator", True, True, None)


class Evidence(NamedTuple):
    """What is known of a row without its declaration."""

    least: Method = _LEAST  # it uses at least this much
    exact: frozenset[str] = frozenset()  # the facts of which it uses no more
    watched: bool = False  # its training was watched, which shows the track unless the trainer hides it
    scoring_seeds: frozenset[int] = frozenset()
    trained: bool = False
    reads_snapshot: bool = False

    def contradiction(self, name: str, claim: Any) -> str | None:
        """Why a fact cannot have the declared value, if it cannot."""
        fact = getattr(self.least, name)
        if claim == fact or (claim > fact and name not in self.exact):
            return None
        shown = f"{name}={fact}" + " or more" * (name == "steps" and name not in self.exact)
        cause = (
            "it reads the snapshot" if name == "track" and self.reads_snapshot else "its own record says so"
        )
        return f"it is declared with {name}={claim}, but has {shown}: {cause}"

    def settle(self, declared: Method) -> tuple[Method, Entry]:
        """The row's method, and which of its facts are checked.

        Raises:
            InputError: The declaration contradicts what is known.
        """
        claims = stated(declared)
        for name, claim in claims.items():
            if problem := self.contradiction(name, claim):
                raise InputError(problem)
        checked: dict[str, Any] = {}
        for name, fact, most in zip(Method._fields, self.least, _MOST, strict=True):
            seen = name == "track" and self.watched and claims.get(name, fact) == fact
            if seen or name in self.exact or fact == most:
                checked[name] = fact
        return declared._replace(**checked), Entry(
            tuple(checked), self.trained, tuple(sorted(self.scoring_seeds))
        )


def method_of(runs: Sequence[tuple[Any, Actor]], task: Scenario, declared: Method) -> Method:
    """The method of one row, from its runs and from what was declared."""
    return evidence_of(runs, task).settle(checked_method(declared))[0]


def evidence_of(runs: Sequence[tuple[Any, Actor]], task: Scenario) -> Evidence:
    """From the spec and the actor of each of a row's runs. A group uses whatever one of its runs uses."""
    each = [_of_run(spec, actor, task) for spec, actor in runs]
    return Evidence(
        Method(*map(max, zip(*(run.least for run in each), strict=True))),
        frozenset.intersection(*(run.exact for run in each)),
        all(run.watched or "track" in run.exact for run in each),
        frozenset().union(*(run.scoring_seeds for run in each)),
        any(run.trained for run in each),
        any(actor.reads_snapshot for _, actor in runs),
    )


def _of_run(spec: Any, actor: Actor, task: Scenario) -> Evidence:
    name, everything = (
        os.fspath(spec) if isinstance(spec, str | os.PathLike) else "",
        frozenset(Method._fields),
    )
    if name in SHIPPED_NAMES:
        shipped = json.loads(shipped_path(task).with_suffix(".json").read_bytes())
        settings = RunRecord({}, {}, shipped, None).hyperparameters
        method = _implied(settings, True, task)._replace(steps=settings["steps"])
        return Evidence(method, everything, trained=True)
    if is_built_in(name):
        rule = name.partition(":")[0]
        track = "observation" if rule == "none" else "simulator"
        return Evidence(Method(track, rule not in ("none", "random"), False, 0), everything)
    found = Evidence()
    if record := run_record(spec):
        try:
            found = _of_record(record, task)
        except (LookupError, *UNREADABLE) as error:
            raise InputError(f"the record of its training is damaged: {error!r}") from None
    elif getattr(actor.policy, "num_timesteps", 0):  # an SB3 model's count need not be of network steps
        found = Evidence(_LEAST._replace(steps=1), trained=True)
    if actor.reads_snapshot or getattr(actor.policy, "reads_truth", False):
        return found._replace(least=found.least._replace(track="simulator"))
    return found


def _of_record(record: RunRecord, task: Scenario) -> Evidence:
    settings = record.checkpoint.get("config", {}) | record.hyperparameters
    ours = settings["algo"] in ALGOS and "code" not in record.checkpoint
    uses = [facts["used"] for facts in (record.checkpoint, record.last) if "used" in facts]
    steps, all_steps = _steps(record)
    implied = _implied(settings, ours, task)
    own_reward = bool(record.part("scenario").get("reward"))
    least = implied._replace(
        track="simulator" if any(used["simulator"] for used in uses) else implied.track,
        reward_shaped=implied.reward_shaped or own_reward or any(used["shaped"] for used in uses),
        steps=max([steps, *(int(used["steps"]) for used in uses)]),
    )
    exact = {"track", "task_built_in", "reward_shaped"} if ours else set()
    return Evidence(
        least,
        frozenset(exact | {"steps"} if all_steps else exact),
        bool(uses) and all(used["from_start"] for used in uses),
        frozenset(
            int(seed) for facts in (*uses, record.description) for seed in facts.get("scoring_seeds", ())
        ),
        trained=True,
    )


def _steps(record: RunRecord) -> tuple[int, bool]:
    """The steps that the run has taken at least, and whether its files show that it took no more."""
    from d2d_gym.training.progress import CSV, read_rows  # loads torch

    rows = []
    with suppress(*UNREADABLE):  # its agents play without this file
        rows = read_rows(record.folder / CSV) if record.folder else []
    episodes = record.last.get("iteration", 0) * record.part("settings").get("n_envs", 1)
    counts = [episodes * record.part("scenario").get("n_steps", 1), *(row["steps"] for row in rows)]
    counts += [facts.get("steps", 0) for facts in (record.checkpoint, record.last)]
    return int(max(counts)), bool(rows) or "steps" in record.last


def _implied(settings: Mapping[str, Any], ours: bool, task: Scenario) -> Method:
    """What follows from a run's hyperparameters. Of an own algorithm, only those with our names are understood."""
    algo = settings["algo"] if ours else None
    if algo in ("ppo", "pairs"):
        return Method("observation" if algo == "ppo" else "simulator", True, True, 0)
    view = (vars(LEARNERS[algo]) if algo in LEARNERS else {}) | dict(settings)
    difference = view.get("credit") == "difference"
    deferred = view.get("defer_charges") is True and task.energy_weight > 0
    split = algo == "dcg" or view.get("per_user") is True or view.get("row_candidates") is not None
    shaped = difference or deferred or split
    return Method("simulator" if difference else "observation", False, shaped, 0)
