"""Reading a comparison's folder, with every value checked. Nothing here writes."""

import json
import math
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from d2d_gym import limits
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.evaluation.episode import ALWAYS_MEASURED, Episode, Failure
from d2d_gym.evaluation.job import Task
from d2d_gym.evaluation.policies.labels import BOUND
from d2d_gym.io.scenario_file import external_parts, scenario_from_dict, scenario_to_dict
from d2d_gym.io.scenario_places import SITES_ORIGIN
from d2d_gym.scenario import Scenario

FORMAT, FORMAT_VERSION = "d2d-gym comparison", 1
MANIFEST, JOURNAL, FAILURES = "manifest.json", "episodes.jsonl", "failures.txt"

Manifest = dict[str, Any]


def refusal(folder: Path, problem: str) -> InputError:
    """The error for a folder that cannot be used."""
    return InputError(f"{folder} {problem}. Nothing was changed; choose another folder")


def read_manifest(folder: Path) -> Manifest:
    """The folder's manifest, with what earlier releases did not store added, and empty."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (ValueError, RecursionError):
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise refusal(folder, f"holds a {MANIFEST} that is damaged or not from a comparison")
    if (version := manifest.get("format_version")) != FORMAT_VERSION:
        problem = f"holds results in format {version}, and this d2d-gym reads format {FORMAT_VERSION}"
        raise refusal(folder, problem)
    manifest = {"groups": {}, "earlier_versions": []} | manifest
    manifest = {"task": "", "trained_on": {}, "warnings": []} | manifest
    for key, is_valid in _MANIFEST_CHECKS.items():
        if key not in manifest or not is_valid(manifest[key], manifest):
            raise refusal(folder, f"holds a damaged {MANIFEST}: its {key!r} is missing or wrong")
    return manifest


def labels_of(manifest: Manifest) -> list[str]:
    """The rows of a manifest's table: policies, groups in the place of their runs, and the bound."""
    group_of = {run: group for group, runs in manifest["groups"].items() for run in runs}
    labels = dict.fromkeys(group_of.get(label, label) for label in manifest["policies"])
    return [*labels, BOUND] if manifest["bound"] else list(labels)


def _dict_of(value: Any, is_valid: Callable[[Any], bool]) -> bool:
    return isinstance(value, dict) and all(map(is_valid, value.values()))


def _list_of(value: Any, is_valid: Callable[[Any], bool]) -> bool:
    return isinstance(value, list) and all(map(is_valid, value))


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_seed(value: Any) -> bool:
    return type(value) is int and 0 <= value <= limits.MAX_SEED


def _is_number(value: Any) -> bool:
    return math.isfinite(value) if type(value) is float else type(value) is int and abs(value) < 2**63


def _is_policy(value: Any) -> bool:
    keys = ("spec", "action_mode", "fingerprint")
    if not isinstance(value, dict) or not isinstance(value.get("trained_with", {}), dict):
        return False
    return all(_is_text(value.get(key)) for key in keys)


def _are_groups(groups: Any, manifest: Manifest) -> bool:
    if not _dict_of(groups, lambda runs: runs and _list_of(runs, _is_text)):
        return False
    runs, played = [run for runs in groups.values() for run in runs], manifest["policies"].keys()
    return len(played & set(runs)) == len(runs) and not groups.keys() & {*played, BOUND}


# In this order, since a later check may rely on an earlier one.
_MANIFEST_CHECKS: dict[str, Callable[[Any, Manifest], Any]] = {
    "versions": lambda value, _: _dict_of(value, _is_text) and {"d2d-gym", "python"} <= value.keys(),
    "earlier_versions": lambda value, _: _list_of(value, _is_text),
    "policies": lambda value, _: value and _dict_of(value, _is_policy) and BOUND not in value,
    "groups": _are_groups,
    "bound": lambda value, _: isinstance(value, bool),
    "reference": lambda value, manifest: value in [*labels_of(manifest), *manifest["policies"]],
    "seeds": lambda value, _: value and _list_of(value, _is_seed) and len(set(value)) == len(value),
    "scenario": lambda value, _: isinstance(value, dict) and "n_users" in value,
    "task": lambda value, _: _is_text(value),
    "trained_on": lambda value, _: _dict_of(value, _is_text),
    "warnings": lambda value, _: _list_of(value, _is_text),
    "scenario_code": lambda value, _: _dict_of(value, _is_text),
}


