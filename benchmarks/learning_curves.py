"""Draw the learning curves of the urban task's reference learners, after `benchmarks/reference_scores.py`.

python benchmarks/learning_curves.py [--runs runs/references/D2DUrban-v1] [--out docs/figures/learners.png]
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from d2d_gym import compare
from d2d_gym.agents import Settings
from d2d_gym.limits import FIRST_TRAINING_SEED
from d2d_gym.training.progress import CSV, read_rows

TASK, RULES = "D2DUrban-v1", ("margin", "priced", "rsrp", "none")
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555")
FLOOR = -0.02  # of the figure; exploring at random scores far less, and would squeeze the rest flat


def draw(groups: dict[str, list[Path]], known: dict[str, np.ndarray], path: Path) -> None:
    """Validation score against training time: a line for each run."""
    figure = Figure(figsize=(8.4, 4.4), dpi=130, layout="constrained")
    axes = figure.subplots()
    for label, values in known.items():
        if values.mean() >= FLOOR:
            axes.axhline(values.mean(), color="#bbbbbb", linewidth=1, zorder=1)
            axes.text(1.01, values.mean(), label, transform=axes.get_yaxis_transform(), va="center")
    for (algo, runs), colour in zip(groups.items(), itertools.cycle(COLOURS)):
        for number, run in enumerate(runs):
            rows = [row for row in read_rows(run / CSV) if "validation_score" in row and row["steps"]]
            seconds, curve = ([row[key] for row in rows] for key in ("train_cpu_seconds", "validation_score"))
            below = f" (below, at {max(curve):.1f})".replace("-", "−") if max(curve) < FLOOR else ""
            label = "_again" if number else algo + below  # the legend passes over "_" labels
            axes.plot(seconds, curve, color=colour, marker=".", linewidth=1.2, label=label)
    axes.set(xlabel="training time, CPU seconds", ylabel="score on the validation episodes", xscale="log")
    axes.set_ylim(bottom=FLOOR)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path)


def main() -> None:
    """Draw the runs that are there, over the rules' scores on the validation episodes."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=Path, default=f"runs/references/{TASK}", help="holds NAME/seed-N")
    parser.add_argument("--out", type=Path, default="docs/figures/learners.png")
    args = parser.parse_args()
    groups: dict[str, list[Path]] = {}
    for path in sorted(args.runs.glob(f"*/seed-*/{CSV}")):
        groups.setdefault(path.parents[1].name, []).append(path.parent)
    if not groups:
        parser.error(f"{args.runs} holds no run such as ppo-mlp/seed-0")
    rules = compare(
        RULES, range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + Settings().validation_episodes), env=TASK
    )
    draw(groups, {rule: rules.values(rule) for rule in RULES}, args.out)


if __name__ == "__main__":
    main()
