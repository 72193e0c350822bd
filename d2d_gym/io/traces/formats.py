"""Detecting a trace file's format from its content, and calling its reader."""

import os
import re
from collections.abc import Callable
from typing import TextIO

import numpy as np

from d2d_gym.io.numerals import as_numbers
from d2d_gym.io.rowtext import RowText
from d2d_gym.io.sheets import open_table
from d2d_gym.io.traces import bonnmotion, delimited, gps, ns2, ns3, sumo
from d2d_gym.io.traces.options import CSV_OPTIONS
from d2d_gym.io.traces.samples import Samples

_READERS: dict[str, Callable[[TextIO, Samples], None]] = {
    "sumo": sumo.read,
    "ns2": ns2.read,
    "ns3": ns3.read,
    "bonnmotion": bonnmotion.read,
    "one": delimited.read_one,
    "gpx": gps.read_gpx,
    "plt": gps.read_plt,
    "csv": delimited.read,
}
_ONLY_FOR = dict.fromkeys(CSV_OPTIONS, ("csv", "one")) | {
    "dimensions": ("bonnmotion",),
    "activity": ("ns2",),
    "interval_s": ("csv", "gpx"),
}
_HEAD = 2**16  # the format is detected from this many characters


def _is_one(rows: list[list[str]]) -> bool:
    """Whether this is The ONE's format: a line with the bounds of time, x, y and perhaps z, then `time id x y`."""
    if len(rows) < 2 or len(rows[0]) not in (6, 8) or any(len(row) != 4 for row in rows[1:20]):
        return False
    bounds = as_numbers(rows[0])
    return bounds is not None and bool((bounds[::2] <= bounds[1::2]).all())


def _is_table(rows: list[list[str]]) -> bool:
    """Whether lines of bare numbers are a table with a row for each sample, and not BonnMotion's waypoints."""
    if len(rows) < 2 or len(set(map(len, rows))) > 1 or len(rows[0]) > 30:
        return False
    if (values := as_numbers([word for row in rows for word in row])) is None:
        return False
    table = values.reshape(len(rows), -1)
    if len(rows[0]) % 3 or (np.diff(table[:, ::3]) < 0).any():
        return not all(bonnmotion.fits(row, 4) for row in table) or bool(np.ptp(table[:, 0]))
    # They could be waypoints, but not if they begin with a time and an id.
    whole = [column for column in table.T[:2] if not (column % 1).any()]
    ids = any(1 < len(set(column)) <= len(rows) / 2 for column in whole)
    keyed = len(np.unique(table[:, :2], axis=0)) == len(rows)
    ordered = any((np.diff(column) >= 0).all() and np.ptp(column) for column in table.T[:2])
    return ids and keyed and ordered and bool(np.ptp(table[:, -3]))


def _detect(name: str, head: str) -> str:
    if head.lstrip().startswith("<"):
        return "gpx" if re.search(r"<(\w+:)?gpx[\s>]", head) and "<fcd-export" not in head else "sumo"
    if re.search(r"^[ \t]*\$(node|ns|god)", head, re.MULTILINE):
        return "ns2"
    if re.search(r"^[ \t]*now=\S+ +node=", head, re.MULTILINE):
        return "ns3"
    if re.match(r"\s*(Geolife trajectory|OziExplorer Track Point).*\nWGS", head, re.IGNORECASE):
        return "plt"
    lines = [line.strip() for line in head.splitlines()]
    comments = [line[:300] for line in lines if line.startswith("#")]
    lines = [line for line in lines if line and not line.startswith("#")]
    rows = [line.split() for line in lines[: len(lines) - (len(head) == _HEAD)][:500]]
    marked = any("".join(line.split()).upper() == "#3D" for line in comments)
    if not marked and _is_one(rows):
        return "one"
    if name.lower().removesuffix(".gz").endswith(".movements"):
        return "bonnmotion"
    bare_numbers = not any(re.search(r"[^\s\d.eE+-]", line) for line in lines)
    waypoints = any(len(line.split()) >= 6 for line in lines)
    commented_header = any(re.search(r"\b(id|node)\b.*\b(x|lon)", line, re.IGNORECASE) for line in comments)
    if bare_numbers and waypoints and not commented_header:
        return "bonnmotion" if marked or not _is_table(rows) else "csv"
    return "csv"


def check_options(samples: Samples, kind: str) -> None:
    """Refuse an option that this format would ignore."""
    for name in samples.options.given():
        if kind not in (kinds := _ONLY_FOR.get(name, (kind,))):
            meant = "CSV" if "csv" in kinds else kinds[0]
            raise samples.error(None, f"the option {name} is for {meant} files, and this one is {kind}")


def read_file(samples: Samples) -> None:
    """Fill the samples from the file at their path."""
    given = samples.options
    with open_table(samples.path, given.encoding, given.sheet) as text:
        kind = "csv"
        if not isinstance(text, RowText):
            found = _detect(os.fspath(samples.path), text.read(_HEAD))
            kind = found if (given.format, found) == ("csv", "one") else given.format or found
            text.seek(0)
            if kind == "bonnmotion" and given.format is None and given.columns:
                kind = "csv"  # bare numbers, and the caller says which column is which
            elif kind == "csv" and given.format is None and given.dimensions:
                kind = "bonnmotion"
        check_options(samples, kind)
        _READERS[kind](text, samples)
