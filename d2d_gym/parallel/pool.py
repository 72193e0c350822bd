"""`Pool`: one way to run a job's tasks in this process, on its cores or on a Dask cluster."""

from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from typing import Any, Self

from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.parallel import dask_cluster
from d2d_gym.parallel.local_workers import run_here, run_on_cores
from d2d_gym.parallel.memory import worker_count
from d2d_gym.parallel.messages import AnyTask, Lost, Runnable

MAX_WORKERS = 1024


class Pool:
    """A context in which jobs run. Leaving it, also by Ctrl-C, ends the workers that it started.

    Args:
        workers: The number of processes. By default one per core, or as many as fit in memory. With 1, tasks
            run in this process.
        scheduler: A Dask scheduler's address, or a `Client`, to run on instead. Entering connects to it.
        tell: Is called with notices, such as that the memory is short.

    Raises:
        InputError: If both are given, or the scheduler cannot be reached.
    """

    def __init__(
        self,
        workers: int | None = None,
        scheduler: Any = None,
        tell: Callable[[str], None] = lambda notice: None,
    ) -> None:
        if workers is not None:
            check_number("workers", workers, 1, MAX_WORKERS, whole=True)
            if scheduler is not None:
                raise InputError("give workers or a scheduler, not both: a Dask cluster has its own workers")
        self._workers, self._scheduler, self._tell = workers, scheduler, tell
        self._stack, self._client = ExitStack(), None

    def __enter__(self) -> Self:
        if self._scheduler is not None:
            self._client = self._stack.enter_context(dask_cluster.connected(self._scheduler))
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    def run(
        self,
        job: Runnable,
        tasks: Sequence[AnyTask],
        task_bytes: int = 0,
        lost: Callable[[AnyTask, str], Any] = Lost,
    ) -> Generator[Any, None, None]:
        """Yield `job.run(*task)` for each task, in the order in which they finish.

        Args:
            job: It is sent once to each worker, by cloudpickle. An exception in `run` is raised here.
            tasks: Tuples of arguments.
            task_bytes: The memory that one task needs, beyond an interpreter with d2d-gym loaded.
            lost: Makes what is yielded for a task whose worker died, from the task and a text with details.
        """
        if not tasks or self._workers == 1:
            results = run_here(job, tasks)
        elif self._client is not None:
            results = dask_cluster.run_on_cluster(job, tasks, self._client, self._tell, lost)
        else:
            results = run_on_cores(job, tasks, worker_count(self._workers, task_bytes, self._tell), lost)
        return self._stack.enter_context(closing(results))
