"""A policy's episode in another action mode than its own.

The policy acts in a twin: a second environment with the same seed as the recorded one, but with the action mode and
masks that the policy expects. The twin is kept in step by giving it the clusters that formed in the recorded one.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.env.observation import Observation, candidate_index, to_assignment, to_candidate_action
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.evaluation import Actor
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers import PerUser


class Step(NamedTuple):
    """An action and what followed it."""

    action: np.ndarray | None  # None at the reset
    observation: Observation
    reward: float
    info: dict[str, Any]


def _action_for(head: np.ndarray, action_mode: str, candidates: np.ndarray) -> np.ndarray:
    """An assignment in any action mode. Where the mode lacks a user's head, the user stays direct."""
    if action_mode == "scores":
        return np.where(candidates == head[:, None], 1, -1).astype(np.float32).ravel()
    return head if action_mode == "assignment" else to_candidate_action(head, candidates)


class Twin:
    """A policy in an environment of its own action mode. Each `decide` is followed by one `follow`."""

    def __init__(self, actor: Actor, scenario: Scenario) -> None:
        self.actor, self.env = actor, D2DClusterEnv(scenario, actor.action_mode)

    def reset(self, seed: int) -> None:
        """Begin the episode of this seed."""
        self._seen = self.env.reset(seed=seed)[0]
        self.actor.reset()

    def decide(self, action_mode: str) -> np.ndarray:
        """The policy's next action, translated into `action_mode`."""
        own, candidates = self.actor.action_mode, candidate_index(self._seen)
        action = self.actor.act(copy.deepcopy(self._seen), self.env.snapshot)  # it may write to what it sees
        if own == action_mode:
            return action
        if own == "scores" or action not in self.env.action_space:  # a wrong action raises, and says why
            head = copy.deepcopy(self.env).step(action)[4]["head"]
        else:
            head = action if own == "assignment" else to_assignment(action, candidates)
        return _action_for(head, action_mode, candidates)

    def follow(self, head: np.ndarray) -> None:
        """Step with the clusters that formed in the recorded environment."""
        self._seen = self.env.step(_action_for(head, self.actor.action_mode, candidate_index(self._seen)))[0]


def steps(actor: Actor, env: D2DClusterEnv, seed: int) -> Iterator[Step]:
    """The reset and each step of the policy's episode in `env`."""
    twin = Twin(actor, env.scenario)
    twin.reset(seed)
    yield Step(None, env.reset(seed=seed)[0], 0.0, {})
    for _ in range(env.scenario.n_steps):
        action = twin.decide(env.action_mode)
        observation, reward, _, _, info = env.step(action)
        twin.follow(info["head"])
        yield Step(np.array(action, env.action_space.dtype), observation, reward, info)


class UserPlay:
    """One network under `PerUser`, with a policy that proposes every user's action."""

    def __init__(self, scenario: Scenario, **options: Any) -> None:
        self.users = PerUser(D2DVectorEnv(1, scenario), **options)
        self._network = D2DClusterEnv(scenario)  # says which clusters form

    def reset(self, actor: Actor, seed: int) -> np.ndarray:
        """Begin the episode of this seed, and return the (N, width) rows."""
        self._twin = Twin(actor, self._network.scenario)
        self._twin.reset(seed)
        self._network.reset(seed=seed)
        return self.users.reset(seed=seed)[0]

    def decide(self) -> np.ndarray:
        """(N,) the policy's actions. A user whose head is not among the candidates of its row stays direct."""
        action = self._twin.decide("candidates")
        if action not in self._network.action_space:
            self._network.step(action)  # raises, and says why
        return np.where(action > self.users.n_candidates, 0, action).astype(np.int64)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool, dict[str, np.ndarray]]:
        """The rows, the (N,) rewards, whether the episode has ended, and each user's `info`."""
        rows, rewards, terminated, _, infos = self.users.step(action)
        self._twin.follow(self._network.step(action)[4]["head"])
        return rows, rewards, bool(terminated[0]), self.infos(infos["cost"])

    def infos(self, cost: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Each user's `action_mask`, `episode_seed`, index as `user`, and the `cost` of the last step."""
        n = self.users.num_envs
        return {
            "action_mask": self.users.action_masks(),
            "cost": np.zeros(n) if cost is None else cost,
            "episode_seed": np.full(n, self._network.episode_seed),
            "user": np.arange(n),
        }
