"""Noticing a tool of another library that takes the rows of `PerUser` for separate environments.

Such a tool tells the environment nothing about itself, so only the call stack shows it.
"""

import inspect
from types import FrameType


def running(function: str, *packages: str) -> FrameType | None:
    """The frame of a function of one of these packages, if the present call came from it."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == function and frame.f_globals.get("__name__", "").startswith(packages):
            return frame
        frame = frame.f_back
    return None
