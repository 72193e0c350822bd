"""What our own agents share: checked weights, and `predict` around their own way of choosing."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from d2d_gym.agents.columns import Selection
from d2d_gym.baselines.common.action_modes import NOT_AN_OBSERVATION, env_attribute, in_mode, shown_mode
from d2d_gym.env.observation import Observation
from d2d_gym.errors import InputError


class CompiledAgent(ABC):
    """An agent that acts on a network of any size, and can answer in every action mode."""

    config: Any
    weights: dict[str, np.ndarray]
    action_mode = "candidates"
    _bound = False
    _too_few_columns = NOT_AN_OBSERVATION

    @property
    def fingerprint(self) -> str:
        """A short hash of the config and the weights."""
        content = b"".join(values.tobytes() for _, values in sorted(self.weights.items()))
        return hashlib.sha256(repr(self.config).encode() + content).hexdigest()[:16]

    def bind(self, env: Any) -> Self:
        """Make `predict` answer in the action mode of `env`, single or vectorised, and return this agent."""
        self.action_mode, self._bound = env_attribute(env, "action_mode"), True
        return self

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Act like an SB3 model.

        Without `bind`, the action is for "candidates" or "assignment", whichever the mask shows. It is for
        "candidates" with exactly K + 1 users, and also, with a warning, if the observation has no mask.

        Args:
            observation: The environment's own Dict observation, or a batch of them.
            state: Returned as it is.
            episode_start: Not used.
            deterministic: False makes an `Agent` sample each user's choice. The other agents never sample.

        Returns:
            The action, with a leading batch axis if the observation has one, and `state`.

        Raises:
            InputError: For another kind of observation, or one of another action mode than the bound one.
        """
        action, candidates = self._choose(observation, deterministic)
        mode = self.action_mode if self._bound else shown_mode(observation)
        if self._bound and "action_mask" in observation:
            width = action.shape[-1] if mode == "assignment" else candidates.shape[-1] + 1
            if observation["action_mask"].shape[-1] != width:
                raise InputError(f"this agent is bound to action_mode={mode!r}: call bind(env) again")
        return in_mode(action, candidates, mode), state

    @abstractmethod
    def _choose(self, observation: Observation, deterministic: bool) -> tuple[np.ndarray, np.ndarray]:
        """The (..., N) "candidates" action, and the (..., N, K) candidates."""

    def _weights(self, name: str, *shape: int) -> np.ndarray:
        """A checked float32 copy of the weights of this name."""
        values = self.weights.get(name)
        if values is None or values.shape != shape:
            raise InputError(f"the weights have no {name} of shape {shape}")
        if not np.isfinite(values).all():
            raise InputError(
                f"the weights of {name} are not finite: training has diverged, so lower the learning rates"
            )
        return np.array(values, np.float32, order="C")

    def _is_batch(self, observation: Any, selections: Iterable[Selection]) -> bool:
        """Whether this is a batch of observations. It also checks every shape, since compiled code does not."""
        try:
            users, cells = observation["users"].shape, observation["cells"].shape
            candidates, batch = observation["candidates"].shape, users[:-2]
            fits = len(users) in (2, 3) and len(cells) == len(users) and cells[:-2] == batch
            fits = fits and candidates[:-2] == users[:-1] and observation["time"].shape == (*batch, 2)
            if "action_mask" in observation:
                fits = fits and observation["action_mask"].shape[:-1] == users[:-1]
        except (AttributeError, IndexError, KeyError, TypeError):
            fits = False
        if not fits:
            raise InputError(NOT_AN_OBSERVATION)
        of_users, of_candidates, of_cells = selections
        if users[-1] < of_users.width or candidates[-1] < of_candidates.width or cells[-1] < of_cells.width:
            raise InputError(self._too_few_columns)
        return bool(batch)
