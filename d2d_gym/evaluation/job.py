"""`Job`: all that a worker needs to run any episode of a comparison."""

import pickle
import threading
import traceback
from typing import TypeVar

import cloudpickle

from d2d_gym.errors import InputError
from d2d_gym.evaluation.actors import Actor
from d2d_gym.evaluation.episode import Episode, Failure, play
from d2d_gym.evaluation.labels import BOUND
from d2d_gym.evaluation.remote import WORKER_DIED, AnyTask
from d2d_gym.scenario import Scenario
from d2d_gym.version import __version__

T = TypeVar("T")
Task = tuple[str, int]  # a policy's label and a seed
_ONE_AT_A_TIME = threading.RLock()  # episodes seed the global generators, which threads share


class Job:
    """Each episode gets a fresh copy of its policy, so that no result depends on the episodes before it.

    With `portable=False` the job stays in this process, and what cannot be pickled is used as it is.
    """

    def __init__(self, scenario: Scenario, actors: dict[str, Actor], portable: bool = True) -> None:
        self._version = __version__
        self._scenario = _packed("the scenario", scenario, True) if portable else scenario
        self._actors = {label: _packed(f"policy {label!r}", a, portable) for label, a in actors.items()}
        self._warm: set[str] = set()

    @property
    def packed_bytes(self) -> int:
        """The size of the pickles that each worker holds."""
        return sum(len(part) for part in (self._scenario, *self._actors.values()) if isinstance(part, bytes))

    def run(self, label: str, seed: int) -> Episode | Failure:
        """Play one episode, or bound it. Whatever goes wrong is returned as a `Failure`."""
        try:
            with _ONE_AT_A_TIME:
                return self._run(label, seed)
        except (Exception, SystemExit) as error:
            message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            if "'Snapshot' object is not subscriptable" in message:
                message += " (to get the observation, name the parameter obs)"
            return Failure(label, seed, message, traceback.format_exc())

    def _run(self, label: str, seed: int) -> Episode:
        if self._version != __version__:
            raise InputError(f"the worker has d2d-gym {__version__}, not {self._version}")
        scenario = self._scenario = _unpacked(self._scenario)
        if label == BOUND:
            from d2d_gym.bound import upper_bound

            return Episode(label, seed, {"score": upper_bound(scenario, seed)}, [])
        measured = play(_unpacked(self._actors[label]), scenario, seed, cold=label not in self._warm)
        self._warm.add(label)
        return Episode(label, seed, *measured)


def episode_lost(task: AnyTask, detail: str) -> Failure:
    """The failure of an episode whose worker died."""
    label, seed = task
    return Failure(label, seed, WORKER_DIED, detail)


def _packed(name: str, thing: T, required: bool) -> T | bytes:
    try:
        return cloudpickle.dumps(thing)
    except Exception as error:  # an object's own __reduce__ can raise anything
        if required:
            raise InputError(
                f"{name} cannot be sent to workers ({error}): run it in this process with --workers 1 or workers=1"
            ) from error
        return thing


def _unpacked(thing: T | bytes) -> T:
    return pickle.loads(thing) if isinstance(thing, bytes) else thing
