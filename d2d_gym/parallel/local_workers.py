"""Running a job's tasks on this machine's cores.

A job is any object that cloudpickle can send and that has `run(*task)`. loky's workers are new interpreters that
do not import the caller's script, so they need no `__main__` guard and inherit none of torch's threads.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from typing import Any

import loky
from loky.backend.context import LokyContext
from loky.backend.process import LokyProcess

from d2d_gym.parallel.messages import AnyTask, Lost, Reply, Runnable, answer

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_POLL_S = 0.5  # on Windows, Ctrl-C does not end a wait that has no timeout
_FILES_PER_WORKER = 32  # pipes, and on macOS semaphores, with room to spare
_job: Runnable  # in a worker


def run_here(job: Runnable, tasks: Sequence[AnyTask]) -> Generator[Any, None, None]:
    """Yield `job.run(*task)` for each task, in this process."""
    for task in tasks:
        yield job.run(*task)


def run_on_cores(
    job: Runnable, tasks: Sequence[AnyTask], n_workers: int, lost: Callable[[AnyTask, str], Any] = Lost
) -> Generator[Any, None, None]:
    """Yield results as they come, and `lost(task, detail)` for a task whose worker died.

    Each worker is a pool of its own, so a crash costs one known task. Closing the generator ends the workers.
    """
    waiting, workers = deque(tasks), [_Worker(job) for _ in range(min(n_workers, len(tasks)))]
    heard: set[str] = set()
    _allow_open_files(_FILES_PER_WORKER * len(workers))
    # Without psutil and pgrep, loky warns with a traceback, and then falls back on `_Process.kill`.
    warnings.filterwarnings("ignore", "Failed to kill subprocesses", module="loky")
    try:
        running = {worker.submit(waiting.popleft()): worker for worker in workers}
        while running:
            for future in wait(running, _POLL_S, FIRST_COMPLETED).done:
                worker = running.pop(future)
                if isinstance(error := future.exception(), loky.BrokenProcessPool):
                    worker.stop()
                    yield lost(worker.task, str(error))
                else:
                    yield future.result().opened(heard)
                if waiting:
                    running[worker.submit(waiting.popleft())] = worker
    finally:
        for worker in workers:
            worker.stop()


class _Process(LokyProcess):
    def kill(self) -> None:
        """On POSIX, loky's own processes raise AttributeError here."""
        if sys.platform == "win32":
            self.terminate()
        elif self.exitcode is None:
            os.kill(self.pid, signal.SIGKILL)


class _Context(LokyContext):
    Process = _Process


class _Worker:
    def __init__(self, job: Runnable) -> None:
        self._job = job
        self._pool: loky.ProcessPoolExecutor | None = None

    def submit(self, task: AnyTask) -> Future:
        self.task = task
        with _nothing_from_working_directory():
            if self._pool is None:
                self._pool = loky.ProcessPoolExecutor(
                    1,
                    context=_Context(),
                    initializer=_start,
                    initargs=(self._job, os.getpid()),
                    env=_ONE_THREAD,
                )
            with _interrupt_held():
                return self._pool.submit(_run, task)

    def stop(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


def _allow_open_files(more: int) -> None:
    """macOS allows a process 256 open files unless it asks, which a dozen workers would use up."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 256 + more if hard == resource.RLIM_INFINITY else min(256 + more, hard)
        if 0 <= soft < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


@contextmanager
def _nothing_from_working_directory() -> Iterator[None]:
    """A new interpreter would look there first for Python's own modules, and it may be someone else's folder."""
    before = os.environ.pop("PYTHONSAFEPATH", None)
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        yield
    finally:
        del os.environ["PYTHONSAFEPATH"]
        os.environ.update({} if before is None else {"PYTHONSAFEPATH": before})


@contextmanager
def _interrupt_held() -> Iterator[None]:
    """A process started in this block does not hear Ctrl-C while it is still importing."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start(job: Runnable, parent: int) -> None:
    global _job
    _job = job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    if sys.platform == "win32":  # there an orphan keeps its parent's id, but loky hands over a handle
        multiprocessing.parent_process().join()
    else:
        while os.getppid() == parent:
            time.sleep(_POLL_S)
    os._exit(1)


def _run(task: AnyTask) -> Reply:
    return answer(_job, task)
