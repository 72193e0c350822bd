"""One way to run any policy: a baseline, an agent, a model or a plain function."""

import hashlib
import inspect
import os
import random
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from d2d_gym.env.observation import Observation
from d2d_gym.env.simulator import ACTION_MODES
from d2d_gym.errors import InputError
from d2d_gym.evaluation.policies.wrapped import Wrapped
from d2d_gym.fields import check_choice
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.own_code import Code

OBSERVATION_NAMES = ("obs", "observation", "observations")


class Actor:
    """A policy behind one interface. `load_policy` makes one.

    Call `reset()` before each episode, and `act` at each step of an environment in `action_mode`.

    Attributes:
        policy: What decides.
        action_mode: What its actions mean; an attribute of that name on the policy comes first.
        observes: Whether it reads the observation. If not, its environment need not build action masks.
        reads_snapshot: Whether it is given the snapshot.
        simulated_s: The seconds of the last `act` that went into simulating, not into deciding.
        code: The user's files that it was imported from, if a spec or a run named them.
    """

    observes = True
    reads_snapshot = False
    simulated_s = 0.0
    code: Code | None = None

    def __init__(self, policy: Any, action_mode: str) -> None:
        self.policy, self.action_mode = policy, getattr(policy, "action_mode", action_mode)
        check_choice("action_mode", self.action_mode, ACTION_MODES)

    def reset(self) -> None:
        """Forget the last episode."""
        if callable(getattr(self.policy, "reset", None)):
            self.policy.reset()

    def act(self, observation: Observation, snapshot: Callable[[], Snapshot]) -> np.ndarray:
        """Decide one step.

        Args:
            observation: Of one network.
            snapshot: The environment's method; it is called only if the policy needs it.

        Returns:
            (users,) integers, or (users · candidates,) floats in the mode "scores".
        """
        return _as_action(self._decide(observation, snapshot), len(observation["users"]), self.action_mode)

    def _taken(self, snapshot: Callable[..., Snapshot]) -> Snapshot:
        """A policy whose attribute `reads_truth` is true gets the truth in place of the reports."""
        return snapshot(truth=True) if getattr(self.policy, "reads_truth", False) else snapshot()

    def _decide(self, observation: Observation, snapshot: Callable[[], Snapshot]) -> Any:
        raise NotImplementedError


class AssignActor(Actor):
    """For an object with `assign(snapshot)`, such as a baseline."""

    observes = False
    reads_snapshot = True

    def __init__(self, policy: Any) -> None:
        super().__init__(policy, "assignment")

    def _decide(self, observation: Observation, snapshot: Callable[[], Snapshot]) -> Any:
        return self.policy.assign(self._taken(snapshot))


class FunctionActor(Actor):
    """For a callable. A parameter named `obs` or `observation` gets the observation, any other the snapshot."""

    def __init__(self, policy: Callable[..., Any]) -> None:
        names = parameter_names(policy)
        self._observes = [name.lstrip("_") in OBSERVATION_NAMES for name in names]
        if sorted(self._observes) not in ([False], [True], [False, True]):
            raise InputError(
                "a policy function takes (snapshot), (observation) or (observation, snapshot), "
                f"but {name_of(policy)} takes ({', '.join(names)})"
            )
        super().__init__(policy, "candidates" if self._observes[0] else "assignment")
        self.observes, self.reads_snapshot = any(self._observes), not all(self._observes)

    def _decide(self, observation: Observation, snapshot: Callable[[], Snapshot]) -> Any:
        return self.policy(
            *(observation if observes else self._taken(snapshot) for observes in self._observes)
        )


