"""Splitting a batch over threads.

The kernels release the GIL, so plain threads do. Unlike OpenMP's they sleep when idle, which leaves the cores to
torch, and a forked child starts its own.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from d2d_gym.jit import atomic_increment, loop

_NEXT, _END, _ROW = 0, 1, 16  # a run's row is wide enough for a cache line of its own
_pool: ThreadPoolExecutor | None = None


def available_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _forget_pool() -> None:
    global _pool
    _pool = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)


@loop
def claim(thread: int, runs: np.ndarray) -> int:
    """An index that no thread has had yet, or -1. A thread that has done its own run helps with the others."""
    for k in range(len(runs)):
        run = runs[(thread + k) % len(runs)]
        index = atomic_increment(run)
        if index < run[_END]:
            return index
    return -1


@functools.lru_cache(maxsize=64)
def _runs(size: int, n_threads: int) -> np.ndarray:
    runs, edges = np.zeros((n_threads, _ROW), np.int64), size * np.arange(n_threads + 1) // n_threads
    runs[:, _NEXT], runs[:, _END] = edges[:-1], edges[1:]
    return runs


def run_split(function: Callable[..., None], size: int, n_threads: int, arguments: tuple[Any, ...]) -> None:
    """Call `function(thread, runs, *arguments)` on each thread, to `claim` indices below `size` until none is left."""
    global _pool
    runs = _runs(size, n_threads).copy()
    if n_threads == 1:
        return function(0, runs, *arguments)
    if _pool is None:
        _pool = ThreadPoolExecutor(available_cores(), "d2d-gym")
    jobs = [_pool.submit(function, k, runs, *arguments) for k in range(1, n_threads)]
    try:
        function(0, runs, *arguments)
        for job in jobs:
            job.result()  # a cancelled job would stay in the queue, and keep this step's arrays alive
    except BaseException:
        wait(jobs)
        raise
