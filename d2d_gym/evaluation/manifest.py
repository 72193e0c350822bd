"""What a comparison was run on, and whether a folder's results belong to the same run."""

import json
import os
import platform
from collections.abc import Collection
from importlib import metadata
from typing import Any

from d2d_gym.evaluation.actors import Actor, name_of
from d2d_gym.evaluation.fingerprint import fingerprint, is_own_code
from d2d_gym.evaluation.job import Task
from d2d_gym.evaluation.specs import BOUND
from d2d_gym.evaluation.tables import describe_seeds
from d2d_gym.io.scenario_file import scenario_to_dict
from d2d_gym.scenario import LogDistance, Scenario
from d2d_gym.version import __version__

FORMAT, FORMAT_VERSION = "d2d-gym comparison", 1
_PACKAGES = ("gymnasium", "numpy", "numba", "scipy", "pulp", "highspy", "torch", "stable-baselines3")

Manifest = dict[str, Any]


def describe_run(
    scenario: Scenario, specs: dict[str, Any], actors: dict[str, Actor], seeds: list[int], **settings: Any
) -> Manifest:
    own_parts = {
        name: fingerprint(part)
        for name, part in vars(scenario).items()
        if (callable(part) and not isinstance(part, LogDistance)) or is_own_code(type(part).__module__)
    }
    policies = {
        label: {
            "spec": os.fspath(spec) if isinstance(spec, str | os.PathLike) else f"<{name_of(spec)}>",
            "action_mode": actors[label].action_mode,
            "fingerprint": getattr(actors[label], "fingerprint", None) or fingerprint(actors[label].policy),
        }
        for label, spec in specs.items()
    }
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": _versions(),
        "policies": policies,
        **settings,
        "scenario": scenario_to_dict(scenario),
        "scenario_code": own_parts,
        "seeds": seeds,
    }
    return json.loads(json.dumps(manifest))  # as it will be read back


def _versions() -> dict[str, str]:
    versions = {"d2d-gym": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions | {"platform": platform.platform()}


def conflict(old: Manifest, new: Manifest, done: Collection[Task]) -> str | None:
    """Why the episodes `done` under the old manifest are no part of the new run, if they are not."""
    if not done:
        return None
    if (version := old["versions"]["d2d-gym"]) != new["versions"]["d2d-gym"]:
        return f"they are from d2d-gym {version}"
    for key in old["scenario"] | new["scenario"]:
        if (was := old["scenario"].get(key)) != (now := new["scenario"].get(key)):
            return f"their scenario has {key} = {was!r:.200}, not {now!r:.200}"
    for key in old["scenario_code"] | new["scenario_code"]:
        if old["scenario_code"].get(key) != new["scenario_code"].get(key):
            return f"their scenario has another {key}"
    for label in dict.fromkeys(label for label, _ in done):
        if label == BOUND:
            if not new["bound"]:
                return "they include the bound, which this run does not ask for"
        elif label not in new["policies"]:
            return f"they include the policy {label!r}, which this run does not list"
        elif any(
            old["policies"][label][k] != new["policies"][label][k] for k in ("fingerprint", "action_mode")
        ):
            return f"their policy {label!r} had other weights, options or code"
    if missing := {seed for _, seed in done}.difference(new["seeds"]):
        return f"they include {describe_seeds(list(missing))}, which this run does not list"
    return None
