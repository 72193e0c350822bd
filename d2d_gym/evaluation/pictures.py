"""`watch`: a picture or an animation of policies side by side on one network."""

import base64
import io
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from PIL import Image
from tqdm import tqdm

from d2d_gym.env.simulator import Simulator, check_seed
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError
from d2d_gym.evaluation.policies.actors import Actor, policy_seed, repeatable
from d2d_gym.evaluation.policies.groups import line_up
from d2d_gym.evaluation.policies.labels import labelled
from d2d_gym.evaluation.policies.specs import load_policy
from d2d_gym.evaluation.task_choice import choose_task
from d2d_gym.fields import check_number
from d2d_gym.io.files import atomic_path
from d2d_gym.own_code import entered
from d2d_gym.progress import notifier
from d2d_gym.render.drawing import Panel, compose, save_gif
from d2d_gym.render.scene import Scene, read_scene
from d2d_gym.scenario import Scenario

DEFAULT_FRAMES = 120
MAX_POLICIES = 16
MAX_PANELS = 4000  # frames times policies; a GIF is held in memory, at 0.4 MB a panel

Shot = tuple[Scene, str]  # what one panel shows, and its title


@dataclass(frozen=True)
class Picture:
    """What `watch` returns. Jupyter shows it.

    Attributes:
        format: "gif" or "png".
        data: The content of a file of that format.
    """

    format: str
    data: bytes = field(repr=False)

    def save(self, path: str | os.PathLike) -> None:
        """Write the file, whose suffix must be that of the format."""
        out = Path(path).expanduser()
        if out.suffix.lower() != f".{self.format}":
            raise InputError(f"this picture must be saved as a .{self.format} file, got {os.fspath(path)!r}")
        out.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(out) as scratch:
            scratch.write_bytes(self.data)

    def _repr_html_(self) -> str:
        source = f"data:image/{self.format};base64,{base64.b64encode(self.data).decode()}"
        return f'<img alt="The clusters of each policy" style="max-width: 100%" src="{source}">'


def watch(
    policies: Any,
    seed: int = 0,
    *,
    env: str | None = None,
    scenario: Scenario | str | os.PathLike | None = None,
    n_users: int | None = None,
    animated: bool = True,
    step: int | None = None,
    every: int | None = None,
    fps: float = 10,
) -> Picture:
    """Play one episode with each policy, and draw them side by side; see docs/how-to/rendering.md.

    Args:
        policies: Up to 16, as for `compare`. A group gets a panel for each of its runs.
        seed: The episode.
        env: As for `compare`.
        scenario: As for `compare`.
        n_users: As for `compare`.
        animated: Whether to make a GIF of the episode, or a PNG of one step.
        step: The step to draw, or at which the GIF ends; by default the last. 0 is the start.
        every: The steps for each frame; by default as few as give at most 120 frames.
        fps: The frames in a second.

    Returns:
        The picture, to show in a notebook or to save.

    Raises:
        InputError: An argument is wrong, or a policy fails.
    """
    specs = line_up(labelled(policies)).specs
    task = choose_task(specs, env, scenario, n_users, notifier(True))
    actors = {label: load_policy(spec, task.scenario, task.stack) for label, spec in specs.items()}
    return draw_policies(actors, task.scenario, seed, animated, step, every, fps)


def draw_policies(
    actors: dict[str, Actor],
    scenario: Scenario,
    seed: int,
    animated: bool,
    step: int | None,
    every: int | None,
    fps: float,
    dashes: str = "",
) -> Picture:
    """The work of `watch`, once the policies are loaded. Messages put `dashes` before an argument's name."""
    seed, fps = check_seed(seed), check_number(f"{dashes}fps", fps, 0.1, 50)
    check_number("the number of policies", len(actors), 1, MAX_POLICIES, whole=True)
    last = scenario.n_steps if step is None else step
    last = check_number(f"{dashes}step", last, 0, scenario.n_steps, whole=True)
    every = math.ceil(max(last, 1) / DEFAULT_FRAMES) if every is None else every
    every = check_number(f"{dashes}every", every, 1, whole=True)
    steps = range(last, 0, -every)[::-1] if animated and last else [last]
    if len(steps) * len(actors) > MAX_PANELS:
        least = math.ceil(last / (MAX_PANELS // len(actors)))
        raise InputError(f"{len(steps):,} frames are too many for one GIF: use {dashes}every {least} or more")
    simulator = Simulator(scenario)
    simulator.reset({0: seed})
    panel = Panel(simulator.worlds, 0)  # every policy plays this same network
    del simulator  # a large one takes gigabytes
    columns = [list(_play(label, actor, scenario, seed, steps)) for label, actor in actors.items()]

    def frame(shots: Sequence[Shot]) -> Image.Image:
        return compose([panel.draw(*shot) for shot in shots], scenario.energy_budget, scenario)

    rows, file = list(zip(*columns, strict=True)), io.BytesIO()
    if animated:
        frames = map(frame, tqdm(rows, "draw", leave=False, unit="frame", disable=None))
        save_gif(frames, frame(rows[-1]), file, fps)
    else:
        frame(rows[-1]).save(file, "PNG", optimize=True)
    return Picture("gif" if animated else "png", file.getvalue())


def _play(label: str, actor: Actor, scenario: Scenario, seed: int, steps: Sequence[int]) -> Iterator[Shot]:
    """The episode at each of `steps`, titled with the score so far."""
    env, total = D2DClusterEnv(scenario, actor.action_mode), 0.0
    with repeatable(seed), entered(actor.code), ExitStack() as stack:
        observation, _ = env.reset(seed=seed)
        stack.enter_context(repeatable(policy_seed(observation)))
        for t in tqdm(range(steps[-1] + 1), label, leave=False, unit="step", disable=None):
            try:
                if t == 0:
                    actor.reset()
                else:
                    observation, reward, *_ = env.step(actor.act(observation, env.snapshot))
                    total += reward
            except Exception as error:
                cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
                raise InputError(f"policy {label!r} failed at step {t} of seed {seed}: {cause}") from error
            if t in steps:
                score = f"{total / max(t, 1):z.3f}".replace("-", "−")
                yield read_scene(env.simulator, 0), f"{label}: score {score}"
