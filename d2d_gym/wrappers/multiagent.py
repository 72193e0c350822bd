"""The same simulator as a PettingZoo `ParallelEnv`, with one agent for each user."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from d2d_gym.env.observation import CANDIDATE_FEATURES, USER_FEATURES, Observation
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError, require
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import DEFAULT_ENV, Scenario

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv
else:
    ParallelEnv = require("pettingzoo", "multiagent").ParallelEnv

__all__ = ["D2DParallelEnv", "parallel_env"]

Infos = dict[str, dict[str, Any]]
_OWN_INFO = ("head", "overconsumption", "saving_share", "power_w", "served_dl_bps", "served_ul_bps")
_STATE_KEYS = ("users", "candidates", "cells", "time")
_PRESENT = list(USER_FEATURES).index("present")


class D2DParallelEnv(ParallelEnv):
    """Agent `user_i` picks entry i of the single-agent action and earns its share of the reward.

    PettingZoo lets no agent return once it has left, but users on a trace do. So every agent lives for the
    whole episode, and an absent one may only choose direct.
    """

    metadata = {**D2DClusterEnv.metadata, "name": "d2d_cluster_v0", "is_parallelizable": True}

    def __init__(
        self,
        env_id: str = DEFAULT_ENV,
        scenario: Scenario | str | os.PathLike | None = None,
        action_mode: str = "candidates",
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        self._env = D2DClusterEnv(scenario, action_mode, render_mode, env_id, **changes)
        self.scenario, self.simulator = self._env.scenario, self._env.simulator
        self.action_mode, self.render_mode = action_mode, render_mode
        self.possible_agents = [f"user_{i}" for i in range(self.scenario.n_users)]
        self.agents: list[str] = []
        slots, choices = range(1, self.scenario.n_candidates + 1), self.simulator.n_choices
        self.observation_names = [
            *USER_FEATURES,
            *(f"candidate_{k}.{name}" for k in slots for name in CANDIDATE_FEATURES),
            "time_left",
            "time_step",
        ]
        # Each agent has spaces of its own, so that seeding one leaves the others alone.
        self.action_spaces = {agent: spaces.Discrete(choices) for agent in self.possible_agents}
        self.observation_spaces = {
            agent: spaces.Dict(
                action_mask=spaces.Box(0, 1, (choices,), np.int8),
                observation=spaces.Box(-1, 1, (len(self.observation_names),), np.float32),
            )
            for agent in self.possible_agents
        }
        size = sum(spaces.flatdim(self.simulator.observation_space[key]) for key in _STATE_KEYS)
        self.state_space = spaces.Box(-1, 1, (size,), np.float32)
        self._index = {agent: i for i, agent in enumerate(self.possible_agents)}
        self._joint: Observation = {}

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observation], Infos]:
        """Begin the episode that the single-agent environment begins on this seed."""
        self._joint, _ = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._observations(), self._infos({})

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Apply one action for each agent. Absent users may be left out."""
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset() first")
        self._joint, reward, ended, _, info = self._env.step(self._joint_action(actions))
        agents = self.possible_agents
        columns = {name: info[name].tolist() for name in _OWN_INFO} | {"team_reward": [reward] * len(agents)}
        if ended:
            self.agents = []
        return (
            self._observations(),
            dict(zip(agents, info["reward_share"].tolist(), strict=True)),
            dict.fromkeys(agents, ended),
            dict.fromkeys(agents, False),
            self._infos(columns),
        )

    def state(self) -> np.ndarray:
        """The single-agent observation as one vector: users, candidates, cells, time."""
        if not self._joint:
            raise ResetNeeded("call reset() first")
        return np.concatenate([self._joint[key].ravel() for key in _STATE_KEYS])

    def snapshot(self) -> Snapshot:
        """The read-only state on which the next actions will be priced."""
        return self._env.snapshot()

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _present(self) -> list[bool]:
        return (self._joint["users"][:, _PRESENT] > 0).tolist()

    def _observations(self) -> dict[str, Observation]:
        joint, n = self._joint, self.scenario.n_users
        rows = np.hstack([joint["users"], joint["candidates"].reshape(n, -1), np.tile(joint["time"], (n, 1))])
        return {
            agent: {"action_mask": mask, "observation": row}
            for agent, mask, row in zip(self.possible_agents, joint["action_mask"], rows, strict=True)
        }

    def _infos(self, columns: dict[str, list[Any]]) -> Infos:
        columns, seed = {**columns, "present": self._present()}, self._env.episode_seed
        return {
            agent: dict(zip(columns, values, strict=True), episode_seed=seed)
            for agent, *values in zip(self.possible_agents, *columns.values(), strict=True)
        }

    def _joint_action(self, actions: Mapping[str, Any]) -> np.ndarray:
        if not isinstance(actions, Mapping):
            raise InputError(f"actions must be a dict from agent to action, got {type(actions).__name__}")
        n, choices = self.scenario.n_users, self.simulator.n_choices
        joint = np.arange(n) if self.action_mode == "assignment" else np.zeros(n, np.int64)
        for agent, action in actions.items():
            if agent not in self._index:
                raise InputError(f"unknown agent {agent!r}: the agents are user_0 to user_{n - 1}")
            given = np.asarray(action)
            if given.size != 1 or given.dtype.kind not in "iu" or not 0 <= given.item() < choices:
                raise InputError(
                    f"the action of {agent} must be an integer from 0 to {choices - 1}, got {action!r}"
                )
            joint[self._index[agent]] = given.item()
        for agent, present in zip(self.possible_agents, self._present(), strict=True):
            if present and agent not in actions:
                raise InputError(f"no action for {agent}: only absent users may be left out")
        return joint


parallel_env = D2DParallelEnv  # PettingZoo's name for the constructor
