"""Naming a task for a reader: an id, and what differs from it."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any

from d2d_gym.errors import InputError, InputWarning
from d2d_gym.io.scenario_file import external_parts, scenario_from_dict, scenario_to_dict, without_path
from d2d_gym.io.scenario_places import SITES_ORIGIN
from d2d_gym.scenario import PRESETS, Scenario

Described = Scenario | Mapping[str, Any]  # a scenario, or its stored form
_LONGEST_VALUE = 60  # characters


def _settings(scenario: Described) -> dict[str, Any]:
    """The fields as JSON values. Those that an earlier release did not store have their defaults."""
    if isinstance(scenario, Scenario):
        return json.loads(json.dumps(scenario_to_dict(scenario)))
    external = external_parts(scenario)
    plain = {key: value for key, value in scenario.items() if key not in external}
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=InputWarning):
        plain = _settings(scenario_from_dict(plain))  # the plain fields need not make a scenario on their own
    if "trace" in external:
        plain.pop("mobility", None)
    return plain | external


def changes(scenario: Described, base: Described) -> dict[str, Any]:
    """The settings of `scenario` that `base` does not share."""
    own, other = _settings(scenario), _settings(base)
    own = {key: value for key, value in own.items() if key not in ("version", SITES_ORIGIN)}
    return {k: v for k, v in own.items() if without_path(v) != without_path(other.get(k))}


def nearest_id(scenario: Described) -> str:
    """The id that differs from the scenario in the fewest settings."""
    return min(PRESETS, key=lambda env: len(changes(scenario, PRESETS[env])))


def _phrase(key: str, value: Any) -> str:
    if isinstance(value, dict) and key == "trace":
        return f"the trace {PurePath(str(value['path'])).name}" if value.get("path") else "a trace"
    if isinstance(value, dict) and key == "radio_map":
        return f"the radio map {PurePath(value['path']).name if 'path' in value else value['digest']}"
    if isinstance(value, dict) and "python" in value:
        return f"{key} = {value['python']}"
    if key == "sites" and value:
        return f"{len(value):,} own site{'s' * (len(value) > 1)}"
    text = f"{value:.12g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
    return f"{key} = {text}" if len(text) <= _LONGEST_VALUE else f"other {key}"


def task_name(scenario: Described, env: str | None = None, base: Scenario | None = None) -> str:
    """Such as "D2DCluster-v0 with n_users = 10", on one line.

    Args:
        scenario: The task.
        env: The id to name it by; by default the nearest.
        base: That id's own scenario, if it is none of ours.
    """
    env = env or nearest_id(scenario)
    changed = changes(scenario, base or PRESETS[env])
    phrases = [
        _phrase(key, value)
        for key, value in changed.items()
        if key != "sites" or not changed.get("radio_map")
    ]
    return " ".join((f"{env} with {', '.join(phrases)}" if phrases else env).split())
