"""The keys of a scenario that name other files: `sites`, `radio_map` and `[trace]`."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.errors import InputError, suggest
from d2d_gym.io.coordinates import off_globe
from d2d_gym.io.maps import RadioMap
from d2d_gym.io.site_map import map_origin, mapped
from d2d_gym.io.sites.load import sites_and_trace
from d2d_gym.io.sites.options import SITE_OPTIONS, SiteOptions
from d2d_gym.io.traces import Trace, TraceMobility
from d2d_gym.io.traces.given import GivenTrace
from d2d_gym.io.traces.options import ReadOptions, check_pair
from d2d_gym.scenario import Scenario, Site

SITES_ORIGIN = "sites_origin"  # the key for the longitude and latitude that a list of sites counts from

_Sites = tuple[Site, ...]
_SiteReader = Callable[
    [GivenTrace | None], tuple[_Sites, Trace | None]
]  # gives the sites, and the trace on their map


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
        suffix = "npz" if name == "radio_map" else "csv"
        raise InputError(f'[{name}] needs the path of a file, such as path = "{name}.{suffix}"')
    return folder / os.path.expanduser(path), options


def _file_trace(value: Any, folder: Path) -> GivenTrace:
    path, options = _path_and_options("trace", value, (*TraceMobility.OPTIONS, "digest"), folder)
    digest = options.pop("digest", None)
    return GivenTrace({"path": path} | options, digest)


def read_map(value: Any, folder: Path) -> RadioMap:
    """The map under the key `radio_map`: a path, or a table of a path and the digest that the map must have."""
    if isinstance(value, Mapping) and value.keys() == {"digest"}:
        raise InputError("the radio map had no file: pass it from Python, or save it before it is used")
    path, options = _path_and_options("radio_map", value, ("digest",), folder)
    town = RadioMap.load(path)
    if options.get("digest", town.digest) != town.digest:
        raise InputError(f"the radio map {path} has changed since this scenario was stored")
    return town


def _together(read_sites: _SiteReader, given: GivenTrace) -> tuple[_Sites, TraceMobility]:
    """The sites and the trace on one map. A trace from another city is read apart from the sites."""
    failure, sites, trace = None, None, None
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            sites, trace = read_sites(given)
        except InputError as error:
            failure = error
    if sites is not None and trace is not None and not trace.is_far_from(sites):
        for warning in caught or ():
            warnings.warn(warning.message, stacklevel=1)
        return sites, given.mobility(trace)
    given.forget()  # so that its warnings are given again
    try:
        sites, trace = read_sites(None)[0], given.load(None)
    except InputError:
        if failure and failure not in given.failures:
            raise failure from None
        raise
    if failure and not trace.is_far_from(sites):
        raise failure
    return sites, given.mobility(trace)


def mobility_beside(sites: _Sites, given: GivenTrace) -> TraceMobility:
    """The trace on the map of sites that are already read."""
    if (origin := map_origin(sites)) is None:
        return given.mobility(given.load(None))
    return _together(lambda trace: (sites, trace.load(origin) if trace else None), given)[1].beside(sites)


def _site_reader(value: Any, area: Any, folder: Path) -> _SiteReader:
    path, options = _path_and_options("sites", value, SITE_OPTIONS, folder)
    box, chosen = None if isinstance(area, str) else area, SiteOptions.of(options)

    def read(given: GivenTrace | None) -> tuple[_Sites, Trace | None]:
        reading = given.options if given else ReadOptions()
        place = reading.around if reading.around and not off_globe(np.array([reading.around]))[0] else None
        origin = reading.origin or (None if chosen.reading.around else place)
        sites, _, trace = sites_and_trace(path, chosen, box, given.load if given else None, origin)
        return sites, trace

    return read


def read_places(
    changes: dict[str, Any], base: Scenario, folder: Path, given: GivenTrace | None = None
) -> None:
    """Replace the keys `sites` and `trace` in `changes` by the content of their files, in common coordinates.

    A `given` trace takes the place of the key `trace`.
    """
    if "trace" in changes:
        value = changes.pop("trace")
        given = given or _file_trace(value, folder)
    origin = changes.pop(SITES_ORIGIN, None)
    if isinstance(changes.get("sites"), str | Mapping):
        if origin is not None:
            raise InputError(f"{SITES_ORIGIN} is for a list of sites: give a file of sites the option origin")
        area = Scenario(area=changes["area"]).area if "area" in changes else base.area
        read_sites = _site_reader(changes["sites"], area, folder)
        if given is None:
            changes["sites"] = read_sites(None)[0]
        else:
            changes["sites"], mobility = _together(read_sites, given)
            changes["mobility"] = mobility.beside(changes["sites"])
        return
    sites = Scenario(sites=changes["sites"]).sites if "sites" in changes else base.sites
    if origin is not None:
        sites = changes["sites"] = mapped(
            sites, check_pair(SITES_ORIGIN, origin, "[longitude, latitude]", 360)
        )
    if given:
        changes["mobility"] = mobility_beside(sites, given)
