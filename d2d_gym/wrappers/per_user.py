"""`PerUser`: a batch of networks as a batch of users, for algorithms that know only Box and Discrete."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from d2d_gym.env.observation import Observation
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.errors import InputError
from d2d_gym.fields import check_choice, check_number
from d2d_gym.wrappers.credit import CREDITS, split_reward
from d2d_gym.wrappers.rows import DEFAULT_CANDIDATES, row_names, user_rows


class PerUser(VectorEnv):
    """B networks of N users as a vector environment of B · N rows. Row b · N + i is user i of network b."""

    def __init__(self, envs: VectorEnv, n_candidates: int | None = None, credit: str = "members") -> None:
        if not isinstance(envs, D2DVectorEnv):
            raise InputError(
                f"PerUser takes what gym.make_vec returns for a d2d-gym id, unwrapped; got {envs}"
            )
        if envs.action_mode != "candidates":
            raise InputError(f'PerUser needs action_mode="candidates", got {envs.action_mode!r}')
        check_choice("credit", credit, CREDITS)
        offered = envs.scenario.n_candidates
        if n_candidates is None:
            n_candidates = min(DEFAULT_CANDIDATES, offered)
        self.n_candidates = check_number("n_candidates", n_candidates, 1, offered, whole=True)
        self.envs, self.credit, self.n_users = envs, credit, envs.scenario.n_users
        self.num_envs = envs.num_envs * self.n_users
        self.metadata, self.render_mode = envs.metadata, envs.render_mode
        self.observation_names = row_names(envs.scenario, self.n_candidates)
        self.single_observation_space = spaces.Box(-1, 1, (len(self.observation_names),), np.float32)
        self.single_action_space = spaces.Discrete(self.n_candidates + 1)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observation, infos = self.envs.reset(seed=seed, options=options)
        return self.rows(observation), {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        observation, _, terminated, truncated, infos = self.envs.step(self.network_actions(actions))
        rewards = self.rewards(infos["reward_share"], infos["head"])
        return (
            self.rows(observation),
            rewards,
            terminated.repeat(self.n_users),
            truncated.repeat(self.n_users),
            {},
        )

    def rows(self, observation: Observation) -> np.ndarray:
        return user_rows(observation, self.n_candidates).reshape(self.num_envs, -1)

    def rewards(self, share: np.ndarray, head: np.ndarray) -> np.ndarray:
        return self.n_users * split_reward(share, head, self.credit).ravel()

    def network_actions(self, actions: Any) -> np.ndarray:
        return np.asarray(actions).reshape(-1, self.n_users)

    def action_masks(self) -> np.ndarray:
        return self.envs.action_masks().reshape(self.num_envs, -1)[:, : self.n_candidates + 1]
