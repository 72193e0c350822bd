"""`GivenTrace`: a trace as a scenario file or a keyword gives it, before it is put on the map of the sites."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.io.advice import setting, warn
from d2d_gym.io.coordinates import Origin
from d2d_gym.io.traces.load import TraceSource, load_trace
from d2d_gym.io.traces.mobility import TraceMobility
from d2d_gym.io.traces.options import READ_OPTIONS, ReadOptions, check_names
from d2d_gym.io.traces.trace import Trace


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


class GivenTrace:
    """A trace that is read once the sites' origin is known, since that can decide how it is read.

    Args:
        source: What `load_trace` reads, a `Trace`, a `TraceMobility`, or a dict of a "path" and options.
        digest: That of a stored scenario's trace, which must still have it.

    Attributes:
        options: The options for reading it.
        failures: The errors from reading it.
    """

    def __init__(self, source: TraceSource, digest: Any = None) -> None:
        self._placing: dict[str, Any] = {}
        if isinstance(source, Mapping) and _is_path(source.get("path")):
            self._placing = dict(source)
            source = self._placing.pop("path")
            check_names(self._placing, TraceMobility.OPTIONS)
        elif isinstance(source, Trace):
            source = TraceMobility(source)
        elif isinstance(source, Iterator) and not hasattr(source, "read"):  # it may be read twice
            source = list(source)
        self._source, self._digest, self._read = source, digest, dict[Origin | None, Trace]()
        self._reading = {name: self._placing.pop(name) for name in READ_OPTIONS if name in self._placing}
        already_read = isinstance(source, TraceMobility)
        self.options: ReadOptions = source.trace.options if already_read else ReadOptions(**self._reading)
        self.failures: list[InputError] = []

    def load(self, origin: Origin | None) -> Trace:
        """The trace. Its degrees count from its own option `origin`, or else from this one."""
        origin = self.options.origin or origin
        if origin not in self._read:
            try:
                self._read[origin] = self._load(origin)
            except InputError as error:
                self.failures.append(error)
                raise
        return self._read[origin]

    def forget(self) -> None:
        """Have `load` read the trace anew."""
        self._read.clear()

    def _load(self, origin: Origin | None) -> Trace:
        if isinstance(self._source, TraceMobility):
            return self._source.trace.on_map(origin)
        options = self._reading | {"origin": origin}
        if self._digest is None:
            return load_trace(self._source, **options)
        return _stored_trace(self._source, options, self._digest)

    def mobility(self, trace: Trace) -> TraceMobility:
        """A trace from `load`, with the given placement."""
        if isinstance(self._source, TraceMobility):
            return self._source.with_trace(trace)
        return TraceMobility(trace, **self._placing)


def _is_path(value: Any) -> bool:
    """Whether the key "path" of a dict names files. In a dict of columns it would hold a column."""
    items = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(item, str | os.PathLike) for item in items)
