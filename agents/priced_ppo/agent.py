"""`Agent`: trained weights, and the way from an observation to an action. Acting needs no torch."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.agents.columns import RELEASED, Selection
from d2d_gym.agents.priced_ppo.decode import decode
from d2d_gym.agents.priced_ppo.forward import price_curves, score_pairs
from d2d_gym.agents.priced_ppo.inputs import N_CONTEXT, N_PAIR_INPUTS, N_USER_INPUTS, TIME_STEP, Inputs, read
from d2d_gym.agents.priced_ppo.prices import PARTS, appraise
from d2d_gym.env.observation import Observation, to_assignment
from d2d_gym.errors import InputError
from d2d_gym.fields import check_fields, setting
from d2d_gym.jit import kernel


@dataclass(frozen=True)
class AgentConfig:
    """The sizes of an `Agent`'s networks, and the two terms of the task that its prices of energy depend on."""

    width: int = setting(64, "of the price network", low=1, high=4096)
    actor_width: int = setting(32, "of a user's state in the actor", low=1, high=4096)
    pair_width: int = setting(16, "of a pair's state in the actor", low=1, high=4096)
    energy_slope: float = setting(5.0, "the penalty's weight over that of the PRBs saved", low=0)
    energy_budget: float = setting(0.2, "of the task trained on", low=0)

    def __post_init__(self) -> None:
        check_fields(self)


class Sight(NamedTuple):
    """What the agent makes of a batch of observations."""

    inputs: Inputs
    curves: np.ndarray  # (B, N, 3, PARTS) each user's price curve
    slopes: np.ndarray  # (B,) the cost of a unit of excess, in PRBs for one step
    logits: np.ndarray  # (B, N, K + 1)
    worth: np.ndarray  # (B, N, K) of each pair on its own
    priced: np.ndarray  # (B, N, K) the same before the actor's correction
    crowding: np.ndarray  # (B, N, K)

    def sample(self) -> np.ndarray:
        """(B, N): a draw from each user's softmax, from NumPy's global generator."""
        odds = np.exp(self.logits - self.logits.max(axis=2, keepdims=True)).cumsum(axis=2, dtype=float)
        return (odds < odds[..., -1:] * np.random.random((*odds.shape[:2], 1))).sum(axis=2)


@kernel
def _look(arrays: tuple, task: tuple[float, float], prices: tuple, actor: tuple) -> Sight:
    (users, candidates, cells, time), (budget, slope) = arrays, task
    x, slopes = read(users, candidates, cells, time, budget), np.empty(len(time))
    for b in range(len(time)):
        slopes[b] = slope / time[b, TIME_STEP]
    curves = price_curves(x.user, *prices)
    priced, crowding = appraise(x, curves, slopes)
    logits, worth = score_pairs(x, priced, crowding, *actor)
    return Sight(x, curves, slopes, logits, worth, priced, crowding)


