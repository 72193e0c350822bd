"""What a worker needs to run the episodes of a comparison: the `Job`, and an estimate of the memory."""

import sys
import threading
import traceback
from collections.abc import Collection
from functools import partial
from typing import TypeVar

import numpy as np

from d2d_gym.env.simulator import Simulator
from d2d_gym.errors import InputError
from d2d_gym.evaluation.episode import Episode, Failure, play
from d2d_gym.evaluation.file_metrics import FileTally
from d2d_gym.evaluation.policies.actors import Actor
from d2d_gym.evaluation.policies.hidden_state import StateWatch
from d2d_gym.evaluation.policies.labels import BOUND
from d2d_gym.network.worlds import world_bytes
from d2d_gym.own_code import Code, Packed, entered
from d2d_gym.parallel.memory import TORCH_BYTES
from d2d_gym.parallel.messages import WORKER_DIED, AnyTask
from d2d_gym.scenario import Scenario
from d2d_gym.version import __version__

T = TypeVar("T")
Task = tuple[str, int]  # a policy's label and a seed
_ONE_AT_A_TIME = threading.RLock()  # episodes seed the global generators, which threads share

# For the estimate of memory.
_NETWORK_COPIES = 2  # the episode's network, and its random draws or the copy that a wrapped model plays
_MASK_BYTES = 8  # per entry of the action mask: its space holds four such arrays, and each step makes more
_PAIR_BYTES = 20  # per pair of users in D2D range: the baselines take up to 11 for their lists of pairs
_FEW_USERS = 500  # even if all are in range of each other, their pairs take only 5 MB
_POLICY_COPIES = 3  # its pickle as received and as kept, and the episode's own copy


class Job:
    """The scenario and the policies of a comparison, pickled for the workers.

    Each episode gets a fresh copy of its policy, so that no result depends on the episodes before it.
    State that a copy does not reset gives a warning.
    With `portable=False` the job stays in this process, and what cannot be pickled is used as it is.
    The policies in `seeded_by_episode` are played without a seed of their own.
    """

    def __init__(
        self,
        scenario: Scenario,
        actors: dict[str, Actor],
        portable: bool = True,
        seeded_by_episode: Collection[str] = (),
    ) -> None:
        self._version, self._seeded_by_episode = __version__, seeded_by_episode
        self._scenario = _packed("the scenario", scenario, None, True) if portable else scenario
        self._actors = {
            label: _packed(f"policy {label!r}", a, a.code, portable) for label, a in actors.items()
        }
        self._watches: dict[str, StateWatch] = {}

    @property
    def packed_bytes(self) -> int:
        """The size of the pickles that each worker holds."""
        return sum(len(p.content) for p in (self._scenario, *self._actors.values()) if isinstance(p, Packed))

    def run(self, label: str, seed: int) -> Episode | Failure:
        """Play one episode, or compute its upper bound. Whatever goes wrong is returned as a `Failure`."""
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
        actor = self._actors[label]
        if label not in self._watches:
            self._watches[label] = StateWatch(label, partial(_unpacked, actor))
        watch = self._watches[label]
        own_seed = label not in self._seeded_by_episode
        files = FileTally(scenario) if scenario.file_traffic else None
        with entered(actor.code):
            measured = play(
                _unpacked(actor), scenario, seed, cold=not watch.episodes, own_seed=own_seed, files=files
            )
        watch.played()
        return Episode(label, seed, *measured, files.upt_bps().tolist() if files else ())


def episode_lost(task: AnyTask, detail: str) -> Failure:
    """The failure of an episode whose worker died."""
    label, seed = task
    return Failure(label, seed, WORKER_DIED, detail)


def _packed(name: str, thing: T, code: Code | None, required: bool) -> T | Packed:
    try:
        return Packed(thing, code)
    except Exception as error:  # an object's own __reduce__ can raise anything
        if required:
            raise InputError(
                f"{name} cannot be sent to workers ({error}): run it in this process with --workers 1 or workers=1"
            ) from error
        return thing


def _unpacked(thing: T | Packed) -> T:
    return thing.copy() if isinstance(thing, Packed) else thing


def task_bytes(scenario: Scenario, actors: Collection[Actor], bound: bool, packed_bytes: int) -> int:
    """An estimate of the memory that the largest task needs, on top of an idle worker."""
    n, observing = scenario.n_users, [actor for actor in actors if actor.observes]
    episode = _NETWORK_COPIES * world_bytes(scenario) + _PAIR_BYTES * _pairs_in_range(scenario)
    if any(actor.action_mode == "assignment" for actor in observing):
        episode += _MASK_BYTES * n * n
    if bound:
        from d2d_gym.bound import memory_bytes

        episode = max(episode, memory_bytes(scenario))
    torch_bytes = TORCH_BYTES if observing and "torch" in sys.modules else 0
    return episode + _POLICY_COPIES * packed_bytes + torch_bytes


def _pairs_in_range(scenario: Scenario) -> int:
    """The number of ordered pairs of users within D2D range, at the start of seed 0."""
    if scenario.n_users <= _FEW_USERS:
        return scenario.n_users**2
    from scipy.spatial import KDTree

    simulator = Simulator(scenario, masks=False)
    simulator.reset({0: 0})
    position_m = simulator.snapshot().position_m
    tree = KDTree(position_m[np.isfinite(position_m).all(axis=1)])
    return int(tree.count_neighbors(tree, scenario.d2d_range_m))
