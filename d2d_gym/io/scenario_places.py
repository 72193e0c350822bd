"""The keys of a scenario that name other files: `sites` and `[trace]`."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.errors import InputError, suggest
from d2d_gym.io.advice import setting, warn
from d2d_gym.io.coordinates import Origin, off_globe
from d2d_gym.io.sites.load import sites_and_trace
from d2d_gym.io.sites.options import SITE_OPTIONS, SiteOptions
from d2d_gym.io.traces import Trace, TraceMobility, load_trace
from d2d_gym.io.traces.options import READ_OPTIONS, ReadOptions
from d2d_gym.scenario import Scenario


class UnknownKey(InputError):
    """An error that records the unknown key, so that the message can give its line in the file."""

    key: str


def unknown_key(key: str, problem: str) -> UnknownKey:
    """The error for a key that does not exist."""
    error = UnknownKey(problem)
    error.key = key
    return error


def _path_and_options(
    name: str, value: Any, known: Sequence[str], folder: Path
) -> tuple[Any, dict[str, Any]]:
    """The path and the options under the key `name`, which holds a path or a table. A trace may list paths."""
    options = dict(value) if isinstance(value, Mapping) else {"path": value}
    path = options.pop("path" if "path" in options else "file", None)
    for key in sorted(options.keys() - known):
        misplaced = key in Scenario.__dataclass_fields__
        hint = f"move it above [{name}]" if misplaced else suggest(key, ("path", *known))
        raise unknown_key(key, f"unknown key {key!r} in [{name}]: {hint}")
    if isinstance(options.get("activity"), str) and options["activity"] not in ("", "moves"):
        options["activity"] = folder / os.path.expanduser(options["activity"])
    if name == "trace" and isinstance(path, list) and path and all(isinstance(item, str) for item in path):
        return [folder / os.path.expanduser(item) for item in path], options
    if not isinstance(path, str):
        raise InputError(f'[{name}] needs the path of a file, such as path = "{name}.csv"')
    return folder / os.path.expanduser(path), options


def _earlier_answers(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Options that each restore an assumption of version 0.1.0, where the readers now ask or decide otherwise."""
    yield from ({"geographic": False}, {"activity": ""}, {"dimensions": 2}, {"format": "bonnmotion"})
    for name in ("id", "node", "user", "uid"):
        yield {"columns": {"id": name} | dict(options.get("columns") or {})}


def _stored_trace(path: Any, options: dict[str, Any], digest: Any) -> Trace:
    """Read the trace of a stored scenario so that it has the same digest, and so the same movements, as then."""
    problem = InputError(f"the trace {path} has changed since this scenario was stored")
    try:
        if (trace := load_trace(path, **options)).digest == digest:
            return trace
    except InputError as error:
        problem = error
    for answer in _earlier_answers(options):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            if (trace := load_trace(path, **options | answer)).digest == digest:
                break
    else:
        raise problem
    how = f"it was read as when the scenario was stored, as if by `{setting(**answer)}`"
    warn(trace.path, f"{how}, which may not be what the file means: load the file anew to see")
    return trace


def read_places(changes: dict[str, Any], base: Scenario, folder: Path) -> None:
    """Replace the keys `sites` and `trace` in `changes` by the content of their files, in common coordinates."""
    load, trace, given = None, None, ReadOptions()
    if "trace" in changes:
        known = (*TraceMobility.OPTIONS, "digest")
        path, placing = _path_and_options("trace", changes.pop("trace"), known, folder)
        digest = placing.pop("digest", None)
        reading = {name: placing.pop(name) for name in READ_OPTIONS if name in placing}
        given = ReadOptions(**reading)

        @cache
        def load(origin: Origin | None) -> Trace:
            options = {"origin": origin} | reading
            return load_trace(path, **options) if digest is None else _stored_trace(path, options, digest)

    if isinstance(changes.get("sites"), str | Mapping):
        site_path, options = _path_and_options("sites", changes["sites"], SITE_OPTIONS, folder)
        area = Scenario(area=changes["area"]).area if "area" in changes else base.area
        box, chosen = None if isinstance(area, str) else area, SiteOptions.of(options)
        if given.origin and chosen.reading.origin not in (None, given.origin):
            warn(site_path, "the sites and the trace have different origins, so they share no map: keep one")
        place = given.around if given.around and not off_globe(np.array([given.around]))[0] else None
        origin = given.origin or (None if chosen.reading.around else place)
        changes["sites"], _, trace = sites_and_trace(site_path, chosen, box, load, origin)
    if load:
        changes["mobility"] = TraceMobility(trace or load(None), **placing)