def read_journal(folder: Path, manifest: Manifest) -> tuple[dict[Task, Episode], int]:
    """The finished episodes and the bytes they take. A last line without its end was cut off by a kill."""
    path = folder / JOURNAL
    done: dict[Task, Episode] = {}
    content = path.read_bytes() if path.exists() else b""
    content = content[: content.rfind(b"\n") + 1]
    labels, seeds = [*manifest["policies"], *[BOUND] * manifest["bound"]], set(manifest["seeds"])
    for number, line in enumerate(content.splitlines(), 1):
        if not line.strip():
            continue
        try:
            episode = Episode(**json.loads(line))
            problem = _fault(episode, labels, seeds)
        except (TypeError, ValueError, RecursionError):
            problem = "it is no episode in JSON"
        if not problem and done.setdefault((episode.policy, episode.seed), episode) != episode:
            problem = "an earlier line has other results for its policy and seed"
        if problem:
            raise InputError(
                f"{path}, line {number} is damaged: {problem}. Nothing was changed; delete the line to run that "
                "episode again"
            )
    return done, len(content)


def _fault(episode: Episode, labels: list[str], seeds: set[int]) -> str | None:
    if episode.policy not in labels:
        return f"{MANIFEST} lists no policy {episode.policy!r:.80}"
    if not _is_seed(episode.seed) or episode.seed not in seeds:
        return f"{MANIFEST} lists no seed {episode.seed!r:.80}"
    if not isinstance(episode.metrics, dict):
        return "it has no metrics"
    for name in ("score", *episode.metrics, *(() if episode.policy == BOUND else ALWAYS_MEASURED)):
        if not _is_number(value := episode.metrics.get(name)):
            return f"{name} must be a number, got {value!r:.80}"
    if not _list_of(episode.overconsumption, _is_number):
        return "overconsumption must be a list of numbers"
    if episode.upt_bps != () and not _list_of(episode.upt_bps, _is_number):
        return "upt_bps must be a list of numbers"
    return None


def read_failures(folder: Path, manifest: Manifest) -> list[Failure]:
    """The failures that failures.txt describes."""
    path, label_of = folder / FAILURES, {repr(label): label for label in [*manifest["policies"], BOUND]}
    text = path.read_text("utf-8", "replace") if path.exists() else ""
    heading = rf"^policy ({'|'.join(map(re.escape, label_of))}) failed on seed (\d{{1,19}}): (.*)\n?"
    parts = iter(re.split(heading, text, flags=re.MULTILINE)[1:])
    found = zip(parts, parts, parts, parts, strict=True)
    return [Failure(label_of[label], int(seed), *details) for label, seed, *details in found]


class Missing:
    """A placeholder for what a stored scenario cannot rebuild: a user's Python object, or a trace that is gone."""

    def __init__(self, what: str) -> None:
        self.what = what

    def __call__(self, *arguments: Any) -> NoReturn:
        """Refuse to be played."""
        raise InputError(f"the stored scenario only names {self.what}: put the real one in with `replace`")

    paths = rates = __call__  # as a model of mobility or of traffic

    def __repr__(self) -> str:
        return f"Missing({self.what!r})"


def _without_external(data: Mapping[str, Any]) -> Scenario:
    external = external_parts(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # they would be about a scenario that nobody plays
        return scenario_from_dict({key: value for key, value in data.items() if key not in external})


def stored_scenario(data: Mapping[str, Any]) -> Scenario:
    """A stored scenario, with `Missing` in the place of what cannot be rebuilt. Newer fields take their defaults."""
    with suppress(InputError, OSError):
        return scenario_from_dict(data)
    missing = {
        {"trace": "mobility", "radio_map": "site_gains"}.get(key, key): Missing(
            str(value.get("python") or value.get("path") or "a radio map")
        )
        for key, value in external_parts(data).items()
    }
    return _without_external(data).replace(**missing)


def scenario_difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """The first setting in which two stored scenarios differ. A field that the older lacks has its default."""
    was, now = (
        json.loads(json.dumps(scenario_to_dict(_without_external(d)) | external_parts(d))) for d in (old, new)
    )
    for stored in (was, now):  # A map is the same wherever its file lies.
        stored["radio_map"] = stored["radio_map"] and f"the map {stored['radio_map']['digest']}"
    for key in ["radio_map", *(was | now)]:
        if was.get(key) != now.get(key) and key != SITES_ORIGIN:  # It only places later traces.
            return f"{key} = {was.get(key)!r:.200}, not {now.get(key)!r:.200}"
    return None
