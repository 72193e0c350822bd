"""Tables that are not delimited text: Parquet, workbooks, GeoJSON, data frames and arrays.

Each is turned into lines of tab-separated text, so that one reader knows headings, units and dates.
"""

import os
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO, cast

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError, require, suggest
from d2d_gym.io import geojson
from d2d_gym.io.rowtext import RowText
from d2d_gym.io.textfile import FilePath, error_at, open_text, over_limit, unpacked_size

Rows = Iterator[Sequence[Any]]

_BATCH_ROWS = 4096


def _kind(path: FilePath) -> str | None:
    """Which of "parquet" and "xlsx" a file is; None for any other file and for one that cannot be opened."""
    with suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                magic = file.read(4)
            if magic == b"PK\x03\x04":
                with zipfile.ZipFile(path) as archive:
                    return "xlsx" if "xl/workbook.xml" in archive.namelist() else None
            return "parquet" if magic == b"PAR1" else None
    return None


@contextmanager
def _reporting_damage(path: FilePath, what: str) -> Iterator[None]:
    """Turn any error of pyarrow or openpyxl into an `InputError`. They raise many kinds for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise error_at(path, None, f"the {what} is damaged or cut short ({str(error)[:200]})") from None


def full_size(path: FilePath) -> int:
    """The size that counts against the limit: the unpacked bytes, and at least 8 for each value of a Parquet file."""
    if (kind := _kind(path)) is None:
        return unpacked_size(path)
    if kind == "xlsx":
        with zipfile.ZipFile(path) as archive:
            return sum(member.file_size for member in archive.infolist())
    with _reporting_damage(path, "Parquet file"):
        facts = require("pyarrow.parquet", "tables").read_metadata(path)
        stated = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
        return max(stated, 8 * facts.num_rows * facts.num_columns)


def _parquet_rows(path: FilePath) -> Rows:
    parquet = require("pyarrow.parquet", "tables")
    with _reporting_damage(path, "Parquet file"), parquet.ParquetFile(path) as file:
        names = file.schema_arrow.names
        kept = [k for k, name in enumerate(names) if not name.startswith("__index_level_")]
        yield [names[k] for k in kept]
        for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
            columns = [batch.column(k) for k in kept]
            # Python's datetime cannot hold nanoseconds, so such columns are read as text.
            columns = [c.cast("string") if str(c.type).startswith("timestamp[ns") else c for c in columns]
            yield from zip(*(column.to_pylist() for column in columns), strict=True)


def _workbook_rows(path: FilePath, sheet: str | None) -> Rows:
    with _reporting_damage(path, "workbook"), open(path, "rb") as file:
        book = require("openpyxl", "tables").load_workbook(file, read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        for page in pages.values():
            page.reset_dimensions()  # the size that the file states may be wrong
        if sheet is None:
            filled = [name for name, page in pages.items() if any(any(row) for row in page.values)]
            if len(filled) > 1:
                choices = " or ".join(f'sheet="{name}"' for name in filled[:8])
                problem = f"the workbook has {len(filled)} sheets with content"
                raise error_at(path, None, f"{problem}: set {choices}")
            sheet = (filled or list(pages))[0]
        if sheet not in pages:
            raise error_at(path, None, f"there is no sheet {sheet!r}: {suggest(sheet, pages)}")
        width = cells = 0
        for row in pages[sheet].values:
            width = max(width, len(row))  # a row ends at its last value
            if (cells := cells + width + 1) > limits.MAX_FILE_BYTES // 8:
                raise over_limit(path, unpacked=True)
            yield [*row, *[None] * (width - len(row))]


@contextmanager
def open_table(path: FilePath, encoding: str | None = None, sheet: str | None = None) -> Iterator[TextIO]:
    """Like `open_text`, but Parquet, a workbook's sheet and GeoJSON come as a `RowText`."""
    kind = _kind(full := os.path.expanduser(path)) if isinstance(path, str | os.PathLike) else None
    if sheet is not None and kind != "xlsx" and os.path.exists(path):
        raise error_at(path, None, "the option sheet is for .xlsx workbooks")
    if kind:
        if full_size(full) > limits.MAX_FILE_BYTES:
            raise over_limit(path, unpacked=True)
        yield cast(TextIO, RowText(_parquet_rows(full) if kind == "parquet" else _workbook_rows(full, sheet)))
        return
    with open_text(path, encoding) as text:
        is_json = re.match(r'\s*\{\s*"', text.read(4096))
        text.seek(0)
        yield cast(TextIO, RowText(geojson.rows(path, text.read()))) if is_json else text


def _values(column: np.ndarray) -> list[Any]:
    if column.dtype.kind in "mM":  # finer units would come out as bare integers
        column = column.astype(f"{column.dtype.kind}8[us]")
    return column.tolist()


def memory_rows(data: Any) -> Rows:
    """The header, if any, and rows of a data frame, an Arrow table, a dict of columns or a 2D or record array."""
    if hasattr(data, "reset_index") and any(name not in (None, *data.columns) for name in data.index.names):
        data = data.reset_index()  # pandas: a named index is a column
    if isinstance(data, np.ndarray):
        names: Any = data.dtype.names
        if data.ndim != (1 if names else 2):
            raise InputError(f"an array must be (rows, columns) or (times, nodes, 2), got {data.shape}")
        columns = [data[name] for name in names] if names else list(data.T)
    else:
        listed = data if isinstance(data, Mapping) else getattr(data, "column_names", None) or data.columns
        names = list(listed)
        columns = [np.asarray(data[name]) for name in names]
    if not columns or len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
        raise InputError("the columns of a table must be flat, of one length and named once each")
    if names and not all(isinstance(name, int) for name in names):
        yield [str(name) for name in names]
    for start in range(0, len(columns[0]), _BATCH_ROWS):
        yield from zip(*(_values(column[start : start + _BATCH_ROWS]) for column in columns), strict=True)
