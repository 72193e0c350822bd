"""Splitting a batch over threads.

The kernels release the GIL, so plain threads do. Unlike OpenMP's they sleep when idle, which leaves the cores to
torch, and a forked child starts its own. A step is so short that waking a thread takes a good part of it, so the
threads are fed by a bare queue, and the caller waits for them without sleeping.
"""

import functools
import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np

from d2d_gym.jit import atomic_increment, loop

# Each thread has a run of indices. Its row is wide enough for a cache line of its own.
_NEXT, _END, _FINISHED, _ROW = 0, 1, 8, 16
_SPINS = 50_000  # some hundred microseconds


def available_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _work(jobs: SimpleQueue) -> None:
    while True:
        function, arguments, errors = jobs.get()
        try:
            function(*arguments)
            errors.put(None)
        except Exception as error:
            errors.put(error)
        del function, arguments, errors  # or the step's arrays would live until the next one


@functools.cache
def _job_queue(process_id: int) -> SimpleQueue:
    """The queue from which this process's threads take their work."""
    jobs: SimpleQueue = SimpleQueue()
    for _ in range(max(1, available_cores() - 1)):
        threading.Thread(target=_work, args=(jobs,), name="d2d-gym", daemon=True).start()
    return jobs


@loop
def claim(thread: int, runs: np.ndarray) -> int:
    """An index that no thread has had yet, or -1. A thread that has done its own run helps with the others."""
    for k in range(len(runs)):
        run = runs[(thread + k) % len(runs)]
        index = atomic_increment(run)
        if index < run[_END]:
            return index
    atomic_increment(runs[0, _FINISHED:])
    return -1


@loop
def _all_finish_soon(runs: np.ndarray) -> bool:
    """Whether every thread's `claim` returns -1 within a short wait. Each look at the count also adds 1 to it."""
    for looks in range(_SPINS):  # noqa: SIM110 (Numba compiles no generators)
        if atomic_increment(runs[0, _FINISHED:]) - looks == len(runs):
            return True
    return False


@functools.lru_cache(maxsize=64)
def _runs(size: int, n_threads: int) -> np.ndarray:
    runs, edges = np.zeros((n_threads, _ROW), np.int64), size * np.arange(n_threads + 1) // n_threads
    runs[:, _NEXT], runs[:, _END] = edges[:-1], edges[1:]
    return runs


def run_split(function: Callable[..., None], size: int, n_threads: int, arguments: tuple[Any, ...]) -> None:
    """Call `function(thread, runs, *arguments)` on each thread, to `claim` indices below `size` until none is left."""
    runs = _runs(size, n_threads).copy()
    if n_threads == 1:
        return function(0, runs, *arguments)
    jobs, errors, finished = _job_queue(os.getpid()), SimpleQueue[Exception | None](), False
    for thread in range(1, n_threads):
        jobs.put((function, (thread, runs, *arguments), errors))
    try:
        function(0, runs, *arguments)
        finished = _all_finish_soon(runs)
    finally:
        replies = [] if finished else [errors.get() for _ in range(1, n_threads)]
    for error in filter(None, replies):
        raise error