@kernel
def _act(
    arrays: tuple, task: tuple[float, float], prices: tuple, actor: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """The action and the candidates, in one call: passing arrays to and from Python costs as much as a stage."""
    s = _look(arrays, task, prices, actor)
    return decode(s.inputs, s.curves, s.slopes, s.logits, s.worth), s.inputs.head


class Agent:
    """The agent "ppo", which has the task built in. It shares its weights across users, so it serves any network.

    It finds the observation's columns by name, and passes over those that it was not trained on.

    Args:
        config: The sizes of the networks, and the energy budget and penalty.
        weights: The `state_dict` of `Networks`, as arrays.

    Raises:
        InputError: If a weight is missing, misshapen or not finite, or the observation lacks a column.
    """

    algo = "ppo"
    action_mode = "candidates"  # `predict` serves "assignment" too

    def __init__(self, config: AgentConfig, weights: dict[str, np.ndarray]) -> None:
        self.config, self.weights, c = config, weights, config
        self._task = (float(c.energy_budget), float(c.energy_slope))
        self._selections = [Selection(key, RELEASED[key]) for key in ("users", "candidates", "cells")]
        unread = [N_CONTEXT] * (N_USER_INPUTS - N_CONTEXT)
        self._prices = (
            np.insert(self._layer("prices.first", N_CONTEXT, c.width), unread, 0, axis=0),
            self._layer("prices.second", c.width, c.width),
            self._layer("prices.last", c.width, 4 * PARTS),
        )
        self._actor = (
            self._layer("actor.user", N_USER_INPUTS, c.actor_width),
            self._layer("actor.ends", c.actor_width, 2 * c.pair_width + 1),
            self._layer("actor.pair", N_PAIR_INPUTS, c.pair_width),
            np.pad(self._weights("actor.correction", 2, c.pair_width).T, ((0, 1), (0, 0))).copy(),  # no bias
            self._weights("actor.crowding", 1).item(),
            self._weights("actor.sharpness", 1).item(),
        )

    def _weights(self, name: str, *shape: int) -> np.ndarray:
        values = self.weights.get(name)
        if values is None or values.shape != shape:
            raise InputError(f"the weights have no {name} of shape {shape}")
        if not np.isfinite(values).all():
            raise InputError(f"the weights of {name} are not finite; in training, lower the learning rates")
        return np.array(values, np.float32, order="C")

    def _layer(self, name: str, n_inputs: int, n_outputs: int) -> np.ndarray:
        weight, bias = (
            self._weights(f"{name}.weight", n_outputs, n_inputs),
            self._weights(f"{name}.bias", n_outputs),
        )
        return np.ascontiguousarray(np.vstack([weight.T, bias]))

    @property
    def fingerprint(self) -> str:
        """Changes with the weights."""
        content = b"".join(values.tobytes() for _, values in sorted(self.weights.items()))
        return hashlib.sha256(repr(self.config).encode() + content).hexdigest()[:16]

    def look(self, observations: Observation) -> Sight:
        """The inputs, prices and scores for a batch of observations."""
        return _look(self._arrays(observations)[0], self._task, self._prices, self._actor)

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Act like an SB3 model.

        Args:
            observation: The environment's own Dict observation, or a batch of B of them.
            state: Returned as it is.
            episode_start: Not used.
            deterministic: Grant pairs from the best down, rather than sample each user's choice.

        Returns:
            The (N,) or (B, N) action, and `state`. The action is for "candidates" or "assignment", whichever the
            mask shows; with exactly K + 1 users, that is "candidates".

        Raises:
            InputError: For another kind of observation.
        """
        arrays, single = self._arrays(observation)
        if deterministic:
            action, head = _act(arrays, self._task, self._prices, self._actor)
        else:
            sight = _look(arrays, self._task, self._prices, self._actor)
            action, head = sight.sample(), sight.inputs.head
        if observation["action_mask"].shape[-1] != head.shape[2] + 1:
            action = to_assignment(action, head)
        return action[0] if single else action, state

    def _arrays(self, observation: Any) -> tuple[tuple[np.ndarray, ...], bool]:
        """The arrays as a batch, and whether it was one observation. Compiled code checks no bounds, so this does."""
        try:
            users, candidates, cells = observation["users"], observation["candidates"], observation["cells"]
            time, batch = observation["time"], users.shape[:-2]
            of_users, of_candidates, of_cells = self._selections
            fits = (
                len(batch) <= 1
                and users.shape[-1] >= of_users.width
                and candidates.shape[-1] >= of_candidates.width
                and cells.shape[-1] >= of_cells.width
                and (candidates.shape[:-2], cells.shape[:-2]) == (users.shape[:-1], batch)
                and cells.ndim == users.ndim
                and time.shape == (*batch, 2)
                and observation["action_mask"].shape[:-1] == (*batch, users.shape[-2])
            )
        except (AttributeError, IndexError, KeyError, TypeError):
            fits = False
        if not fits:
            raise InputError("predict takes the environment's own Dict observation, or a batch of them")
        if not batch:
            users, candidates, cells, time = users[None], candidates[None], cells[None], time[None]
        time = np.array(time, np.float32, order="C")
        return (of_users(users), of_candidates(candidates), of_cells(cells), time), not batch
