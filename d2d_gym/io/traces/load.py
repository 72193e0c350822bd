"""`load_trace`: telling a file's format and reading it."""

import os
import re
from typing import Any

from d2d_gym.io.textfile import FilePath, error_at, open_text
from d2d_gym.io.traces import bonnmotion, delimited, ns2, sumo
from d2d_gym.io.traces.options import CSV_OPTIONS, READ_OPTIONS, ReadOptions, check_names
from d2d_gym.io.traces.samples import Samples
from d2d_gym.io.traces.trace import Trace

_READERS = {"sumo": sumo.read, "ns2": ns2.read, "bonnmotion": bonnmotion.read, "csv": delimited.read}


def _detect(name: str, head: str) -> str:
    if re.match(r"\s*<", head):
        return "sumo"
    if re.search(r"^[ \t]*\$(node|ns|god)", head, re.MULTILINE):
        return "ns2"
    if name.lower().removesuffix(".gz").endswith(".movements"):
        return "bonnmotion"
    lines = [line for line in head.splitlines() if not line.lstrip().startswith("#")]
    bare_numbers = not any(re.search(r"[^\s\d.eE+-]", line) for line in lines)
    waypoints = any(len(line.split()) >= 6 for line in lines)
    commented_header = re.search(r"^\s*#.*\b(id|node)\b.*\b(x|lon)", head, re.MULTILINE | re.IGNORECASE)
    return "bonnmotion" if bare_numbers and waypoints and not commented_header else "csv"


def load_trace(path: FilePath, **options: Any) -> Trace:
    """Read SUMO floating-car XML, ns-2 movements, BonnMotion or CSV, gzipped or not.

    Where the file is ambiguous, the error names the option that settles it; docs/traces.md lists them.
    """
    check_names(options, READ_OPTIONS)
    given = ReadOptions(**options)
    samples = Samples(path, given)
    with open_text(path, given.encoding) as text:
        kind = given.format or _detect(os.fspath(path), text.read(2**16))
        for name in given.given().keys() & CSV_OPTIONS:
            if kind == "bonnmotion" and given.format is None and given.columns:
                kind = "csv"  # bare numbers, and the caller says which column is which
            elif kind != "csv":
                raise error_at(path, None, f"the option {name} is for CSV files, and this one is {kind}")
        text.seek(0)
        _READERS[kind](text, samples)
    return samples.build()
