"""`Viewer`: what `render()` returns or shows."""

import os
import warnings

import numpy as np

from d2d_gym.errors import require
from d2d_gym.fields import check_choice
from d2d_gym.render.drawing import Panel, compose
from d2d_gym.render.scene import Stage, read_scene


class Viewer:
    """Draws the networks of one simulator, as arrays ("rgb_array") or in a window ("human")."""

    def __init__(self, render_mode: str, fps: float) -> None:
        check_choice("render_mode", render_mode, ("human", "rgb_array"))
        self._window = _Window(fps) if render_mode == "human" else None
        self._panels: dict[int, Panel] = {}

    def render(self, simulator: Stage, b: int) -> np.ndarray | None:
        """Network b's last step as (height, width, 3) uint8, or None when it went to the window."""
        if self._window is not None and not self._window.is_open:
            return None
        scene, panel = read_scene(simulator, b), self._panels.get(b)
        worlds, scenario = simulator.worlds, simulator.worlds.scenario
        if panel is None or panel.seed != worlds.seeds[b] or panel.scenario is not scenario:
            panel = self._panels[b] = Panel(worlds, b)
        frame = np.array(compose([panel.draw(scene, "d2d-gym")], scenario.energy_budget, scenario))
        if self._window is None:
            return frame
        self._window.show(frame)
        return None

    def close(self) -> None:
        """Forget the backgrounds, and close the window."""
        self._panels.clear()
        if self._window is not None:
            self._window.close()


class _Window:
    """A pygame window. Once the user has closed it, episodes go on unseen and at full speed."""

    def __init__(self, fps: float) -> None:
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        os.environ.setdefault("SDL_NO_SIGNAL_HANDLERS", "1")  # or SIGTERM would only close the window
        self._pygame = pygame = require("pygame", "video")
        self._fps, self._clock = fps, pygame.time.Clock()
        try:
            pygame.display.init()
            driver = pygame.display.get_driver()
            unseen = driver in ("dummy", "offscreen") and not os.environ.get("SDL_VIDEODRIVER")
            problem = "no display was found" if unseen else ""
        except pygame.error as error:
            problem = str(error)
        self.is_open = not problem
        if problem:  # not an error, because Gymnasium's check_env tries every render mode
            warnings.warn(
                f"render_mode='human' shows nothing here ({problem}): use 'rgb_array' or `d2d-gym render`",
                stacklevel=4,
            )

    def show(self, frame: np.ndarray) -> None:
        """Show a frame, and wait until the next is due."""
        pygame, size = self._pygame, frame.shape[1::-1]
        screen = pygame.display.get_surface()  # pygame has one window; another environment may have closed it
        if screen is None or screen.get_size() != size:
            screen = pygame.display.set_mode(size)
            pygame.display.set_caption("d2d-gym")
        if any(event.type == pygame.QUIT for event in pygame.event.get()):
            self.close()
            return
        screen.blit(pygame.image.frombuffer(frame.tobytes(), size, "RGB"), (0, 0))
        pygame.display.flip()
        self._clock.tick(self._fps)

    def close(self) -> None:
        """Close the window, if it is open."""
        if self.is_open:
            self._pygame.display.quit()
        self.is_open = False
