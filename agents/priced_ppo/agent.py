"""`Agent`, which `train --algo ppo` trains: it weighs each pair's PRBs against a learnt price of energy.

A decision has five stages, all compiled, so acting needs no torch. B is the batch, N the users, K the candidates.

1. inputs.py turns the observation into the networks' inputs.
2. The price network (forward.py) predicts each user's price curve, which `agents/energy_prices.py` explains.
3. prices.py gives each pair a *worth*: the PRBs that it saves, less the cost of its energy.
4. The actor (forward.py) corrects each worth, and gives each user logits over staying direct and its K candidates.
5. decode.py grants pairs from the best down. Training samples from the logits instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from d2d_gym.agents.acting import CompiledAgent
from d2d_gym.agents.columns import RELEASED, Selection
from d2d_gym.agents.energy_prices import PARTS
from d2d_gym.agents.priced_ppo.decode import decode
from d2d_gym.agents.priced_ppo.forward import price_curves, score_pairs
from d2d_gym.agents.priced_ppo.inputs import N_CONTEXT, N_PAIR_INPUTS, N_USER_INPUTS, TIME_STEP, Inputs, read
from d2d_gym.agents.priced_ppo.prices import appraise
from d2d_gym.env.observation import Observation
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
    """The intermediate results for a batch of observations, which training needs."""

    inputs: Inputs
    curves: np.ndarray  # (B, N, 3, PARTS) each user's price curve
    slopes: np.ndarray  # (B,) the cost of a unit of excess, in PRBs for one step
    logits: np.ndarray  # (B, N, K + 1)
    worth: np.ndarray  # (B, N, K) each pair's worth if it formed alone
    priced: np.ndarray  # (B, N, K) the same before the actor's correction
    crowding: np.ndarray  # (B, N, K) what its energy costs more if others join the same head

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


class Agent(CompiledAgent):
    """An agent whose design builds in the energy penalty. Its weights are shared by all users, so any number works.

    It finds the observation's columns by name, and ignores those that it was not trained on.

    Args:
        config: The sizes of the networks, and the energy budget and penalty.
        weights: The `state_dict` of `Networks`, as arrays.

    Raises:
        InputError: If a weight is missing, misshapen or not finite, or the observation lacks a column.
    """

    algo = "ppo"
    config: AgentConfig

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

    def _layer(self, name: str, n_inputs: int, n_outputs: int) -> np.ndarray:
        weight = self._weights(f"{name}.weight", n_outputs, n_inputs)
        return np.ascontiguousarray(np.vstack([weight.T, self._weights(f"{name}.bias", n_outputs)]))

    def look(self, observations: Observation) -> Sight:
        """The inputs, prices and scores for a batch of observations."""
        return _look(self._arrays(observations)[0], self._task, self._prices, self._actor)

    def _choose(self, observation: Observation, deterministic: bool) -> tuple[np.ndarray, np.ndarray]:
        arrays, single = self._arrays(observation)
        if deterministic:
            action, head = _act(arrays, self._task, self._prices, self._actor)
        else:
            sight = _look(arrays, self._task, self._prices, self._actor)
            action, head = sight.sample(), sight.inputs.head
        return (action[0], head[0]) if single else (action, head)

    def _arrays(self, observation: Observation) -> tuple[tuple[np.ndarray, ...], bool]:
        """The columns that the agent reads, as a batch, and whether it was given a single observation."""
        single = not self._is_batch(observation, self._selections)
        users, candidates, cells = observation["users"], observation["candidates"], observation["cells"]
        time = np.array(observation["time"], np.float32, order="C", ndmin=2)
        if single:
            users, candidates, cells = users[None], candidates[None], cells[None]
        of_users, of_candidates, of_cells = self._selections
        return (of_users(users), of_candidates(candidates), of_cells(cells), time), single
