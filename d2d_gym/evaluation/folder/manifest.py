"""What a comparison was run on, and whether a folder's results belong to the same run."""

import json
import os
import platform
from collections.abc import Collection
from importlib import metadata
from pathlib import Path
from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.evaluation.folder.reading import (
    FORMAT,
    FORMAT_VERSION,
    Manifest,
    read_journal,
    read_manifest,
    scenario_difference,
)
from d2d_gym.evaluation.job import Task
from d2d_gym.evaluation.policies.actors import Actor, name_of
from d2d_gym.evaluation.policies.fingerprint import fingerprint
from d2d_gym.evaluation.policies.labels import BOUND
from d2d_gym.evaluation.policies.run_record import fingerprint_of, run_record
from d2d_gym.evaluation.report.tables import describe_seeds
from d2d_gym.io.scenario_file import scenario_to_dict
from d2d_gym.own_code import is_own_code
from d2d_gym.scenario import LogDistance, Scenario
from d2d_gym.version import __version__

_PACKAGES = ("gymnasium", "numpy", "numba", "scipy", "pulp", "highspy", "torch", "stable-baselines3")


def describe_run(
    scenario: Scenario,
    specs: dict[str, Any],
    actors: dict[str, Actor],
    seeds: list[int],
    seeded_by_episode: Collection[str] = (),
    **settings: Any,
) -> Manifest:
    """The content of manifest.json. `settings` are stored as they are: the reference, the groups and so on."""
    own_parts = {
        name: fingerprint(part)
        for name, part in vars(scenario).items()
        if (callable(part) and not isinstance(part, LogDistance)) or is_own_code(type(part).__module__)
    }
    policies = {
        label: describe_policy(spec, actors[label]) | {"own_seed": label not in seeded_by_episode}
        for label, spec in specs.items()
    }
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": package_versions(),
        "earlier_versions": [],  # of d2d-gym, that played some of the episodes
        "policies": policies,
        **settings,
        "scenario": scenario_to_dict(scenario),
        "scenario_code": own_parts,
        "seeds": seeds,
    }
    return json.loads(json.dumps(manifest))  # as it will be read back


def describe_policy(spec: Any, actor: Actor) -> dict[str, Any]:
    """What a manifest holds of one policy."""
    record = run_record(spec)
    return {
        "spec": os.fspath(spec) if isinstance(spec, str | os.PathLike) else f"<{name_of(spec)}>",
        "action_mode": actor.action_mode,
        "fingerprint": fingerprint_of(actor),
        **({"lazy_code": actor.code.lazy_digest} if actor.code else {}),
        **({"trained_with": record.hyperparameters} if record else {}),
    }


def begun_without_own_seed(folder: Path) -> set[str]:
    """The policies whose stored episodes drew from the episode's seed, as in 0.3.0. Their later ones must too."""
    try:
        manifest = read_manifest(folder)
        earlier = {label for label, policy in manifest["policies"].items() if not policy.get("own_seed")}
        return earlier and earlier & {label for label, _ in read_journal(folder, manifest)[0]}
    except (InputError, OSError):  # the folder is new, or opening it will say what is wrong
        return set()


def package_versions() -> dict[str, str]:
    """Of d2d-gym, Python and the libraries, and the platform."""
    versions = {"d2d-gym": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions | {"platform": platform.platform()}


def same_fingerprints(old: Manifest, new: Manifest) -> bool:
    """Whether the fingerprints of two manifests are comparable, which takes the same d2d-gym and Python."""
    was, now = ((m["versions"]["d2d-gym"], m["versions"]["python"].split(".")[:2]) for m in (old, new))
    return was == now


def holds_task(folder: Path, scenario: Scenario) -> bool:
    """Whether a comparison was begun in the folder on this scenario."""
    try:
        return not scenario_difference(read_manifest(folder)["scenario"], scenario_to_dict(scenario))
    except (InputError, OSError):
        return False


def _differ(old: dict[str, Any], new: dict[str, Any], keys: tuple[str, ...]) -> bool:
    return any(old[key] != new[key] for key in keys if key in old and key in new)


def conflict(old: Manifest, new: Manifest, done: Collection[Task]) -> str | None:
    """Why the episodes `done` under the old manifest are no part of the new run, as far as manifests can tell."""
    if not done:
        return None
    try:
        if difference := scenario_difference(old["scenario"], new["scenario"]):
            return f"their scenario has {difference}"
    except InputError as error:
        return f"their scenario cannot be read ({error})"
    comparable = same_fingerprints(old, new)
    for key in old["scenario_code"] | new["scenario_code"] if comparable else ():
        if old["scenario_code"].get(key) != new["scenario_code"].get(key):
            return f"their scenario has another {key}"
    compared = ("action_mode", "fingerprint", "lazy_code") if comparable else ("action_mode",)
    for label in dict.fromkeys(label for label, _ in done):
        if label == BOUND:
            if not new["bound"]:
                return "they include the bound, which this run does not ask for"
        elif label not in new["policies"]:
            return f"they include the policy {label!r}, which this run does not list"
        elif _differ(old["policies"][label], new["policies"][label], compared):
            return f"their policy {label!r} had other weights, options or code"
    if missing := {seed for _, seed in done}.difference(new["seeds"]):
        return f"they include {describe_seeds(list(missing))}, which this run does not list"
    return None
