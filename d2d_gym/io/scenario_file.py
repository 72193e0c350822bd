"""Scenarios as TOML files and as plain dicts."""

import dataclasses
import difflib
import hashlib
import inspect
import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from d2d_gym.errors import InputError, suggest
from d2d_gym.fields import check_number
from d2d_gym.io.advice import in_toml
from d2d_gym.io.documents import check_values, read_toml
from d2d_gym.io.scenario_places import SITES_ORIGIN, UnknownKey, read_map, read_places, unknown_key
from d2d_gym.io.site_map import MappedSite, map_origin
from d2d_gym.io.textfile import FilePath, error_at
from d2d_gym.io.traces import TraceMobility
from d2d_gym.io.traces.given import GivenTrace
from d2d_gym.scenario import Scenario
from d2d_gym.scenario.parts import Hotspot, LogDistance, Site, TrafficClass

FORMAT_VERSION = 1

_DEFAULT = Scenario()
_FIELDS = {field.name: field for field in dataclasses.fields(Scenario)}
_SECTIONS = tuple(dict.fromkeys(field.metadata["section"] for field in _FIELDS.values()))
_KEYS = (*_FIELDS, "trace", SITES_ORIGIN, "version")
_EXAMPLES = {"sites": Site(0, 0), "hotspots": Hotspot(100, -50, 30, 0.4)}
_PREFACE = """\
# A d2d-gym scenario. Use it with --scenario FILE or gym.make(ID, scenario=FILE).
# Delete any key to keep the environment's own value. Paths are relative to this file.
# The word in brackets says where the default is from: the paper, an assumption or a fit."""
_TRACE_EXAMPLE = """\
# A trace moves the users in place of `mobility`: a file, a folder or a pattern such as "gps/*.gpx".
# [trace]
# path = "walk.csv"
# place = "centre"  # or "fit" to shrink it into the area, or "keep" for the file's coordinates"""


def _plain(value: Any) -> Any:
    """A field's value as JSON and TOML can hold it. An own Python object is only named."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if type(value) in (Site, MappedSite, TrafficClass, Hotspot, LogDistance):
        return {key: item for key, item in dataclasses.asdict(value).items() if item is not None}
    named = value if hasattr(value, "__qualname__") else type(value)
    described = {"python": f"{named.__module__}.{named.__qualname__}"}
    if named is not value:
        described["repr"] = re.sub(r" at 0x\w+", "", repr(value))
    if inspect.isfunction(value):  # two lambdas have one name
        with suppress(OSError):
            described["source"] = hashlib.sha256(inspect.getsource(value).encode()).hexdigest()[:16]
    return described


def scenario_to_dict(scenario: Scenario) -> dict[str, Any]:
    """A scenario as JSON values, for storing.

    Args:
        scenario: Any scenario. An own Python object in it is only named.

    Returns:
        The format's "version" and every field. A trace stands under "trace", with its path, options and digest.
        A radio map has its digest, and its path if it has a file.
    """
    data = {"version": FORMAT_VERSION} | {name: _plain(getattr(scenario, name)) for name in _FIELDS}
    if (town := scenario.radio_map) is not None:
        data["radio_map"] = ({"path": str(town.path)} if town.path else {}) | {"digest": town.digest}
    mobility = scenario.mobility
    if type(mobility) is TraceMobility:
        del data["mobility"]
        mobility = mobility.beside(scenario.sites)
        data["trace"] = mobility.settings() | {"digest": mobility.trace.digest}
    if origin := map_origin(scenario.sites):
        data[SITES_ORIGIN] = list(origin)
    return data


def external_parts(data: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a stored scenario that only point to something else: a trace, a radio map or a Python object."""
    return {
        key: value
        for key, value in data.items()
        if isinstance(value, Mapping) and (key in ("trace", "radio_map") or "python" in value)
    }


def without_path(value: Any) -> Any:
    """A stored value, for comparing. A trace or a radio map is the same wherever its file lies."""
    return {key: item for key, item in value.items() if key != "path"} if isinstance(value, dict) else value


def scenario_from_dict(data: Mapping[str, Any]) -> Scenario:
    """The inverse of `scenario_to_dict`.

    Args:
        data: What that gave, in this version or an earlier one. Missing fields get their defaults.

    Returns:
        The scenario, with its trace read again.

    Raises:
        InputError: A value is wrong, the format is newer, a part is an own Python object, or the trace or the radio
            map has changed.
    """
    if not isinstance(data, Mapping):
        raise InputError(f"a stored scenario must be a table of keys, got a {type(data).__name__}")
    return _DEFAULT.replace(**_changes(data, _DEFAULT, Path(), None))


def load_scenario(path: FilePath, base: Scenario = _DEFAULT) -> Scenario:
    """Read a TOML scenario file, with the sites and the trace that it names.

    Args:
        path: The file. Paths in it are relative to it.
        base: The scenario that gives the keys which the file leaves out.

    Returns:
        `base` with the keys changed that the file names.

    Raises:
        InputError: The file, or one that it names, is wrong, ambiguous or over a limit.
    """
    return load_with_trace(path, base, None)[0]


def load_with_trace(
    path: FilePath, base: Scenario, given: GivenTrace | None
) -> tuple[Scenario, TraceMobility | None]:
    """Read a scenario file as if its `[trace]` were the `given` one, whose mobility is returned apart."""
    data, text = read_toml(path)
    try:
        changes = _changes(data, base, Path(path).expanduser().parent, given)
        mobility = changes.pop("mobility") if given else None
        return base.replace(**changes), mobility
    except UnknownKey as error:
        found = re.search(rf"^[ \t\[\"']*{re.escape(error.key)}[ \t\"']*[=\].]", text, re.MULTILINE)
        raise error_at(path, text.count("\n", 0, found.start()) + 1 if found else None, error) from None
    except InputError as error:
        if given and error in given.failures:  # not the file's fault
            raise
        raise error_at(path, None, in_toml(str(error))) from None


