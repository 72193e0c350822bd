"""`d2d-gym render`: draw policies side by side on one seed."""

import argparse
from pathlib import Path

from d2d_gym.cli.options import add_policies_argument, add_scenario_arguments, scenario_from
from d2d_gym.errors import InputError
from d2d_gym.evaluation import load_policy, parse_policies
from d2d_gym.evaluation.pictures import DEFAULT_FRAMES, draw_policies

DEFAULT_POLICIES = "ecore,ceea,priced"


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
    animated, scenario = out.suffix.lower() == ".gif", scenario_from(args)
    specs = parse_policies(*args.policies or [DEFAULT_POLICIES])
    actors = {label: load_policy(spec, scenario) for label, spec in specs.items()}
    draw_policies(actors, scenario, args.seed, animated, args.step, args.every, args.fps, "--").save(out)
    print(f"Wrote {out}")
