"""The same simulator as a PettingZoo `ParallelEnv`, with one agent for each user."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from d2d_gym.env.observation import Observation, column
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError, require
from d2d_gym.fields import check_choice
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import DEFAULT_ENV, Scenario
from d2d_gym.wrappers.credit import Credit
from d2d_gym.wrappers.rows import row_names, shown_candidates, user_rows

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv
else:
    ParallelEnv = require("pettingzoo", "multiagent").ParallelEnv

__all__ = ["D2DParallelEnv", "parallel_env"]

Infos = dict[str, dict[str, Any]]
_OWN_INFO = ("head", "overconsumption", "saving_share", "power_w", "served_dl_bps", "served_ul_bps")
_OWN_WAITING = ("waited_s", "direct_waited_s")  # under file traffic
_STATE_KEYS = ("users", "candidates", "cells", "time", "conflicts")
_PRESENT, _INDEX = column("users", "present"), column("candidates", "index")


class D2DParallelEnv(ParallelEnv):
    """Agent `user_i` picks entry i of the single-agent action and earns its share of the reward.

    PettingZoo lets no agent return once it has left, but users on a trace do. So every agent lives for the
    whole episode, and an absent one may only choose direct.

    Args:
        env_id: The id whose scenario is the starting point.
        scenario: As for `D2DClusterEnv`.
        action_mode: "candidates" or "assignment".
        render_mode: As for `D2DClusterEnv`.
        flat: Observe the Box rows of `PerUser`, with the mask in `info["action_mask"]`, in place of a Dict of
            "observation" and "action_mask".
        row_candidates: With `flat`, the candidates in a row, like `n_candidates` of `PerUser`.
        credit: As for `PerUser`. The rewards are not scaled by N here.
        defer_charges: As for `PerUser`.
        **changes: Fields of `Scenario`, or `trace`, applied last.

    Attributes:
        observation_names: The name of each entry of an agent's observation vector.

    Raises:
        InputError: For a wrong name or value.
    """

    metadata = {**D2DClusterEnv.metadata, "name": "d2d_cluster_v0", "is_parallelizable": True}

    def __init__(
        self,
        env_id: str = DEFAULT_ENV,
        scenario: Scenario | str | os.PathLike | None = None,
        action_mode: str = "candidates",
        render_mode: str | None = None,
        *,
        flat: bool = False,
        row_candidates: int | None = None,
        credit: str = "own",
        defer_charges: bool = False,
        **changes: Any,
    ) -> None:
        check_choice("action_mode of the agents", action_mode, ("candidates", "assignment"))
        if row_candidates is not None and not flat:
            raise InputError("row_candidates needs flat=True")
        self._env = D2DClusterEnv(scenario, action_mode, render_mode, env_id, **changes)
        self.scenario, self.simulator = self._env.scenario, self._env.simulator
        self.action_mode, self.render_mode = action_mode, render_mode
        self.possible_agents = [f"user_{i}" for i in range(self.scenario.n_users)]
        self.agents: list[str] = []
        self._credit, self._flat = Credit(credit, defer_charges), flat
        self._credit.check(self.scenario)
        if flat:
            self._choices = 1 + shown_candidates(self.scenario, action_mode, row_candidates)
            self.observation_names = row_names(self.scenario, self._choices - 1)
        else:
            self._choices = self.simulator.n_choices
            names = row_names(self.scenario, self.scenario.n_candidates)
            self.observation_names = [name.replace(".filled", ".index") for name in names]
        # Each agent has spaces of its own, so that seeding one leaves the others alone.
        self.action_spaces = {agent: spaces.Discrete(self._choices) for agent in self.possible_agents}
        self.observation_spaces = {agent: self._new_observation_space() for agent in self.possible_agents}
        whole = self.simulator.observation_space.spaces
        size = sum(spaces.flatdim(whole[key]) for key in _STATE_KEYS if key in whole)
        self.state_space = spaces.Box(-1, 1, (size,), np.float32)
        self._index = {agent: i for i, agent in enumerate(self.possible_agents)}
        self._joint: Observation = {}

    def observation_space(self, agent: str) -> spaces.Space:
        """The Dict of one agent, or with `flat` its Box."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        """The Discrete choices of one agent."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], Infos]:
        """Begin the episode that the single-agent environment begins with this seed and these options.

        Returns:
            Each agent's observation and info. The info has the keys of a step's: the agent is its own head, and
            the results are 0.
        """
        self._joint, _ = self._env.reset(seed=seed, options=options)
        self.scenario, self.agents = self._env.scenario, list(self.possible_agents)
        n = self.scenario.n_users
        results = dict.fromkeys((*self._own_info, "cost", "team_reward"), np.zeros(n)) | {
            "head": np.arange(n)
        }
        return self._observations(), self._infos(results)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Any], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Apply one action for each agent.

        Args:
            actions: An integer for each agent. Absent users may be left out.

        Returns:
            Each agent's observation, reward, terminated, truncated and info. The agents' "cost" adds up to the
            network's, and is split like the reward.

        Raises:
            InputError: For a missing or wrong action. Nothing has changed then.
            ResetNeeded: If no episode is running.
        """
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset() first")
        action = self._joint_action(actions)
        self._credit.before_step(self.simulator, action[None])
        self._joint, reward, ended, _, info = self._env.step(action)
        agents = self.possible_agents
        batch = {key: value[None] for key, value in info.items() if isinstance(value, np.ndarray)}
        rewards = self._credit.rewards(batch, self.simulator.worlds.clock, self.scenario)[0]
        results = {name: info[name] for name in self._own_info}
        results |= {"cost": self._credit.costs(batch)[0], "team_reward": np.full(len(agents), reward)}
        if ended:
            self.agents = []
        return (
            self._observations(),
            dict(zip(agents, rewards.tolist(), strict=True)),
            dict.fromkeys(agents, ended),
            dict.fromkeys(agents, False),
            self._infos(results),
        )

    def state(self) -> np.ndarray:
        """The single-agent observation as one vector: users, candidates, cells, time and any conflicts."""
        if not self._joint:
            raise ResetNeeded("call reset() first")
        return np.concatenate([self._joint[key].ravel() for key in _STATE_KEYS if key in self._joint])

    def snapshot(self, truth: bool = False) -> Snapshot:
        """The read-only state to which the next actions will be applied; see `D2DClusterEnv.snapshot`."""
        return self._env.snapshot(truth)

    def render(self) -> Any:
        """Draw the network as the single-agent environment does."""
        return self._env.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        self._env.close()

    def _new_observation_space(self) -> spaces.Space:
        row = spaces.Box(-1, 1, (len(self.observation_names),), np.float32)
        if self._flat:
            return row
        return spaces.Dict(action_mask=spaces.Box(0, 1, (self._choices,), np.int8), observation=row)

    @property
    def _own_info(self) -> tuple[str, ...]:
        return _OWN_INFO + _OWN_WAITING * self.scenario.file_traffic

    def _present(self) -> list[bool]:
        return (self._joint["users"][:, _PRESENT] > 0).tolist()

    @cached_property
    def _index_places(self) -> np.ndarray:
        return np.flatnonzero([name.endswith(".index") for name in self.observation_names])

    def _observations(self) -> dict[str, Any]:
        joint = self._joint
        if self._flat:
            return dict(zip(self.possible_agents, user_rows(joint, self._choices - 1), strict=True))
        rows = user_rows(joint, self.scenario.n_candidates)
        rows[:, self._index_places] = joint["candidates"][..., _INDEX]
        return {
            agent: {"action_mask": mask, "observation": row}
            for agent, mask, row in zip(self.possible_agents, joint["action_mask"], rows, strict=True)
        }

    def _infos(self, results: dict[str, np.ndarray]) -> Infos:
        by_name = {name: values.tolist() for name, values in results.items()} | {"present": self._present()}
        if self._flat:
            by_name["action_mask"] = list(self._joint["action_mask"][:, : self._choices])
        seed = self._env.episode_seed
        return {
            agent: dict(zip(by_name, values, strict=True), episode_seed=seed)
            for agent, *values in zip(self.possible_agents, *by_name.values(), strict=True)
        }

    def _joint_action(self, actions: Mapping[str, Any]) -> np.ndarray:
        if not isinstance(actions, Mapping):
            raise InputError(f"actions must be a dict from agent to action, got {type(actions).__name__}")
        n, choices = self.scenario.n_users, self._choices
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
