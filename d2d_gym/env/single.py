"""`D2DClusterEnv`: one network as a Gymnasium environment."""

import os
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_gym.env import outcome as O
from d2d_gym.env.observation import Observation
from d2d_gym.env.simulator import Simulator, check_seed
from d2d_gym.fields import check_choice
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import DEFAULT_ENV, Scenario


class D2DClusterEnv(gym.Env[Observation, np.ndarray]):
    """Choose who relays for whom. Other keywords change fields of the scenario; see docs/environment.md."""

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 10}

    def __init__(
        self,
        scenario: Scenario | str | os.PathLike | None = None,
        action_mode: str = "candidates",
        render_mode: str | None = None,
        preset: str = DEFAULT_ENV,
        **changes: Any,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, tuple(self.metadata["render_modes"]))
        self.scenario = resolve_scenario(preset, scenario, **changes)
        self.simulator = Simulator(self.scenario, 1, action_mode)
        self.action_mode, self.render_mode = action_mode, render_mode
        self.action_space = self.simulator.action_space
        self.observation_space = self.simulator.observation_space  # type: ignore[assignment]
        self._viewer: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin the episode that `seed` stands for; without one, the next in this environment's sequence."""
        seed = None if seed is None else check_seed(seed)
        super().reset(seed=seed)
        batch = self.simulator.reset({0: seed})
        if self.render_mode == "human":
            self.render()
        return {key: value[0] for key, value in batch.items()}, {"episode_seed": self.episode_seed}

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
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
        return self.simulator.worlds.seeds.item()

    def snapshot(self) -> Snapshot:
        """The read-only state on which the next action will be priced."""
        return self.simulator.snapshot()

    def action_masks(self) -> np.ndarray:
        """The allowed choices of all users in one flat boolean array, as sb3-contrib expects."""
        return self.simulator.action_masks()[0]

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() draws nothing without render_mode='rgb_array' or 'human'")
            return None
        if self._viewer is None:
            from d2d_gym.render.viewer import Viewer

            self._viewer = Viewer(self.render_mode, self.metadata["render_fps"])
        return self._viewer.render(self.simulator, 0)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_viewer": None}
