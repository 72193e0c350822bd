"""`D2DVectorEnv`: many networks stepped by one compiled call."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from d2d_gym.env import outcome as O
from d2d_gym.env.observation import Observation
from d2d_gym.env.simulator import Simulator, check_seed
from d2d_gym.errors import InputError
from d2d_gym.fields import check_choice
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import DEFAULT_ENV, Scenario


class D2DVectorEnv(VectorEnv):
    """What `gym.make_vec` builds. It gives the same results as that many single environments."""

    metadata: dict[str, Any] = {
        "render_modes": ["rgb_array"],
        "render_fps": 10,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | str | os.PathLike | None = None,
        action_mode: str = "candidates",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        n_threads: int | None = None,
        preset: str = DEFAULT_ENV,
        **changes: Any,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode of a batch", render_mode, tuple(self.metadata["render_modes"]))
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, tuple(mode.value for mode in AutoresetMode))
        self.scenario = resolve_scenario(preset, scenario, **changes)
        self.simulator = Simulator(self.scenario, num_envs, action_mode, n_threads)
        self.num_envs, self.action_mode, self.render_mode = self.simulator.size, action_mode, render_mode
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_action_space = self.simulator.action_space
        self.single_observation_space = self.simulator.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._viewer: Any = None

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """An int gives environment b the seed `seed + b`. `options["reset_mask"]` resets only some."""
        seeds: Sequence[int | None]
        if seed is None:
            seeds = [None] * self.num_envs
        elif isinstance(seed, Sequence | np.ndarray):
            seeds = seed
        else:
            super().reset(seed=check_seed(seed))
            seeds = range(seed, seed + self.num_envs)
        chosen = np.array((options or {}).get("reset_mask", np.ones(self.num_envs)), dtype=bool)
        if len(seeds) != self.num_envs or chosen.shape != (self.num_envs,):
            raise InputError(
                f"a list of seeds or a reset_mask needs {self.num_envs} entries, one per environment"
            )
        observation = self.simulator.reset({b: seeds[b] for b in np.flatnonzero(chosen).tolist()})
        return observation, self._with_masks({}, chosen, chosen)

    def step(
        self, actions: np.ndarray
    ) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        ended = self._ended()
        next_step = self.autoreset_mode is AutoresetMode.NEXT_STEP
        observation, outcome = self.simulator.step(actions, ended if next_step else None)
        terminated, everyone = self._ended(), np.ones(self.num_envs, bool)
        infos = self._with_masks(outcome.infos(), ~ended, everyone)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and terminated.any():
            final_obs = np.full(self.num_envs, None, object)
            for b in np.flatnonzero(terminated):
                final_obs[b] = {key: value[b] for key, value in observation.items()}
            final = {
                "final_obs": final_obs,
                "final_info": self._with_masks(outcome.infos(), terminated, terminated),
            }
            observation = self.simulator.reset(dict.fromkeys(np.flatnonzero(terminated).tolist()))
            infos = {} if terminated.all() else outcome.infos()
            infos = self._with_masks(infos, ~terminated, everyone)
            infos.update(final, _final_obs=terminated.copy(), _final_info=terminated.copy())
        return observation, outcome.totals[:, O.REWARD].copy(), terminated, ~everyone, infos

    def _ended(self) -> np.ndarray:
        return self.simulator.worlds.clock == self.scenario.n_steps

    def _with_masks(self, infos: dict[str, Any], stepped: np.ndarray, seeded: np.ndarray) -> dict[str, Any]:
        """Add the seeds, and Gymnasium's `_key` entries that say which environments have each key."""
        masks = np.repeat(stepped[None], len(infos), axis=0)
        infos.update(zip(["_" + key for key in infos], masks, strict=True))
        infos.update(episode_seed=self.simulator.worlds.seeds.copy(), _episode_seed=seeded.copy())
        return infos

    def snapshot(self, index: int) -> Snapshot:
        """The state of one environment."""
        return self.simulator.snapshot(index)

    def action_masks(self) -> np.ndarray:
        """(num_envs, N · choices) booleans."""
        return self.simulator.action_masks()

    def render(self) -> Any:
        return tuple(self.render_one(b) for b in range(self.num_envs)) if self.render_mode else None

    def render_one(self, index: int) -> np.ndarray:
        if self._viewer is None:
            from d2d_gym.render.viewer import Viewer

            self._viewer = Viewer("rgb_array", self.metadata["render_fps"])
        return self._viewer.render(self.simulator, index)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_viewer": None}