class PredictActor(Actor):
    """For an object with an SB3-style `predict`. It gets those of SB3's keywords that it names."""

    def __init__(self, policy: Any, action_mode: str = "candidates") -> None:
        super().__init__(policy, action_mode)
        self._keywords = set(inspect.signature(policy.predict).parameters)
        self._state: Any = None
        self._starting = True

    def reset(self) -> None:
        """Forget the last episode, and a recurrent model's state."""
        super().reset()
        self._state, self._starting = None, True

    def _decide(self, observation: Observation, snapshot: Callable[[], Snapshot]) -> Any:
        return self._predict(observation, lambda: observation["action_mask"].astype(bool).ravel())

    def _predict(self, seen: Any, masks: Callable[[], np.ndarray], n_rows: int = 1) -> Any:
        starts = np.full(n_rows, self._starting)
        offered = {"deterministic": True, "state": self._state, "episode_start": starts}
        if "action_masks" in self._keywords:
            offered["action_masks"] = masks()
        keywords = {name: value for name, value in offered.items() if name in self._keywords}
        answer = self.policy.predict(seen, **keywords)
        self._state, self._starting = answer[1] if _has_state(answer) else None, False
        return answer


def name_of(policy: Any) -> str:
    """A short name for a function or an object. A name or a path is returned as it is."""
    if isinstance(policy, Wrapped):
        return name_of(policy.policy)
    if isinstance(policy, str | os.PathLike):
        return os.fspath(policy)
    named = getattr(policy, "__self__", None) or getattr(policy, "func", policy)
    return getattr(named, "__name__", type(named).__name__).strip("<>")


def parameter_names(function: Callable[..., Any]) -> list[str]:
    """The names of the required positional parameters. If there is none, that of the first optional one."""
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):  # compiled code need not have a signature
        return ["snapshot"]
    positional = [p for p in parameters if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    required = [p for p in positional if p.default is p.empty and p.kind is not p.VAR_POSITIONAL]
    return [p.name for p in required or positional[:1]]


def _has_state(answer: Any) -> bool:
    return isinstance(answer, tuple) and len(answer) == 2 and not np.isscalar(answer[0])


def without_state(answer: Any) -> Any:
    """The action in an answer that may be SB3's `(action, state)`."""
    return answer[0] if _has_state(answer) else answer


def _as_action(answer: Any, n_users: int, action_mode: str) -> np.ndarray:
    """An array from what a policy returned. The environment checks its shape and range."""
    if (answer := without_state(answer)) is None:
        raise InputError(f"the policy returned None instead of one entry for each of {n_users} users")
    if isinstance(answer, Mapping) and action_mode != "scores":
        for user in answer.keys() - range(n_users):
            raise InputError(f"the policy returned a choice for user {user!r}; users are 0 to {n_users - 1}")
        answer = [answer.get(i, i if action_mode == "assignment" else 0) for i in range(n_users)]
    action = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)
    if action_mode == "scores":
        return action.ravel()
    if action.dtype.kind == "f" and np.isfinite(action).all() and (action == action.round()).all():
        action = action.astype(np.int64)
    return action[0] if action.shape == (1, n_users) else action


def policy_seed(observation: Observation) -> int:
    """The seed of a policy's random numbers, from an episode's first observation.

    Any function of the episode's seed could be undone by trying the benchmark's hundred. This one tells a policy
    nothing that it does not see. The values are rounded, so that a processor's last digits seldom matter.
    """
    coarse = np.rint(8 * observation["users"]).astype("<i8")
    return int.from_bytes(hashlib.sha256(coarse.tobytes()).digest()[:7], "little")


@contextmanager
def repeatable(seed: int) -> Iterator[None]:
    """Seed the global generators and keep torch to one thread, so that an episode is the same wherever it runs."""
    torch: Any = sys.modules.get("torch")
    python_state, numpy_state = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed([seed % 2**32, seed >> 32])
    if torch:
        torch_state, threads = torch.get_rng_state(), torch.get_num_threads()
        torch.default_generator.manual_seed(seed)
        torch.set_num_threads(1)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        if torch:
            torch.set_rng_state(torch_state)
            torch.set_num_threads(threads)
