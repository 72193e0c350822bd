"""Parts of the readers' messages: warnings, notes, proposed options and a quote of the file's first line."""

import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from d2d_gym.errors import InputError, InputWarning
from d2d_gym.io.textfile import FileError, FilePath, open_text

_QUOTE = " (the file begins "


class InputNote(InputWarning):
    """A note on something that a reader did and the user may not expect, such as merging or dropping rows."""


def note(path: FilePath, text: str) -> None:
    """Emit an `InputNote` about a file."""
    warnings.warn(f"{os.path.basename(path)}: {text}", InputNote, stacklevel=2)


def warn(path: FilePath, text: str) -> None:
    """Emit an `InputWarning` about a file. Its advice must be valid in Python and in TOML alike."""
    warnings.warn(f"{os.path.basename(path)}: {text}", InputWarning, stacklevel=2)


def setting(**options: Any) -> str:
    """Options as a message proposes them: `set columns={"x": 2} and fps=25`."""
    written = {k: v if isinstance(v, bool) else json.dumps(v, ensure_ascii=False) for k, v in options.items()}
    return "set " + " and ".join(f"{name}={value}" for name, value in written.items())


def in_toml(message: str) -> str:
    """The message with its proposed options as they are written in a scenario file."""
    message, mark, quoted = message.partition(_QUOTE)
    message = re.sub(r"(?<=\w=)(True|False)\b", lambda found: found[0].lower(), message)
    return re.sub(r'(?:(?<=\{)|(?<=, ))"(\w+)": ', r"\1 = ", message) + mark + quoted


@contextmanager
def showing_first_line(encoding: str | None) -> Iterator[None]:
    """Add a file's first line to any message that asks for an option."""
    try:
        yield
    except FileError as error:
        if re.search(r"\bset \w", str(error)) and _QUOTE not in str(error):
            with suppress(InputError), open_text(error.path, encoding) as text:
                line = text.read(2**16).strip().partition("\n")[0].replace("\t", " ")
                error.args = (f"{error}{_QUOTE}{line[:100] + '...' * (len(line) > 100)!r})",)
        raise
