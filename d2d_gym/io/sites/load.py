"""`load_sites`, and putting the sites and a trace into common coordinates."""

import dataclasses
from collections.abc import Callable
from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.io.advice import showing_first_line, warn
from d2d_gym.io.coordinates import Origin
from d2d_gym.io.site_map import mapped
from d2d_gym.io.sites.choice import Box, SiteChoice
from d2d_gym.io.sites.options import SITE_OPTIONS, SiteOptions
from d2d_gym.io.sites.rows import SiteRows, read_rows
from d2d_gym.io.textfile import FilePath
from d2d_gym.io.traces import Trace
from d2d_gym.scenario import Scenario
from d2d_gym.scenario.parts import Site

__all__ = ["SITE_OPTIONS", "load_sites", "sites_and_trace"]

# Reads the trace. A trace in degrees is projected onto the map that has the given origin.
TraceLoader = Callable[[Origin | None], Trace]


def _rows_for(
    path: FilePath, options: SiteOptions, load: TraceLoader | None
) -> tuple[SiteRows, Trace | None]:
    """The rows, in metres or degrees to match the trace. If they are in metres, also the trace that was read."""
    found = read_rows(path, options)
    if load is None or found.geographic:
        return found, None
    trace = load(None)
    if trace.origin and (found.also_degrees or len(found.rows) == 1):
        found = read_rows(path, options, on_globe=True)
    elif found.also_degrees and not trace.overlaps(found.rows["xy"], options.margin_m):
        # The two files may measure metres from different origins. Use degrees if the trace has them too.
        in_degrees = read_rows(path, options, on_globe=True)
        found = in_degrees if load(tuple(in_degrees.rows["xy"][0].tolist())).origin else found
    return found, None if found.geographic else trace


def sites_and_trace(
    path: FilePath, options: SiteOptions, area: Box | None, load: TraceLoader | None, origin: Origin | None
) -> tuple[tuple[Site, ...], Origin | None, Trace | None]:
    """A file's sites, the origin of their map if they are in degrees, and the trace on that map.

    The two are read together because each can depend on the other: the sites may set the trace's origin, and too long
    a list of sites is cropped to the `area` or the trace. `origin` is given if the trace already has one.
    """
    with showing_first_line(options.reading.encoding):
        found, trace = _rows_for(path, options, load)
        choice, around = SiteChoice(found, options), options.reading.around
        origin = (options.reading.origin or origin or around) if found.geographic else None
        cropping = not around and not choice.fits_whole(origin)
        if (options.crop == "area" and area is None) or (options.crop == "trace" and load is None):
            needed = "area = [x_min, y_min, x_max, y_max]" if options.crop == "area" else "a trace"
            raise InputError(f'crop="{options.crop}" needs {needed}')
        choice.report_unplaced(by_place=bool(around or (cropping and (area or load))))
        if around:
            choice.keep_around(around)
        if cropping and load and trace is None:
            trace = load(origin)
            if trace.origin and origin is None:  # use the trace's origin, and store it as an option
                origin = trace.origin
                trace = dataclasses.replace(trace, options=dataclasses.replace(trace.options, origin=origin))
        choice.put_on_map(origin, cropping and bool(area or trace))
        if load and (trace is None or (found.geographic and origin is None)):
            trace = load(choice.origin)
        shared = trace is not None and bool(trace.origin) == found.geographic
        if cropping and not choice.fits_whole(None):
            if area and options.crop != "trace":
                choice.keep_near(area, "area")
            elif trace and shared:
                choice.keep_near(trace.bounds_m, "trace")
            elif options.crop == "trace":
                alike = "both in degrees, or both in metres"
                raise InputError(f'crop="trace" needs the sites and the trace {alike}')
        if trace and not shared and not (origin or trace.origin and trace.options.origin):
            in_degrees, in_metres = ("sites", "trace") if found.geographic else ("trace", "sites")
            problem = f"degrees for the {in_degrees} and metres for the {in_metres} make no common map"
            warn(path, f"{problem}: give the {in_degrees} the origin, [longitude, latitude], of those metres")
        return mapped(choice.sites(), choice.origin), choice.origin, trace


def load_sites(
    path: FilePath, *, area: Box | None = None, trace: Trace | None = None, **options: Any
) -> tuple[tuple[Site, ...], Origin | None]:
    """Read base stations from CSV, Parquet, `.xlsx`, OpenCelliD's export or GeoJSON points.

    A table has the columns x and y, or lon and lat, and perhaps kind, serves, azimuth, height, operator,
    radio and carrier. Rows of one mast become one site, or one for each azimuth. A list that does not fit the limit
    of sites, or on one map, is cropped to the `area` or else the `trace`.

    Args:
        path: The file.
        area: x_min, y_min, x_max, y_max in metres from the origin.
        trace: A trace whose map the sites share. Give it to `TraceMobility` with `place="keep"`.
        **options: `columns`, `encoding`, `delimiter`, `decimal`, `length_unit`, `geographic`, `order`, `sheet`
            and `origin`, as for `load_trace`, and:

            - `operator`: "MCC-MNC" or a name, or a list of them.
            - `radio`: such as "LTE", or a list.
            - `carrier`: a channel number, frequency or band as the file gives it, or a list. Without it, the most
              frequent carrier is kept where several would jam each other.
            - `around`, `radius_m`: keep the sites within this distance (2 km) of a (longitude, latitude).
            - `crop`, `margin_m`: "area" or "trace" keeps the sites within this margin (1 km) of it, even if all
              would fit.
            - `merge`, `merge_m`: False keeps each row; the distance within which rows are one mast.
            - `merge_deg`: sectors of a mast that point less than this apart become the first of them.
            - `sectors`: False ignores azimuths.

    Returns:
        The sites in metres, and the (longitude, latitude) of (0, 0) if the file is in degrees.

    Raises:
        InputError: The file is wrong or ambiguous, or too many sites are left.

    Warns:
        InputWarning: Rows were merged or left out, several networks or carriers are mixed, or sectors overlap.
    """
    if trace is not None and not isinstance(trace, Trace):
        raise InputError(f"trace must be a Trace from load_trace, got {trace!r:.80}")
    given = SiteOptions.of(options)
    if trace and trace.origin and given.reading.origin not in (None, trace.origin):
        raise InputError(f"the trace has the origin {list(trace.origin)}: give no other for the sites")
    box = None if area is None else Scenario(area=area).bounds_m
    load = None if trace is None else lambda _: trace
    return sites_and_trace(path, given, box, load, trace.origin if trace else None)[:2]
