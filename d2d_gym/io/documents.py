"""TOML and JSON from users, within limits that keep a strange file from costing minutes or gigabytes."""

import datetime
import json
import re
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.io.textfile import FilePath, error_at, open_text

MAX_TOML_CHARACTERS = 10_000_000
MAX_TOML_WORDS = 300_000  # keys and values; the most sites allowed take 25,000
MAX_DEPTH = 16  # of brackets, and of the parts of a dotted key; a scenario needs 4
MAX_WORD = 400  # characters of a bare key or a number; the largest float has 309 digits
MAX_TEXT = 10_000  # characters of quoted text; a path has at most 4,096

_TOKEN = re.compile(
    r"""(?P<comment>\#.*)
      | (?P<text> "{3}(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5} | '{3}(?:[^']++|'(?!''))*+'{0,5}
                | "(?:[^"\\\n]++|\\.)*+"? | '[^'\n]*+'? )
      | (?P<word>[^\s"'\#.,=\[\]{}]++)
      | (?P<mark>[.\[\]{}] | [,=\n][,=\s]*+)""",
    re.VERBOSE,
)


def _check_toml(path: FilePath, text: str) -> None:
    """Enforce the limits before parsing, because the parser's time is quadratic in the parts of a dotted key."""
    depth = dots = words = 0
    for token in _TOKEN.finditer(text):
        kind, size, problem = token.lastgroup, token.end() - token.start(), None
        if kind == "mark":
            mark = token[0][0]
            dots = dots + 1 if mark == "." else 0
            depth += (mark in "[{") - (mark in "]}")
            if depth < 0:
                return  # the parser stops here too, and reports the error
            if dots >= MAX_DEPTH:
                problem = f"a dotted key may have at most {MAX_DEPTH} parts"
            elif depth > MAX_DEPTH:
                problem = f"lists and tables may nest at most {MAX_DEPTH} deep"
        elif kind == "word" and size > MAX_WORD:
            problem = f"a key or a number may have at most {MAX_WORD} characters"
        elif kind == "text" and size > MAX_TEXT:
            problem = f"quoted text may have at most {MAX_TEXT:,} characters"
        words += kind != "mark" or token[0] in "[{"
        if words > MAX_TOML_WORDS:
            problem = f"a file may hold at most {MAX_TOML_WORDS:,} keys, values and comments"
        if problem:
            raise error_at(path, text.count("\n", 0, token.start()) + 1, problem)


def read_toml(path: FilePath) -> tuple[dict[str, Any], str]:
    """A TOML file's values and its text. It raises `InputError` for a file that is wrong or over a limit."""
    with open_text(path) as file:
        text = file.read(MAX_TOML_CHARACTERS + 1)
    if len(text) > MAX_TOML_CHARACTERS:
        raise error_at(path, None, f"a scenario file may hold at most {MAX_TOML_CHARACTERS:,} characters")
    _check_toml(path, text)
    try:
        return tomllib.loads(text), text
    except (ValueError, RecursionError) as error:
        hint = "; write a Windows path in 'single quotes'" if re.search(r'"[^"\n\\]*+\\', text) else ""
        raise error_at(path, None, f"this is not valid TOML: {error}{hint}") from None


def _integer(digits: str) -> int:
    if len(digits) > MAX_WORD:
        raise InputError(f"a number may have at most {MAX_WORD} characters")
    return int(digits)


def parse_json(path: FilePath, text: str, hook: Callable[[dict[str, Any]], Any] | None = None) -> Any:
    """The values in the JSON text of `path`, with `hook` applied to each object, or else an `InputError`."""
    try:
        return json.loads(text, parse_int=_integer, object_hook=hook)
    except json.JSONDecodeError as error:
        raise error_at(path, error.lineno, f"this is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise error_at(path, None, "the JSON nests too deeply") from None
    except InputError as error:
        raise error_at(path, None, error) from None


def check_values(value: Any, name: str = "the scenario", depth: int = 0) -> None:
    """Refuse dates, deep nesting and huge numbers. No setting takes them, and later messages could not print them."""
    if depth > MAX_DEPTH:
        raise InputError(f"{name}: lists and tables may nest at most {MAX_DEPTH} deep")
    if isinstance(value, Mapping):
        for key, item in value.items():
            if not isinstance(key, str) or len(key) > MAX_WORD:
                raise InputError(f"a key in {name} is not text of at most {MAX_WORD} characters")
            check_values(item, key, depth + 1)
    elif isinstance(value, list | tuple):
        for item in value:
            check_values(item, name, depth + 1)
    elif isinstance(value, datetime.date | datetime.time):
        problem = f"{name} holds the date or time {value}, which no key takes"
        raise InputError(f"{problem}: put text in quotes, and give times in seconds")
    elif isinstance(value, int) and abs(value) >= 10**MAX_WORD:
        raise InputError(f"{name}: a number may have at most {MAX_WORD} characters")
