"""`Method`: what a policy may use and how it was trained, as far as that is known or declared."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.agents.general.learners import LEARNERS
from d2d_gym.agents.settings import ALGOS
from d2d_gym.agents.storage import shipped_path
from d2d_gym.benchmarking.rules import TRACKS
from d2d_gym.errors import InputError
from d2d_gym.evaluation import Actor
from d2d_gym.evaluation.policies.labels import SHIPPED_NAMES, is_built_in
from d2d_gym.fields import check_choice, check_number
from d2d_gym.scenario import Scenario


class Method(NamedTuple):
    """What a reader must know to judge a score. None stands for what was not stated.

    Attributes:
        track: "observation" if the policy learns from what `step` returns and acts on the observation.
            "simulator" if it uses more: the snapshot, `what_if` or difference credit.
        task_built_in: Whether it holds formulas or hand-made terms of this task.
        reward_shaped: Whether it learned from anything but the step's reward, such as shares or deferred charges.
        steps: The network steps of one training run; 0 for a rule.
    """

    track: str | None = None
    task_built_in: bool | None = None
    reward_shaped: bool | None = None
    steps: int | None = None


def checked_method(facts: Any) -> Method:
    """A `Method` from a dict of its fields, with each value checked."""
    facts = facts._asdict() if isinstance(facts, Method) else facts
    if not isinstance(facts, Mapping):
        raise InputError(f"give a dict with some of {', '.join(Method._fields)}, got {facts!r:.80}")
    for name in facts:
        check_choice("key", name, Method._fields)
    method = Method(**facts)
    if method.track is not None:
        check_choice("track", method.track, TRACKS)
    for name in ("task_built_in", "reward_shaped"):
        if not isinstance(value := getattr(method, name), bool | None):
            raise InputError(f"{name} must be true or false, got {value!r}")
    if method.steps is None:
        return method
    return method._replace(steps=check_number("steps", method.steps, 0, 10**15, whole=True))


def method_of(runs: Sequence[tuple[Any, Actor]], task: Scenario, declared: Method) -> Method:
    """The method of one row, from the spec and the actor of each of its runs and from what the user declared.

    Raises:
        InputError: The declaration contradicts what is known.
    """
    known = _of_group([_known(spec, actor, task) for spec, actor in runs])
    for name, fact, claim in zip(Method._fields, known, declared, strict=True):
        if fact is not None and claim is not None and fact != claim:
            reads = name == "track" and any(actor.reads_snapshot for _, actor in runs)
            cause = "it reads the snapshot" if reads else "its own record says so"
            raise InputError(f"it is declared with {name}={claim}, but has {name}={fact}: {cause}")
    return declared._replace(**{name: fact for name, fact in known._asdict().items() if fact is not None})


def _of_group(runs: list[Method]) -> Method:
    """A group uses whatever one of its runs uses: "simulator" is above "observation", and True above False."""
    return Method(*(None if None in values else max(values) for values in zip(*runs, strict=True)))


def _known(spec: Any, actor: Actor, task: Scenario) -> Method:
    name = os.fspath(spec) if isinstance(spec, str | os.PathLike) else ""
    if name in SHIPPED_NAMES:
        settings = json.loads(shipped_path(task).with_suffix(".json").read_bytes())["settings"]
        return _trained(settings, settings["steps"], task)
    if is_built_in(name):
        rule = name.partition(":")[0]
        return Method(
            "observation" if rule == "none" else "simulator", rule not in ("none", "random"), False, 0
        )
    if name and (folder := Path(name).expanduser()).is_dir():
        from d2d_gym.training.progress import CSV, read_rows  # loads torch

        with suppress(
            LookupError, OSError, TypeError, ValueError
        ):  # its best agent plays without these files
            settings = json.loads((folder / "run.json").read_bytes())["settings"]
            return _trained(settings, int(read_rows(folder / CSV)[-1]["steps"]), task)
    return Method("simulator" if actor.reads_snapshot else None)


def _trained(settings: Mapping[str, Any], steps: int, task: Scenario) -> Method:
    """The method of a run with these settings. Of a user's own algorithm, only the steps are known."""
    algo, changes = settings.get("algo", "ppo"), settings.get("overrides", {})
    if algo not in ALGOS:
        return Method(steps=steps)
    if algo in ("ppo", "pairs"):
        return Method("observation" if algo == "ppo" else "simulator", True, True, steps)
    if algo == "dcg":
        credit, shaped = changes.get("credit", "difference"), True
    else:
        view = vars(LEARNERS[algo]) | changes
        credit, shaped = (
            view["credit"],
            view["per_user"] or (view["defer_charges"] and task.energy_weight > 0),
        )
    return Method("simulator" if credit == "difference" else "observation", False, shaped, steps)
