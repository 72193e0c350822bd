"""The native batch as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from d2d_gym.env import outcome as O
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.errors import InputError
from d2d_gym.wrappers.per_user import PerUser


class SB3VecEnv(VecEnv):
    """`SB3VecEnv(gym.make_vec("D2DCluster-v0", num_envs=16))`.

    It resets as SB3 expects and reports `info["episode"]` like a `Monitor`. `outcome` holds the last step's
    results as arrays.
    """

    def __init__(self, envs: gym.vector.VectorEnv) -> None:
        view, self.users = envs, envs if isinstance(envs, PerUser) else None
        envs = self.users.envs if self.users else envs
        if not isinstance(envs, D2DVectorEnv):
            raise InputError(
                f"SB3VecEnv takes what gym.make_vec returns for a d2d-gym id, unwrapped; got {envs}"
            )
        self.envs, self.simulator = envs, envs.simulator
        self._returns = np.zeros(envs.num_envs)
        super().__init__(view.num_envs, view.single_observation_space, view.single_action_space)

    def reset(self) -> Any:
        observation, infos = self.envs.reset(seed=self._seeds[: self.envs.num_envs])
        seeds = infos["episode_seed"].repeat(self.num_envs // self.envs.num_envs)
        self.reset_infos = [{"episode_seed": seed} for seed in seeds.tolist()]
        self._returns[:] = 0
        self._reset_seeds()
        self._reset_options()
        return self.users.rows(observation) if self.users else observation

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        if self.users:
            return self._step_users(self.users)
        observation, self.outcome = self.simulator.step(self._actions)
        worlds, n_steps = self.simulator.worlds, self.envs.scenario.n_steps
        rewards, dones = self.outcome.totals[:, O.REWARD], worlds.clock == n_steps
        self._returns += rewards
        infos = [self.outcome.info(b) for b in range(self.num_envs)]
        for info, seed in zip(infos, worlds.seeds.tolist(), strict=True):
            info["episode_seed"], info["TimeLimit.truncated"] = seed, False
        if ended := np.flatnonzero(dones).tolist():
            for b in ended:
                infos[b]["terminal_observation"] = {key: value[b] for key, value in observation.items()}
                infos[b]["episode"] = {"r": float(self._returns[b]), "l": n_steps}
            observation = self.simulator.reset(dict.fromkeys(ended))
            self._returns[ended] = 0
            for b in ended:
                self.reset_infos[b] = {"episode_seed": int(worlds.seeds[b])}
        return observation, rewards.astype(np.float32), dones, infos

    def _step_users(self, users: PerUser) -> VecEnvStepReturn:
        observation, self.outcome = self.simulator.step(users.network_actions(self._actions))
        n_steps, n = self.envs.scenario.n_steps, users.n_users
        rows, ended = users.rows(observation), self.simulator.worlds.clock == n_steps
        rewards = users.rewards(self.outcome.per_user[:, O.SHARE], self.outcome.head)
        self._returns += self.outcome.totals[:, O.REWARD]
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended.any():
            for row in np.flatnonzero(ended.repeat(n)).tolist():
                infos[row]["terminal_observation"] = rows[row]
                infos[row]["episode"] = {"r": float(self._returns[row // n]), "l": n_steps}
            rows = users.rows(self.simulator.reset(dict.fromkeys(np.flatnonzero(ended).tolist())))
            self._returns[ended] = 0
        return rows, rewards.astype(np.float32), ended.repeat(n), infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> list[np.ndarray | None]:
        return [self.envs.render_one(b) for b in range(self.num_envs)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError(f"the environments of a batch share their attributes: set {attr_name!r} on all")
        setattr(self.envs, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        chosen = self._get_indices(indices)
        if method_name == "action_masks":
            return list((self.users or self.envs).action_masks()[list(chosen)])
        methods = {"snapshot": self.envs.snapshot, "render": self.envs.render_one}
        if method_name not in methods:
            raise AttributeError(f"a batch offers action_masks, snapshot and render, not {method_name!r}")
        return [methods[method_name](b) for b in chosen]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """True for `Monitor`, whose job this class does."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]
