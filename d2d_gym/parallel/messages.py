"""What passes between a worker, here or on a cluster, and the process that gave it a task."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from d2d_gym.errors import InputWarning
from d2d_gym.parallel.closed_pipes import closed_pipes_ignored

AnyTask = tuple[Any, ...]  # the arguments of a job's `run`
WORKER_DIED = "its worker died (a crash, an exit or too little memory)"
_ONE_AT_A_TIME = threading.Lock()  # the threads of a Dask worker share `warnings.showwarning`


class Runnable(Protocol):
    """A job: anything that cloudpickle can send, with a method `run`."""

    @property
    def run(self) -> Any:
        """Called as `run(*task)`; its result must be picklable."""


class Lost(NamedTuple):
    """Stands for the result of a task whose worker died."""

    task: AnyTask
    detail: str

    def __str__(self) -> str:
        return WORKER_DIED


class Reply(NamedTuple):
    """A task's result, and in `doubts` the text of each `InputWarning` that it gave."""

    result: Any
    doubts: list[str]

    def opened(self, heard: set[str]) -> Any:
        """The result. Its warnings are repeated in this process, but only once: `heard` collects their texts."""
        for text in self.doubts:
            if text not in heard:
                heard.add(text)
                warnings.warn(text, InputWarning, stacklevel=1)
        return self.result


@contextmanager
def input_warnings_to(receive: Callable[[str], None]) -> Iterator[None]:
    """Hand the text of each `InputWarning` to `receive` instead of showing it. Other warnings show as usual."""
    show = warnings.showwarning

    def divert(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            receive(str(message))
        else:
            show(message, category, *place, **more)

    warnings.showwarning = divert
    try:
        yield
    finally:
        warnings.showwarning = show


@contextmanager
def input_warnings_noted(note: Callable[[str], object], prefix: str = "") -> Iterator[None]:
    """Hand each distinct `InputWarning` to `note`, whatever the filters say, and then warn as usual, with `prefix`."""
    filters, show, heard = list(warnings.filters), warnings.showwarning, set[str]()

    def receive(text: str) -> None:
        if text not in heard:
            heard.add(text)
            note(text)
            with warnings.catch_warnings():
                warnings.filters, warnings.showwarning = list(filters), show
                warnings.warn(prefix + text, InputWarning, stacklevel=1)

    with warnings.catch_warnings(action="always", category=InputWarning), input_warnings_to(receive):
        yield


def answer(job: Runnable, task: AnyTask) -> Reply:
    """Run a task in a worker. Input warnings travel back, so that not every worker prints them."""
    texts: list[str] = []
    with (
        _ONE_AT_A_TIME,
        closed_pipes_ignored(),  # it also flushes: a worker is killed when its work is done
        warnings.catch_warnings(action="default", category=InputWarning),  # a worker may serve many jobs
        input_warnings_to(texts.append),
    ):
        return Reply(job.run(*task), texts)
