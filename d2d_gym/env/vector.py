"""`D2DVectorEnv`: many networks stepped by one compiled call."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from d2d_gym.env import outcome as O
from d2d_gym.env.observation import Observation
from d2d_gym.env.options import scenario_option
from d2d_gym.env.simulator import Simulator, check_seed
from d2d_gym.errors import InputError
from d2d_gym.fields import check_choice, check_number
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.limits import MAX_STEPS
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import DEFAULT_ENV, Scenario


@functools.cache
def _mask_keys(keys: tuple[str, ...]) -> list[str]:
    return [f"_{key}" for key in keys]


class D2DVectorEnv(VectorEnv):
    """What `gym.make_vec` builds. It gives the same results as that many single environments.

    Args:
        num_envs: B, the number of networks.
        scenario: as for `D2DClusterEnv`.
        action_mode: as for `D2DClusterEnv`.
        render_mode: "rgb_array" or None.
        autoreset_mode: "NextStep", "SameStep" or "Disabled".
        n_threads: by default one for every 400 users in the batch, up to the number of cores.
        preset: the id whose scenario is the starting point.
        max_episode_steps: truncate episodes after this many steps, as Gymnasium's `TimeLimit` does.
        **changes: fields of `Scenario`, or `trace`, applied last.

    Raises:
        InputError: for a wrong name or value, or a size over a limit.
    """

    metadata: dict[str, Any] = {
        "render_modes": ["rgb_array"],
        "render_fps": 10,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    max_episode_steps: int | None = None

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | str | os.PathLike | None = None,
        action_mode: str = "candidates",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        n_threads: int | None = None,
        preset: str = DEFAULT_ENV,
        max_episode_steps: int | None = None,
        **changes: Any,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode of a batch", render_mode, tuple(self.metadata["render_modes"]))
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, tuple(mode.value for mode in AutoresetMode))
        if max_episode_steps not in (None, -1):  # -1 is Gymnasium's word for no limit
            self.max_episode_steps = check_number("max_episode_steps", max_episode_steps, 1, whole=True)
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
        """Begin episodes.

        Args:
            seed: a list of B seeds, or an int that gives environment b the seed `seed + b`.
            options: "reset_mask", (B,) booleans, resets only some. "scenario" is as for `D2DClusterEnv`, and
                changes all of them.

        Returns:
            The observations, each array with a leading axis of B, and infos with "episode_seed".

        Raises:
            InputError: for wrong seeds, a wrong mask or scenario, or one that would change the spaces.
        """
        scenario = scenario_option(options, self.scenario, ("scenario", "reset_mask"))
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
        observation = self.simulator.reset({b: seeds[b] for b in np.flatnonzero(chosen).tolist()}, scenario)
        self.scenario = self.simulator.scenario
        return observation, self._with_masks({}, chosen, chosen)

    def step(
        self, actions: np.ndarray
    ) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step every environment; see `D2DClusterEnv.step`.

        Args:
            actions: (B, N) integers, or (B, N · K) scores.

        Returns:
            Observations, rewards (B,), terminated (B,), truncated (B,), and infos with a leading axis of B.

        Raises:
            InputError: if an action is outside the space. Nothing has changed then.
        """
        ended = self._ended()
        next_step = self.autoreset_mode is AutoresetMode.NEXT_STEP
        observation, outcome = self.simulator.step(actions, ended if next_step else None)
        done, everyone = self._ended(), np.ones(self.num_envs, bool)
        terminated, truncated = done, ~everyone
        if self.max_episode_steps is not None:
            clock = self.simulator.worlds.clock
            terminated, truncated = clock == self.scenario.n_steps, clock >= self.max_episode_steps
        infos = self._with_masks(outcome.infos(), ~ended, everyone)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and done.any():
            final_obs = np.full(self.num_envs, None, object)
            for b in np.flatnonzero(done):
                final_obs[b] = {key: value[b] for key, value in observation.items()}
            final_info = self._with_masks(outcome.infos(), done, done)
            observation = self.simulator.reset(dict.fromkeys(np.flatnonzero(done).tolist()))
            infos = {} if done.all() else outcome.infos()
            infos = self._with_masks(infos, ~done, everyone)
            infos.update(final_obs=final_obs, final_info=final_info)
            infos.update(_final_obs=done.copy(), _final_info=done.copy())
        return observation, outcome.totals[:, O.REWARD].copy(), terminated, truncated, infos

    def _ended(self) -> np.ndarray:
        return self.simulator.worlds.clock >= min(self.scenario.n_steps, self.max_episode_steps or MAX_STEPS)

    def _with_masks(self, infos: dict[str, Any], stepped: np.ndarray, seeded: np.ndarray) -> dict[str, Any]:
        """Add the seeds, and Gymnasium's `_key` entries that say which environments have each key."""
        masks = np.repeat(stepped[None], len(infos), axis=0)
        infos.update(zip(_mask_keys(tuple(infos)), masks))  # noqa: B905 (`strict` takes time)
        infos.update(episode_seed=self.simulator.worlds.seeds.copy(), _episode_seed=seeded.copy())
        return infos

    def snapshot(self, index: int, truth: bool = False) -> Snapshot:
        """The state of one environment; see `D2DClusterEnv.snapshot`."""
        return self.simulator.snapshot(index, truth)

    def action_masks(self) -> np.ndarray:
        """(num_envs, N · choices) booleans."""
        return self.simulator.action_masks()

    def render(self) -> Any:
        """A picture of each environment, or None without a `render_mode`."""
        return tuple(self.render_one(b) for b in range(self.num_envs)) if self.render_mode else None

    def render_one(self, index: int) -> np.ndarray:
        """A picture of one environment, (height, width, 3) uint8."""
        if self._viewer is None:
            from d2d_gym.render.viewer import Viewer

            self._viewer = Viewer("rgb_array", self.metadata["render_fps"])
        return self._viewer.render(self.simulator, index)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_viewer": None}
