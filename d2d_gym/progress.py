"""Progress bars and notices, in a terminal, a log file or a notebook."""

import sys
from collections.abc import Callable
from typing import Any, TextIO

from tqdm import tqdm


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def notice_stream() -> TextIO:
    """Standard error, except in Jupyter, which paints that red as if something had failed."""
    return sys.stdout if _in_notebook() else sys.stderr


def notifier(shown: bool) -> Callable[[str], None]:
    """A function that prints a notice above any progress bar, if `shown`."""
    return lambda notice: tqdm.write(notice, notice_stream()) if shown else None


def progress_bar(name: str, total: int, shown: bool, **options: Any) -> tqdm:
    """A bar that is seldom redrawn if it goes to a log file. `options` are tqdm's."""
    interval_s = 0.2 if _in_notebook() or sys.stderr.isatty() else 10
    options = {"mininterval": interval_s, "smoothing": 0, "file": notice_stream()} | options
    return tqdm(desc=name, total=total, disable=not shown, **options)
