"""`load_trace`: a trace from a file, from several files or from data in memory."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TextIO, cast

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.io.advice import showing_first_line
from d2d_gym.io.rowtext import RowText
from d2d_gym.io.sheets import memory_rows
from d2d_gym.io.traces import delimited, folders, formats
from d2d_gym.io.traces.options import READ_OPTIONS, ReadOptions, check_names
from d2d_gym.io.traces.samples import Samples
from d2d_gym.io.traces.trace import Trace

TraceSource = Any  # a path, a list of paths, an array or a table; see `load_trace`


def _from_files(source: Any, given: ReadOptions) -> Trace:
    listed = isinstance(source, list | tuple)
    if not listed and not folders.is_several(source):
        samples = Samples(source, given)
        formats.read_file(samples)
        return samples.build()
    paths = tuple(os.path.abspath(os.path.expanduser(path)) for path in (source if listed else [source]))
    label = os.path.commonpath(paths)
    samples = Samples(label, given)
    folders.read_files(folders.list_files(paths, label), samples)
    return dataclasses.replace(samples.build(), sources=paths if listed else ())


def _add_positions(positions: np.ndarray, samples: Samples) -> None:
    """Add an array of (times, nodes, 2 or 3)."""
    if positions.dtype.kind not in "iuf" or positions.shape[2] not in (2, 3):
        raise InputError(f"an array of positions must be (times, nodes, 2) numbers, got {positions.shape}")
    if not (interval_s := samples.options.interval_s):
        remedy = "set interval_s, the seconds between them"
        raise InputError(f"an array of (times, nodes, 2) has no times: {remedy}")
    formats.check_options(samples, "gpx")  # an array takes the same options as GPX
    nodes = np.array([samples.nodes[str(k)] for k in range(positions.shape[1])])
    steps = np.repeat(np.arange(len(positions)), len(nodes))
    x, y = positions.reshape(-1, positions.shape[2]).T[:2]
    samples.add(np.tile(nodes, len(positions)), steps * interval_s, x, y, steps + 1)
    samples.geographic = None


def _from_memory(data: Any, given: ReadOptions) -> Trace:
    samples = Samples(f"<{type(data).__name__}>", given)
    if isinstance(data, np.ndarray) and data.ndim == 3:
        _add_positions(data, samples)
    else:
        formats.check_options(samples, "csv")
        delimited.read(cast(TextIO, RowText(memory_rows(data))), samples)
    return dataclasses.replace(samples.build(), path=Path(samples.path), sources=None)


def load_trace(path: TraceSource, **options: Any) -> Trace:
    """Read recorded or simulated movements. A file's format is detected from its content.

    Args:
        path: One of these:

            - a file, gzipped or not: CSV, SUMO floating-car XML, ns-2, ns-3, BonnMotion, The ONE, GPX, GeoLife
              `.plt`, GeoJSON points, Parquet or `.xlsx`;
            - a folder, a glob pattern or a list of paths, usually with one file for each person;
            - a data frame, an Arrow table, a dict of columns or an array of (rows, columns), read like CSV;
            - an array of (times, nodes, 2) in metres, NaN for an absent node, with `interval_s`.
        **options: The fields of `ReadOptions`, for what cannot be inferred from the data.

    Returns:
        The trace, in seconds and metres.

    Raises:
        InputError: The data is wrong, over a size limit or ambiguous. For an ambiguous file the message shows
            its first line and proposes the options that fit it.

    Warns:
        InputWarning: Something was assumed or left out.
    """
    check_names(options, READ_OPTIONS)
    given = ReadOptions(**options)
    if isinstance(path, np.ndarray | Mapping) or hasattr(path, "columns"):
        return _from_memory(path, given)
    if hasattr(path, "__next__") and not hasattr(path, "read"):  # such as Path.glob()
        path = list(path)
    items = path if isinstance(path, list | tuple) else [path]
    if not items or not all(isinstance(item, str | os.PathLike) and os.fspath(item) for item in items):
        expected = "the path of a file, a list of paths, an array or a data frame"
        raise InputError(f"expected {expected}, got {path!r:.80}")
    with showing_first_line(given.encoding):
        return _from_files(path, given)
