"""`D2DClusterEnv`: one network as a Gymnasium environment."""

import os
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_gym.env import outcome as O
from d2d_gym.env.observation import Observation
from d2d_gym.env.options import scenario_option
from d2d_gym.env.simulator import Simulator, check_seed
from d2d_gym.fields import check_choice
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import DEFAULT_ENV, Scenario


class D2DClusterEnv(gym.Env[Observation, np.ndarray]):
    """Choose who relays for whom in one network of N users, each with K candidate heads. `gym.make` builds it.

    The observation is a `Dict` of "users" (N, columns), "candidates" (N, K, columns), "cells" (C, columns), "time"
    and "action_mask". The reward is the share of PRBs saved, less a penalty for energy beyond a budget; the scenario
    has the weights. An episode ends after `n_steps`. docs/reference/environment.md has the details.

    Args:
        scenario: a `Scenario`, which replaces the preset, or the path of a TOML file, which changes it.
        action_mode: "candidates", (N,) slots with 0 for direct; "assignment", (N,) heads; or "scores", (N · K,).
        render_mode: "rgb_array", "human" or None.
        preset: the id whose scenario is the starting point.
        masks: False leaves "action_mask" out of the observation.
        **changes: fields of `Scenario`, or `trace`, applied last.

    Raises:
        InputError: for a wrong name or value, or a size over a limit.
    """

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 10}

    def __init__(
        self,
        scenario: Scenario | str | os.PathLike | None = None,
        action_mode: str = "candidates",
        render_mode: str | None = None,
        preset: str = DEFAULT_ENV,
        masks: bool = True,
        **changes: Any,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, tuple(self.metadata["render_modes"]))
        self.scenario = resolve_scenario(preset, scenario, **changes)
        self.simulator = Simulator(self.scenario, 1, action_mode, masks=masks)
        self.action_mode, self.render_mode = action_mode, render_mode
        self.action_space = self.simulator.action_space
        self.observation_space = self.simulator.observation_space  # type: ignore[assignment]
        self._viewer: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin an episode.

        Args:
            seed: the episode. Without one, the next in this environment's sequence, never below 1,000,000.
            options: `{"scenario": changes}` changes the scenario from this episode on. `changes` is a dict of
                fields, a TOML file or a whole `Scenario`. Other options get a warning.

        Returns:
            The observation, and an info with "episode_seed".

        Raises:
            InputError: for a wrong seed or scenario, or one that would change the spaces.
        """
        seed = None if seed is None else check_seed(seed)
        batch = self.simulator.reset({0: seed}, scenario_option(options, self.scenario))
        self.scenario = self.simulator.scenario
        super().reset(seed=seed)
        if self.render_mode == "human":
            self.render()
        return {key: value[0] for key, value in batch.items()}, {"episode_seed": self.episode_seed}

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Form the clusters asked for, play `step_s` seconds with them, and move the users on.

        A request holds only if its head is in range and itself chose direct; `info["rejected"]` counts the others.

        Args:
            action: (N,) integers, or (N · K,) scores, by `action_mode`.

        Returns:
            The next observation, the reward, whether this was step `n_steps`, False, and the info: PRBs,
                throughput in bit/s, power in W, the reward's terms and shares, and "cost".

        Raises:
            InputError: if the action is outside the space. Nothing has changed then.
            gymnasium.error.ResetNeeded: before `reset`, or after the last step.
        """
        batch, outcome = self.simulator.step(action[None] if isinstance(action, np.ndarray) else [action])
        info = outcome.info(0)
        info["episode_seed"] = self.episode_seed
        if self.render_mode == "human":
            self.render()
        terminated = self.simulator.worlds.clock.item() == self.scenario.n_steps
        observation = {key: value[0] for key, value in batch.items()}
        return observation, outcome.totals.item(O.REWARD), terminated, False, info

    @property
    def episode_seed(self) -> int:
        """The seed that replays this episode."""
        return self.simulator.worlds.seeds.item()

    def snapshot(self, truth: bool = False) -> Snapshot:
        """The read-only state that the next action will meet, as far as the network knows it.

        Args:
            truth: Show the true channel in place of late or noisy reports, and who is in a session. The files to
                come stay hidden. A policy that uses this is of the track `simulator`.
        """
        return self.simulator.snapshot(0, truth)

    def action_masks(self) -> np.ndarray:
        """The allowed choices of all users in one flat boolean array, as sb3-contrib expects."""
        return self.simulator.action_masks()[0]

    def render(self) -> Any:
        """The last step as (height, width, 3) uint8 under "rgb_array"; under "human" it goes to a window."""
        if self.render_mode is None:
            gym.logger.warn("render() draws nothing without render_mode='rgb_array' or 'human'")
            return None
        if self._viewer is None:
            from d2d_gym.render.viewer import Viewer

            self._viewer = Viewer(self.render_mode, self.metadata["render_fps"])
        return self._viewer.render(self.simulator, 0)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_viewer": None}
