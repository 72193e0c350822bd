"""What the files of a run show about its training, and which members of a group are one and the same run."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.evaluation.policies.actors import Actor
from d2d_gym.evaluation.policies.fingerprint import fingerprint
from d2d_gym.evaluation.policies.labels import is_built_in
from d2d_gym.evaluation.policies.wrapped import Wrapped

UNREADABLE = (
    AttributeError,
    OSError,
    RecursionError,
    TypeError,
    ValueError,
)  # loading the policy will say why


class RunRecord(NamedTuple):
    """The JSON in a run's files. That of a missing file is empty."""

    checkpoint: dict[str, Any]  # of the one that is played
    last: dict[str, Any]  # of the run's last checkpoint
    description: dict[str, Any]  # run.json
    folder: Path | None  # None for a checkpoint that was renamed

    def part(self, name: str) -> dict[str, Any]:
        """The run's "settings", "recipe" or "scenario". Checkpoints come first, since run.json is easily edited."""
        for source in (self.checkpoint.get("trained_with"), self.last.get("trained_with"), self.description):
            if isinstance(source, dict) and isinstance(source.get(name), dict):
                return source[name]
        return {}

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The algorithm, its seed, its budget and all that it was set to, by name."""
        settings = {"algo": self.checkpoint.get("algo", "ppo")} | self.part("settings")
        overrides = settings.pop("overrides", {})
        return settings | self.part("recipe") | overrides


def run_record(spec: Any) -> RunRecord | None:
    """The record of a spec, if it is a run folder or a checkpoint. No code is run."""
    if isinstance(spec, Wrapped):
        return run_record(spec.policy)
    if not isinstance(spec, str | os.PathLike) or not os.fspath(spec) or is_built_in(os.fspath(spec)):
        return None
    path = Path(os.path.expanduser(spec))
    if not os.path.isdir(path) and path.suffix != ".safetensors":
        return None
    from d2d_gym.agents.checkpoint import BEST, LAST, UNTRAINED

    checkpoint = (path / BEST) if path.is_dir() else Path(os.path.realpath(path))
    facts = _facts(checkpoint)
    if checkpoint.name not in (BEST, LAST, UNTRAINED):
        return RunRecord(facts, facts if "iteration" in facts else {}, {}, None)
    folder, description = checkpoint.parent, {}
    with suppress(*UNREADABLE):
        description = dict(json.loads((folder / "run.json").read_bytes()))
    return RunRecord(facts, _facts(folder / LAST), description, folder)


def _facts(checkpoint: Path) -> dict[str, Any]:
    from d2d_gym.agents.checkpoint import read_checkpoint

    with suppress(*UNREADABLE):
        return read_checkpoint(checkpoint)[1]
    return {}


def fingerprint_of(actor: Actor) -> str:
    """Changes with the code, the options and the weights of an actor's policy."""
    return getattr(actor, "fingerprint", None) or fingerprint(actor.policy)


def repeated_runs(runs: Mapping[str, tuple[Any, Actor]]) -> dict[str, str]:
    """Those of a group's runs, each a spec with its actor, that repeat an earlier one, and how that shows."""
    first_with: dict[tuple[str, Any], str] = {}
    repeats: dict[str, str] = {}
    for label, (spec, actor) in runs.items():
        for mark in _marks(spec, actor):
            if (first := first_with.setdefault(mark, label)) != label:
                repeats.setdefault(label, f"{first} and {label} {mark[0]}")
    return repeats


def _marks(spec: Any, actor: Actor) -> list[tuple[str, Any]]:
    """What no two independent runs have in common, each with the words for it."""
    record = run_record(spec)
    if record:
        seed = record.part("settings").get("seed")
    else:  # a model of Stable-Baselines3 keeps its seed
        seed = getattr(actor.policy, "seed", None) if hasattr(actor.policy, "num_timesteps") else None
    marks: list[tuple[str, Any]] = [] if seed is None else [(f"were both trained with seed {seed}", None)]
    if not (
        marks and record and record.checkpoint.get("steps") == 0
    ):  # all seeds may start from the same weights
        content = fingerprint_of(actor), actor.code and actor.code.lazy_digest
        marks.append(("have the same weights, options and code", content))
    return marks