def _entries(data: Mapping[str, Any], top: bool = True) -> Iterator[tuple[str, Any]]:
    """The keys and values, without their sections. Keys are unique, so a key is accepted in any section."""
    for key, value in data.items():
        table = isinstance(value, Mapping) and "python" not in value
        if top and table and key in _SECTIONS:
            yield from _entries(value, top=False)
        elif key in _KEYS:
            yield key, value
        elif top and table:
            tables = [*_SECTIONS, "trace", *(name for name in _FIELDS if name.endswith("path_loss"))]
            raise unknown_key(key, f"unknown section [{key}]: {suggest(key, tables)}")
        else:
            # Units are easily left off: "speed" for "speed_kmh".
            longer = [name for name in _KEYS if f"_{str(key).lower()}_" in f"_{name}_"]
            close = difflib.get_close_matches(str(key).lower(), longer or _KEYS, 1, 0 if longer else 0.6)
            hint = suggest(close[0], close) if close else "`d2d-gym scenario` prints all keys"
            raise unknown_key(key, f"unknown key {key!r}: {hint}")


def _changes(
    data: Mapping[str, Any], base: Scenario, folder: Path, given: GivenTrace | None
) -> dict[str, Any]:
    """The fields that a file's keys change."""
    check_values(data)
    version = check_number("version", data.get("version", FORMAT_VERSION), 1, whole=True)
    if version > FORMAT_VERSION:
        problem = f"the scenario has format version {version}, and this d2d-gym reads up to {FORMAT_VERSION}"
        raise InputError(f"{problem}: upgrade d2d-gym")
    changes: dict[str, Any] = {}
    for key, value in _entries(data):
        if key in changes:
            raise InputError(f"{key} is set twice: keep one")
        if isinstance(value, Mapping) and "python" in value:
            problem = f"{key} is the Python object {value['python']}, which a file cannot hold"
            raise InputError(f"{problem}: pass it from Python")
        changes[key] = _path_loss(key, value, getattr(base, key)) if key.endswith("path_loss") else value
    if changes.pop("version", version) != version:
        raise InputError("version must stand at the top, above the first section")
    if changes.get("radio_map") is not None:
        changes["radio_map"] = read_map(changes["radio_map"], folder)
    read_places(changes, base, folder, given)
    return changes


def _path_loss(key: str, value: Any, current: Any) -> LogDistance:
    known = [field.name for field in dataclasses.fields(LogDistance)]
    if isinstance(value, list) and len(value) == len(known):
        value = dict(zip(known, value, strict=True))
    if isinstance(value, Mapping):
        for name in value.keys() - known:
            raise unknown_key(name, f"unknown key {name!r} in {key}: {suggest(name, known)}")
        value = (dataclasses.asdict(current) if isinstance(current, LogDistance) else {}) | dict(value)
        if len(value) == len(known):
            return LogDistance(**value)
    raise InputError(f"{key} must be like {{ at_1km_db = 128.1, per_decade_db = 37.6 }}, got {value!r}")


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _entry_lines(name: str, value: Any) -> list[str]:
    facts = _FIELDS[name].metadata
    choices = ": " + " or ".join(map(_toml, facts["choices"])) if facts["choices"] else ""
    also = ": a list, or the path of a table or of GeoJSON" if name == "sites" else ""
    comment = f"{facts['doc']}{choices}{also}" + (f" ({facts['source']})" if name not in _EXAMPLES else "")
    above = textwrap.wrap(comment, 108, initial_indent="# ", subsequent_indent="# ")
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        rows = [f"  {_toml(item)}," for item in value] or [f"  # {_toml(_plain(_EXAMPLES[name]))},"]
        return [*above, f"{name} = [", *rows, "]"]
    line = f"{name} = {_toml(value)}"
    beside = f"{line:<32}  # {comment}"
    return [beside] if len(beside) <= 110 else [*above, line]


def dump_scenario(scenario: Scenario) -> str:
    """A scenario as commented TOML.

    Args:
        scenario: Any scenario. An own Python object in it is only named, and cannot be loaded.

    Returns:
        The text, which `load_scenario` reads back exactly.
    """
    data = scenario_to_dict(scenario)
    if scenario.radio_map is not None:
        if scenario.radio_map.path is None:
            raise InputError("a scenario file names the file of its radio map: save the map first")
        data["sites"] = []  # the map brings them
    lines = [_PREFACE, "", f"version = {FORMAT_VERSION}  # of the file format"]
    for section in _SECTIONS:
        lines += ["", f"[{section}]"]
        for name, field in _FIELDS.items():
            if field.metadata["section"] != section:
                continue
            if name == "radio_map":
                path = (data[name] or {}).get("path") or "town.npz"
                lines.append(f"{'' if data[name] else '# '}{name} = {_toml(path)}  # {field.metadata['doc']}")
            elif data.get(name) is not None:
                lines += _entry_lines(name, data[name])
            elif name in scenario.head_limits:  # TOML has no "none"
                lines.append(f"# {name} = {scenario.head_limits[name]}  # {field.metadata['doc']}")
            if name == "sites" and SITES_ORIGIN in data:
                lines += [f"{SITES_ORIGIN} = {_toml(data[SITES_ORIGIN])}  # longitude and latitude of (0, 0)"]
    if "trace" in data:
        entries = [f"{key} = {_toml(value)}" for key, value in data["trace"].items() if key != "digest"]
        lines += ["", "[trace]", *entries]
    else:
        lines += ["", _TRACE_EXAMPLE]
    return "\n".join(lines) + "\n"
