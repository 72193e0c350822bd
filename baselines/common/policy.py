"""The interface of every baseline."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import numpy as np

from d2d_gym.baselines.common.links import check_table_fits
from d2d_gym.baselines.common.predict import Predictor
from d2d_gym.env.observation import Observation
from d2d_gym.network.snapshot import GainSnapshot, Snapshot, memory_for
from d2d_gym.scenario import Scenario

Assign = TypeVar("Assign", bound=Callable[..., np.ndarray])


def explains_memory(assign: Assign) -> Assign:
    """Decorate `assign`, so that running out of memory is an error that names the policy and the remedy."""

    @functools.wraps(assign)
    def explained(self: "Policy", snapshot: Snapshot) -> np.ndarray:
        with memory_for(f"the policy {type(self).__name__}", snapshot.n_users):
            if isinstance(snapshot, GainSnapshot) and "model" not in vars(
                snapshot
            ):  # it is built on first use
                check_table_fits(snapshot.n_users)
            return assign(self, snapshot)

    return cast(Assign, explained)


class Policy(ABC):
    """A rule that clusters users. Call `reset()` before each episode and `assign(snapshot)` at each step."""

    reads_truth = False  # whether `compare` gives it `snapshot(truth=True)`
    _predictor: Predictor | None = None

    def reset(self) -> None:  # noqa: B027 (most policies keep no state)
        """Forget the last episode."""

    @abstractmethod
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """Choose the clusters of the coming step.

        Args:
            snapshot: The network now, from `env.unwrapped.snapshot()`.

        Returns:
            (users,) each user's head, or its own index for a direct user or a head: an `assignment` action.

        Raises:
            InputError: The pairs that the rule must hold at once would take more than 2 GiB, or the memory
                runs out.
        """

    def reads_last_links(self, scenario: Scenario) -> bool:
        """Whether `assign` depends on `snapshot.last_head`, which `predict` finds in an extended observation only."""
        return False

    def bind(self, env: Any) -> Self:
        """Tell `predict` the scenario and action mode of an environment.

        Args:
            env: A d2d-gym environment, single or vectorised. A scenario that it takes at `reset` is followed.

        Returns:
            This policy.

        Raises:
            InputError: `env` is not a d2d-gym environment.
        """
        self._predictor = Predictor(env)
        return self

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Act on one observation or a batch, like an SB3 model, in any action mode.

        Without `bind`, the physical model is taken to be the default one, and a mismatch is an error. The action
        mode is then read from the mask; without a mask, it is taken to be "candidates", with a warning. Where
        the scenario `needs_gains`, the policy chooses among each user's candidates, since no other link is shown.

        Args:
            observation: The environment's own Dict observation, or a batch of them.
            state: Returned as it is.
            episode_start: Ignored, since the observation shows the time.
            deterministic: Ignored.

        Returns:
            The action, with a leading batch axis if the observation has one, and `state`.

        Raises:
            InputError: The observation is wrapped, comes from another scenario, or lacks what the policy reads.
        """
        if self._predictor is None:
            self._predictor = Predictor(None)
        return self._predictor(self, observation), state
