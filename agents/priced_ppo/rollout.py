"""Playing a batch of whole episodes for training, with each member paying at once for the energy it costs.

The energy penalty itself falls on a head, long after the choices that caused it.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.agents.priced_ppo.agent import Agent
from d2d_gym.agents.priced_ppo.inputs import ALLOWANCE, EXTRA, PER_WATT, PRESENT, SAVED, Inputs
from d2d_gym.agents.priced_ppo.prices import added_excess
from d2d_gym.agents.priced_ppo.settings import reward_unit
from d2d_gym.env import outcome as O
from d2d_gym.env.observation import Observation
from d2d_gym.env.simulator import Simulator
from d2d_gym.jit import kernel


class Rollout(NamedTuple):
    """Arrays start with the axes (T, B, N). The first five are what the actor reads."""

    user: np.ndarray
    pair: np.ndarray
    head: np.ndarray
    worth: np.ndarray
    crowding: np.ndarray
    action: np.ndarray
    reward: np.ndarray  # in multiples of the mean user's direct PRBs
    curves: np.ndarray
    allowance: np.ndarray  # after the step
    present: np.ndarray
    ended_over: np.ndarray  # (B, N) whether each user ended over its budget
    score: float


@kernel
def energy_bills(
    x: Inputs, curves: np.ndarray, slopes: np.ndarray, action: np.ndarray, head: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """(B, N): the priced energy that each member's joining cost its head and itself.

    `head` is as applied, and `after` is each user's allowance after the step.
    """
    bills = np.zeros(head.shape)
    for b in range(len(head)):
        for i, j in enumerate(head[b]):
            if j != i:
                extra, saved = x.terms[b, EXTRA, i, action[b, i] - 1], x.terms[b, SAVED, i, action[b, i] - 1]
                of_head = added_excess(curves[b, j], after[b, j] + extra, extra)
                bills[b, i] = slopes[b] * (
                    of_head + added_excess(curves[b, i], x.account[b, ALLOWANCE, i], -saved)
                )
    return bills


def play(agent: Agent, simulator: Simulator, observation: Observation) -> Rollout:
    """Sample actions from the first `observation` to the end of the episodes."""
    s, users, steps, score = simulator.scenario, simulator.worlds.reports.users, [], 0.0
    for _ in range(s.n_steps):
        sight = agent.look(observation)
        x, action = sight.inputs, sight.sample()
        direct_w, potential = users.direct_power_w.copy(), users.potential.copy()
        observation, outcome = simulator.step(action)
        after = x.account[:, ALLOWANCE] - (outcome.users.power_w - direct_w) * x.account[:, PER_WATT]
        share, present = outcome.users.reward_share, x.account[:, PRESENT]
        if s.reward is None:
            share = share + s.energy_weight * (users.potential - potential)  # without the penalty
        reward = share * present.sum(axis=1, keepdims=True) / reward_unit(s)
        reward -= energy_bills(x, sight.curves, sight.slopes, action, outcome.head, after)
        seen = (x.user, x.pair, x.head, sight.priced, sight.crowding)
        steps.append((*seen, action, reward, sight.curves, after.astype(np.float32), present))
        score += outcome.totals[:, O.REWARD].mean() / s.n_steps
    ended_over = outcome.users.overconsumption > s.energy_budget
    return Rollout._make([*map(np.stack, zip(*steps, strict=True)), ended_over, score])
