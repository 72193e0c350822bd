"""Running a job's tasks on a Dask cluster."""

import functools
import pickle
import sys
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cloudpickle

from d2d_gym.errors import InputError, require
from d2d_gym.own_code import is_own_code
from d2d_gym.parallel.messages import AnyTask, Lost, Reply, Runnable, answer

CONNECT_TIMEOUT_S = 10


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for a scheduler's address or a cluster object. A client is used as it is, and left open."""
    distributed = require("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    if not scheduler:  # Dask would start a cluster of its own
        raise InputError("the scheduler's address is empty")
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    try:
        yield client
    finally:
        client.close()


@contextmanager
def own_modules_by_value() -> Iterator[None]:
    """Pickle code from the working directory and the script's folder whole: other machines cannot import it."""
    folders = (Path.cwd(), Path(sys.path[0]).resolve())
    modules = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        and Path(file).is_absolute()
        and any(Path(file).is_relative_to(folder) for folder in folders)
        and module.__name__ == name
        and name not in cloudpickle.list_registry_pickle_by_value()
        and is_own_code(name)
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def run_on_cluster(
    job: Runnable,
    tasks: Sequence[AnyTask],
    client: Any,
    tell: Callable[[str], None],
    lost: Callable[[AnyTask, str], Any] = Lost,
) -> Generator[Any, None, None]:
    """Yield results as they come, and `lost(task, detail)` for a task whose worker died."""
    from distributed import KilledWorker, as_completed

    if not client.nthreads():
        tell("The Dask cluster has no workers yet: waiting for one.")
    prefix = f"d2d-gym-{uuid.uuid4().hex}"
    with own_modules_by_value():
        packed_job, packed = cloudpickle.dumps(job), [cloudpickle.dumps(task) for task in tasks]
    # The job is sent as a task's result, not scattered, since Dask can compute that again if its workers die.
    shared = client.submit(_PickledJob, packed_job, key=prefix)
    rounds = [list(range(len(tasks)))]
    heard: set[str] = set()
    for number, batch in enumerate(rounds):
        index_of = {f"{prefix}-{number}-{k}": k for k in batch}
        futures = client.map(_run, [packed[k] for k in batch], key=list(index_of), shared=shared)
        try:
            for future in as_completed(futures, loop=client.loop):
                try:
                    reply = future.result()
                except KilledWorker as error:
                    if len(batch) > 1:  # Dask also blames tasks that were only queued, so retry it alone
                        rounds.append([index_of[future.key]])
                    else:
                        yield lost(tasks[index_of[future.key]], str(error))
                    continue
                except Exception as error:  # a job's own errors come as results, so this one is the cluster's
                    raise InputError(
                        f"the Dask cluster failed ({type(error).__name__}: {error}); "
                        "check that it runs and that its workers have d2d-gym"
                    ) from error
                if isinstance(reply, Exception):
                    raise reply
                yield reply.opened(heard)
        finally:
            for future in futures:
                future.release()


class _PickledJob:
    """A pickled job, which each worker opens once."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    @functools.cached_property
    def job(self) -> Runnable:
        return pickle.loads(self._packed)

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _PickledJob, (self._packed,)


def _run(task: bytes, shared: _PickledJob) -> Reply | Exception:
    job, arguments = shared.job, pickle.loads(task)
    try:
        return answer(job, arguments)
    except Exception as error:
        return error
