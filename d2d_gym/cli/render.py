"""`d2d-gym render`: draw policies side by side on one seed."""

import argparse
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from PIL import Image
from tqdm import tqdm

from d2d_gym.cli.options import add_policies_argument, add_scenario_arguments, scenario_from
from d2d_gym.env.simulator import Simulator, check_seed
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError
from d2d_gym.evaluation import Actor, load_policy, parse_policies
from d2d_gym.evaluation.policies.actors import repeatable
from d2d_gym.fields import check_number
from d2d_gym.io.files import atomic_path
from d2d_gym.render.drawing import Panel, compose, save_gif
from d2d_gym.render.scene import Scene, read_scene
from d2d_gym.scenario import Scenario

DEFAULT_POLICIES = "ecore,ceea,priced"
DEFAULT_FRAMES = 120
MAX_POLICIES = 16
MAX_PANELS = 4000  # frames times policies; a GIF is held in memory, at 0.4 MB a panel

Shot = tuple[Scene, str]  # what one panel shows, and its title


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add_policies_argument(parser, "comma-separated, as for compare; one panel each", DEFAULT_POLICIES)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the episode (default: 0)")
    out = "a .png of one step or a .gif of the episode (default: %(default)s)"
    parser.add_argument("--out", default="clusters.png", metavar="FILE", help=out)
    step = "the step to draw, or at which a GIF ends (default: the last)"
    parser.add_argument("--step", type=int, metavar="N", help=step)
    group = parser.add_argument_group("GIF")
    every = f"steps per frame (default: at most {DEFAULT_FRAMES} frames)"
    group.add_argument("--every", type=int, metavar="N", help=every)
    group.add_argument("--fps", type=float, default=10, metavar="N", help="frames per second (default: 10)")
    add_scenario_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Play each policy, and write the picture."""
    out = Path(args.out).expanduser()
    if out.suffix.lower() not in (".png", ".gif") or out.is_dir():
        raise InputError(f"--out must name a .png or .gif file, got {args.out!r}")
    animated, fps = out.suffix.lower() == ".gif", check_number("--fps", args.fps, 0.1, 50)
    scenario, seed = scenario_from(args), check_seed(args.seed)
    specs = parse_policies(*args.policies or [DEFAULT_POLICIES])
    check_number("the number of policies", len(specs), 1, MAX_POLICIES, whole=True)
    steps = _steps_shown(args, scenario.n_steps, animated)
    if len(steps) * len(specs) > MAX_PANELS:
        least = math.ceil(steps[-1] / (MAX_PANELS // len(specs)))
        raise InputError(f"{len(steps):,} frames are too many for one GIF: use --every {least} or more")
    actors = {label: load_policy(spec, scenario) for label, spec in specs.items()}
    simulator = Simulator(scenario)
    simulator.reset({0: seed})
    panel = Panel(simulator.worlds, 0)  # every policy plays this same network
    del simulator  # a large one takes gigabytes
    out.parent.mkdir(parents=True, exist_ok=True)
    columns = [list(_play(label, actor, scenario, seed, steps)) for label, actor in actors.items()]

    def frame(shots: Sequence[Shot]) -> Image.Image:
        return compose([panel.draw(*shot) for shot in shots], scenario.energy_budget, scenario)

    rows = list(zip(*columns, strict=True))
    with atomic_path(out) as scratch:
        if animated:
            frames = map(frame, tqdm(rows, "draw", leave=False, unit="frame", disable=None))
            save_gif(frames, frame(rows[-1]), scratch, fps)
        else:
            frame(rows[-1]).save(scratch, optimize=True)
    print(f"Wrote {out}")


def _steps_shown(args: argparse.Namespace, n_steps: int, animated: bool) -> Sequence[int]:
    """Evenly spaced steps that end on the last one asked for."""
    last = n_steps if args.step is None else check_number("--step", args.step, 0, n_steps, whole=True)
    if args.every is None:
        every = math.ceil(max(last, 1) / DEFAULT_FRAMES)
    else:
        every = check_number("--every", args.every, 1, whole=True)
    return range(last, 0, -every)[::-1] if animated and last else [last]


def _play(label: str, actor: Actor, scenario: Scenario, seed: int, steps: Sequence[int]) -> Iterator[Shot]:
    """The episode at each of `steps`, titled with the score so far."""
    env, total = D2DClusterEnv(scenario, actor.action_mode), 0.0
    with repeatable(seed):
        observation, _ = env.reset(seed=seed)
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
