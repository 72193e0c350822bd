"""Opening a user's text file, however it was saved: gzipped or not, in any usual encoding, with any line ends."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, TextIO

from d2d_gym import limits
from d2d_gym.errors import InputError

FilePath = str | os.PathLike[str]

_MARKS = (  # byte order marks; UTF-32 is first because its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a damaged workbook: unpack it, or save the sheet again",
    b"\xd0\xcf\x11\xe0": "an old workbook: save it as .xlsx or CSV",
    b"BZh9": "packed with bzip2: unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz: unpack it, or use gzip",
    b"PAR1": "a Parquet file, where text is expected",
}
_DEFLATE_RATIO = 1032  # the most that gzip can shrink data


def _as_windows_1252(error: Any) -> tuple[str, int]:
    """Read bytes that are not UTF-8 as Windows-1252. If that is the wrong code page, only names are garbled."""
    strays = error.object[error.start : error.end]
    return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in strays), error.end


codecs.register_error("d2d_gym.windows", _as_windows_1252)


class FileError(InputError):
    """An `InputError` that keeps the path of the file at fault."""

    path: FilePath = ""


def error_at(path: FilePath, line: int | None, problem: object) -> InputError:
    """An error that names the file and, if it is known, the line."""
    error = FileError(f"{os.fspath(path)}{f', line {line}' if line else ''}: {problem}")
    error.path = path
    return error


def over_limit(path: FilePath, unpacked: bool, what: str = "the file is") -> InputError:
    """The error for input beyond `limits.MAX_FILE_BYTES`."""
    size = f"{limits.MAX_FILE_BYTES / 2**30:g} GiB{' unpacked' if unpacked else ''}"
    return error_at(path, None, f"{what} over the limit of {size}: cut it down")


def unpacked_size(path: FilePath) -> int:
    """A file's size in bytes once unpacked. Counting stops just past the limit, and `open_text` reports errors."""
    size = 0
    with suppress(OSError, EOFError, zlib.error), open(path, "rb") as raw:
        if raw.read(2) != b"\x1f\x8b":
            return raw.seek(0, os.SEEK_END)
        raw.seek(0)
        with gzip.GzipFile(fileobj=raw) as unpacked:
            while size <= limits.MAX_FILE_BYTES and (block := unpacked.read(2**20)):
                size += len(block)
    return size


def _too_large(raw: IO[bytes], packed: bool) -> bool:
    limit, size = limits.MAX_FILE_BYTES, raw.seek(0, os.SEEK_END)
    if size > limit or not packed or size * _DEFLATE_RATIO <= limit:
        return size > limit
    # Gzip's trailer gives the unpacked size, but only modulo 4 GiB, only of the last member, and wrongly if the file is
    # truncated. So it is trusted only if the compression ratio so far agrees. Otherwise the bytes are counted.
    raw.seek(-4, os.SEEK_END)
    stated = int.from_bytes(raw.read(4), "little")
    raw.seek(0)
    with gzip.GzipFile(fileobj=raw) as unpacked:
        while unpacked.read(2**22):
            expected = unpacked.tell() / raw.tell() * size
            if unpacked.tell() > limit or min(stated, expected) > limit:
                return True
    return False


def _encoding(head: bytes) -> str:
    """The encoding that the first bytes of a file mark or declare, or else UTF-8."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", head, re.IGNORECASE)
    return declared[1].decode() if declared else "utf-8"


def _decoded(path: FilePath, data: Any, encoding: str | None) -> TextIO:
    head = data.read(4096)
    data.seek(0)
    for magic, kind in _NOT_TEXT.items():
        if head.startswith(magic):
            raise error_at(path, None, f"this is {kind}")
    name = encoding or _encoding(head)
    try:
        start = head.decode(name, "ignore")
    except LookupError:
        raise error_at(path, None, f"unknown encoding {name!r}: set encoding, such as 'cp1252'") from None
    if "\0" in start:
        raise error_at(path, None, "this is not a text file")
    if start.startswith("\ufeff") and codecs.lookup(name).name == "utf-8":
        name = "utf-8-sig"
    return io.TextIOWrapper(data, name, "d2d_gym.windows" if name.startswith("utf-8") else "strict")


def data_lines(text: TextIO) -> Iterator[tuple[int, str]]:
    """Each line that is neither blank nor a # comment, with its number."""
    return ((k, line) for k, line in enumerate(text, 1) if line.lstrip()[:1] not in ("", "#"))


@contextmanager
def open_text(path: FilePath, encoding: str | None = None) -> Iterator[TextIO]:
    """A stream of the file's text with "\\n" line ends. What goes wrong in reading it is an `InputError`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, got {path!r}")
    if "\0" in str(path):
        raise InputError(f"the path {path!r} holds a null character")
    try:
        with open(os.path.expanduser(path), "rb") as raw:
            if not raw.seekable():
                raise error_at(path, None, "this is a pipe: save its content to a file")
            packed = raw.read(2) == b"\x1f\x8b"
            if _too_large(raw, packed):
                raise over_limit(path, packed)
            raw.seek(0)
            with _decoded(path, gzip.GzipFile(fileobj=raw) if packed else raw, encoding) as text:
                yield text
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise error_at(path, None, f"the gzip file is damaged or cut short ({error})") from None
    except UnicodeError as error:
        raise error_at(path, None, f"the text is damaged or has another encoding ({error})") from None
    except OSError as error:
        raise error_at(path, None, f"cannot read the file: {error.strerror or error}") from None
