"""`Method`: what a policy may use and how it was trained, and `Entry`: how far that was checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from d2d_gym.benchmarking.rules import TRACKS
from d2d_gym.errors import InputError
from d2d_gym.fields import check_choice, check_number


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


def stated(method: Method) -> dict[str, Any]:
    """The facts that have a value."""
    return {name: value for name, value in method._asdict().items() if value is not None}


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
    steps: Any = method.steps
    if isinstance(steps, float) and steps.is_integer():
        steps = int(steps)
    return method._replace(steps=check_number("steps", steps, 0, 10**15, whole=True))


class Entry(NamedTuple):
    """The defaults are for a row that 0.3.0 stored.

    Attributes:
        checked: The fields of its `Method` that the policy or its files show. The others are taken on trust.
        trained: Whether it is known to be a learner, even if its steps are not.
        scoring_seeds: The benchmark's seeds on which its training began an episode.
        untrained: By seed, the mean score of its runs' first weights.
        repeats: The labels of its runs that repeat an earlier one, and so do not count.
    """

    checked: tuple[str, ...] = ()
    trained: bool = False
    scoring_seeds: tuple[int, ...] = ()
    untrained: Mapping[int, float] = {}
    repeats: tuple[str, ...] = ()

    def declared(self, method: Method) -> dict[str, Any]:
        """The facts in the row's method that were stated and not checked."""
        return {name: value for name, value in stated(method).items() if name not in self.checked}

    def to_json(self) -> dict[str, Any]:
        """As a task's record holds it."""
        return self._asdict() | {"untrained": dict(self.untrained)}


def entry_from_json(data: Mapping[str, Any]) -> Entry:
    """The inverse of `Entry.to_json`."""
    for name in data["checked"]:
        check_choice("fact", name, Method._fields)
    untrained = {int(seed): float(score) for seed, score in data["untrained"].items()}
    scoring_seeds = tuple(map(int, data["scoring_seeds"]))
    repeats = tuple(map(str, data["repeats"]))
    return Entry(tuple(data["checked"]), bool(data["trained"]), scoring_seeds, untrained, repeats)
