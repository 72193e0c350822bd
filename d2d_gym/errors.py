"""The error raised for a user's mistake, and helpers that word it."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """A wrong value, name or file. The command line prints it without a traceback."""


class UnknownKeyword(InputError, TypeError):
    """A keyword that nothing takes. It is a `TypeError` too, since libraries probe for keywords that way."""


class InputWarning(UserWarning):
    """Input that was taken, but may not mean what was intended. The message names the remedy."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the closest choice, or else all of them."""
    choices = list(choices)
    close = difflib.get_close_matches(str(word).lower(), choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the '{extra}' extra ({error}): run `pip install '.[{extra}]'` in a d2d-gym checkout"
        ) from error
