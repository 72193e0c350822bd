"""`RowText`: rows of Python values as delimited text."""

import datetime
import io
import re
import struct
from collections.abc import Iterable, Sequence
from typing import Any

_WKB_POINT = {b"\x01\x01\0\0\0": "<dd", b"\0\0\0\0\x01": ">dd"}  # GeoParquet's points, in either byte order


def _cell(value: Any) -> str:
    if type(value) in (float, int):
        return repr(value) if value == value else ""
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, bytes):
        if len(value) == 21 and (layout := _WKB_POINT.get(value[:5])):
            return '"POINT({!r} {!r})"'.format(*struct.unpack(layout, value[5:]))
        value = value.decode("latin-1")
    if isinstance(value, list):
        value = ";".join(str(item) for item in value if isinstance(item, str | int | float))
    text = "" if value is None else str(value)
    if text in ("NaT", "<NA>"):
        return ""
    return '"' + re.sub(r"[\t\r\n\0]", " ", text).replace('"', '""') + '"'


class RowText(io.TextIOBase):
    """Rows of values, read as lines of tab-separated text."""

    def __init__(self, rows: Iterable[Sequence[Any]]) -> None:
        self._lines = ("\t".join(map(_cell, row)) + "\n" for row in rows)

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        """The next row, or "" after the last."""
        return next(self._lines, "")
