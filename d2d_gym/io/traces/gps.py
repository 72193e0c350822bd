"""Logs of GPS receivers: GPX, and the `.plt` of GeoLife and OziExplorer."""

import math
from itertools import islice
from typing import TextIO

import numpy as np

from d2d_gym.io.traces import delimited
from d2d_gym.io.traces.samples import NODE, TIME, Samples
from d2d_gym.io.traces.times import Calendar
from d2d_gym.io.traces.xmlfile import XmlReader

_PLT_PREAMBLE = 6
_PLT_COLUMNS: dict[str, str | int] = {"lat": 1, "lon": 2, "date": 6, "time": 7, "id": ""}
_PLT_ROW = np.dtype([("lat", float), ("lon", float), ("new", float), ("date", "U11"), ("time", "U16")])
_PLT_BATCH = 8192
_SET_INTERVAL = "set interval_s=1 (the seconds between two points)"


def _plt_batch(lines: list[str], first: int, samples: Samples) -> None:
    """The fast path for rows exactly as GeoLife writes them. Anything else raises `ValueError`."""
    if not all(line.count(",") == 6 for line in lines):
        raise ValueError
    rows = np.loadtxt(lines, _PLT_ROW, None, ",", usecols=(0, 1, 2, 5, 6), ndmin=1)
    if (np.strings.str_len(rows["date"]) != 10).any() or (np.strings.str_len(rows["time"]) != 8).any():
        raise ValueError
    moments = (rows["date"] + "T" + rows["time"]).astype("M8[us]").astype(np.int64)
    before = len(samples.values) // 5
    samples.ends.extend(end for end in (before + np.flatnonzero(rows["new"] == 1) - 1).tolist() if end >= 0)
    samples.add(samples.nodes["0"], moments, rows["lon"], rows["lat"], first + np.arange(len(rows)))


def read_plt(text: TextIO, samples: Samples) -> None:
    """Read six lines of preamble, then rows of latitude, longitude, a break flag, height, days, date and time."""
    samples.geographic = samples.dated = samples.gps = True
    samples.named = False
    try:
        line = 1 + len(list(islice(text, _PLT_PREAMBLE)))
        while lines := list(islice(text, _PLT_BATCH)):
            _plt_batch(lines, line, samples)
            line += len(lines)
    except UnicodeError:
        raise
    except ValueError:  # the slower table reader either reads the file or names the wrong line
        del samples.values[:], samples.ends[:]
        text.seek(0)
        delimited.read_table(text, samples, _PLT_COLUMNS, _PLT_PREAMBLE)
    samples.cut()


class _Gpx(XmlReader):
    """Puts each track's points into the samples as a node of its own, with NaN for a missing time."""

    def __init__(self, samples: Samples) -> None:
        super().__init__(samples.path)
        self.samples, self.calendar = samples, Calendar(None, 0)  # GPX times are in UTC
        self.track_names: list[str] = []
        self.waypoints: list[list[float]] = []
        self.open: list[str] = []
        self.text: list[str] = []
        self.point: list[float] = []
        self.expat.StartElementHandler, self.expat.EndElementHandler = self.start, self.end
        self.expat.CharacterDataHandler = self.text.append

    def start(self, tag: str, values: dict[str, str]) -> None:
        self.open.append(tag := tag.rpartition("}")[2])
        self.text.clear()
        if len(self.open) == 1 and tag != "gpx":
            raise self.error(f"expected <gpx>, but found <{tag[:60]}>")
        if len(self.open) > 100:
            raise self.error("the XML nests more than 100 deep")
        if tag in ("trk", "rte") and len(self.open) == 2:
            self.track_names.append("")
        elif self._in_point(len(self.open)):
            try:
                lon, lat = float(values["lon"]), float(values["lat"])
            except (KeyError, ValueError):
                lon = lat = math.nan
            if not math.isfinite(lon + lat):
                raise self.error(f"<{tag}> needs numbers for lat and lon")
            self.point = [len(self.track_names) - 1, math.nan, lon, lat, self.line]

    def _in_point(self, depth: int) -> bool:
        return self.open[1:depth] in (["trk", "trkseg", "trkpt"], ["trk", "trkpt"], ["rte", "rtept"], ["wpt"])

    def end(self, _: str) -> None:
        tag, text = self.open[-1], "".join(self.text).strip()
        if tag == "time" and text and self._in_point(len(self.open) - 1):
            try:
                self.point[TIME] = self.calendar.microseconds(text)
            except ValueError:
                raise self.error(f"the time {text[:60]!r} is not an ISO 8601 date") from None
        elif self._in_point(len(self.open)):
            (self.waypoints.append if tag == "wpt" else self.samples.values.extend)(self.point)
        elif tag == "name" and self.open[1:-1] in (["trk"], ["rte"]):
            self.track_names[-1] = text
        elif tag in ("trkseg", "trk", "rte"):
            self.samples.cut()
        self.open.pop()


def _drop_untimed(samples: Samples) -> None:
    rows = samples.rows.copy()
    timed = ~np.isnan(rows[:, TIME])
    if not timed.any():
        raise samples.error(None, f"the points have no times: {_SET_INTERVAL}")
    if not timed.all():
        count = "some" if samples.whole else f"{(~timed).sum():,} of {len(timed):,}"
        samples.remark(f"left out {count} points, which have no time")
        ends = np.cumsum(timed)[np.array(samples.ends, int)] - 1
        del samples.values[:], samples.ends[:]
        samples.add(*rows[timed].T)
        samples.ends.extend(ends[ends >= 0].tolist())


def _name_tracks(samples: Samples, names: list[str]) -> None:
    """Make all tracks the trips of one node, or each a node of its own if two of them overlap in time."""
    rows = samples.rows
    starts = np.flatnonzero(np.diff(rows[:, NODE], prepend=-1))
    first, last = np.minimum.reduceat(rows[:, TIME], starts), np.maximum.reduceat(rows[:, TIME], starts)
    order = np.argsort(first)
    samples.named = bool((first[order][1:] < last[order][:-1]).any())
    if not samples.named:
        rows[:, NODE] = samples.nodes["0"]
        return
    distinct = all(names) and len(set(names)) == len(names)
    samples.nodes = {name if distinct else str(k): k for k, name in enumerate(names)}
    samples.remark("tracks overlap in time, so each is a node")


def read_gpx(text: TextIO, samples: Samples) -> None:
    """Read the points of tracks and routes. A file with only waypoints gives a standing node for each."""
    samples.geographic = samples.gps = True
    reader = _Gpx(samples)
    reader.parse(text)
    if not samples.values:
        for k, (_, _, *place) in enumerate(reader.waypoints):
            samples.values.extend((samples.nodes[str(k)], 0, *place))
        samples.remark("there are only waypoints, so each is a standing node")
        return
    if samples.options.interval_s:
        samples.space_evenly(samples.options.interval_s)
    else:
        _drop_untimed(samples)
        samples.dated = True
        samples.duplicates_hint = f"if the times are wrong {_SET_INTERVAL}"
    _name_tracks(samples, reader.track_names)
