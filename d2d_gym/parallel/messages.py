"""What passes between a worker, here or on a cluster, and the process that gave it a task."""

import sys
import threading
import warnings
from typing import Any, NamedTuple, Protocol

from d2d_gym.errors import InputWarning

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
    """A task's result, and the text of each `InputWarning` that it gave."""

    result: Any
    doubts: list[str]

    def opened(self, heard: set[str]) -> Any:
        """The result. Warnings that are not yet in `heard` are added to it, and given in this process."""
        for doubt in self.doubts:
            if doubt not in heard:
                heard.add(doubt)
                warnings.warn(doubt, InputWarning, stacklevel=1)
        return self.result


def answer(job: Runnable, task: AnyTask) -> Reply:
    """Run a task in a worker. Input warnings travel back, so that not every worker prints them."""
    doubts: list[str] = []
    with _ONE_AT_A_TIME:
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(category, InputWarning):
                doubts.append(str(message))
            else:
                show(message, category, *place, **more)

        warnings.showwarning = keep
        try:
            return Reply(job.run(*task), doubts)
        finally:
            warnings.showwarning = show
            if sys.stdout:
                sys.stdout.flush()  # a worker is killed when its work is done
