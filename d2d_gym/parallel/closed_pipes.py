"""Output that nobody reads any more, as after `| head`, is dropped, and the work goes on."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO


class _Dropping:
    """A text stream that writes to the null device once its pipe is closed."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with self._guarded():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._guarded():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno != errno.EPIPE and (os.name, error.errno) != ("nt", errno.EINVAL):
                raise
            with open(os.devnull, "wb") as null:  # so that Python's own flush at exit succeeds too
                os.dup2(null.fileno(), self._stream.fileno())


@contextmanager
def closed_pipes_ignored() -> Iterator[None]:
    """Guard standard output and standard error, and flush them at the end. Other broken pipes stay errors."""
    with ExitStack() as stack:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if stream:
                guarded: Any = _Dropping(stream)
                stack.enter_context(redirect(guarded))
                stack.callback(guarded.flush)
        yield
