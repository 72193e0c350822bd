"""Make the table and the figure of docs/learning.md from training runs.

    python train.py --algo ppo-mlp --seeds 0,1,2 --out runs/ppo-mlp      and likewise for the other learners
    python benchmarks/learners.py runs [--figure docs/figures/learners.png] [--users 30,140]

Each agent plays the 100 test episodes as one batch, which gives the scores of `compare` in a tenth of the time.
The heuristics' and the bound's episodes are kept in RUNS/reference, so a second call does not repeat them.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from d2d_gym import Scenario, compare
from d2d_gym.agents import Settings, load_agent
from d2d_gym.agents.general.learners import LEARNERS
from d2d_gym.agents.storage import UNTRAINED
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.evaluation.report import stats
from d2d_gym.limits import FIRST_TRAINING_SEED
from d2d_gym.training.progress import CSV, read_rows

TEST_SEEDS = range(100)
HEURISTICS = ("priced", "ceea", "none")
COLOURS = {"ppo-graph": "#0072b2", "ppo-mlp": "#009e73", "dqn": "#e69f00", "sac": "#cc79a7", "ppo": "#555555"}
FLOOR = -0.02  # of the figure; exploring at random scores far less, and would squeeze the rest flat


def scores(checkpoint: Path, scenario: Scenario) -> np.ndarray:
    """The agent's score in each test episode."""
    agent = load_agent(checkpoint, scenario)
    envs = D2DVectorEnv(len(TEST_SEEDS), scenario, agent.action_mode, n_threads=1)
    observation, returns = envs.reset(seed=TEST_SEEDS)[0], np.zeros(len(TEST_SEEDS))
    for _ in range(scenario.n_steps):
        observation, rewards, *_ = envs.step(agent.predict(observation, deterministic=True)[0])
        returns += rewards
    return returns / scenario.n_steps


def interval(runs: np.ndarray, sign: str = "") -> str:
    """The mean of (runs, episodes) values, with an interval over both, as `compare` gives it for a group."""
    replicates = stats.mean_replicates([runs.mean(axis=0)])[0] + stats.between_runs(
        runs.mean(axis=1).tolist()
    )
    value, low, high = (f"{x:{sign}.3f}".replace("-", "−") for x in stats.estimate(replicates))
    return f"{value} [{low}, {high}]"


def listed(values: np.ndarray) -> str:
    """Each run's mean."""
    return ", ".join(f"{x:.3f}".replace("-", "−") for x in values.mean(axis=1))


def references(folder: Path, seeds: range) -> dict[str, np.ndarray]:
    """The bound and each heuristic's score on these seeds."""
    out = folder / "reference" / f"from-{seeds[0]}"
    result = compare(list(HEURISTICS), seeds, bound=True, out=out, workers=1, progress=False)
    return {label: result.values(label) for label in ("bound", *HEURISTICS)}


def print_table(groups: dict[str, list[Path]], known: dict[str, np.ndarray]) -> None:
    """A row for each learner and reference."""
    print(
        "| policy | CPU s | network steps | untrained | each run | score | against `ceea` | × `ceea` | of the bound |"
    )
    print("|---" * 9 + "|")

    def line(label: str, training: list[str], values: np.ndarray) -> None:
        ratios = f"{values.mean() / known['ceea'].mean():.2f}", f"{values.mean() / known['bound'].mean():.1%}"
        ratios = ratios if values.mean() >= 0 else ("", "")
        cells = label, *training, interval(values), interval(values - known["ceea"], "+"), *ratios
        print("| " + " | ".join(cells) + " |", flush=True)

    for algo, runs in groups.items():
        last = [read_rows(run / CSV)[-1] for run in runs]
        before, after = (
            np.array([scores(run / name, Scenario()) for run in runs]) for name in (UNTRAINED, "")
        )
        seconds = np.mean([row["train_cpu_seconds"] for row in last])
        line(
            f"`{algo}`", [f"{seconds:.0f}", f"{last[0]['steps']:,.0f}", listed(before), listed(after)], after
        )
    for label, values in known.items():
        line(f"`{label}`", [""] * 4, values[None])


def print_sizes(groups: dict[str, list[Path]], sizes: list[int]) -> None:
    """The same weights with other numbers of users."""
    print("\n| policy | users | each run | `ceea` | against `ceea` |\n" + "|---" * 5 + "|")
    for n in sizes:
        scenario = Scenario(n_users=n)
        ceea = compare(["ceea"], TEST_SEEDS, scenario=scenario, workers=1, progress=False).values("ceea")
        for algo in sorted(groups.keys() & {"ppo-mlp", "ppo-graph"}):
            values = np.array([scores(run, scenario) for run in groups[algo]])
            print(
                f"| `{algo}` | {n} | {listed(values)} | {ceea.mean():.3f} | {interval(values - ceea, '+')} |"
            )


def draw(groups: dict[str, list[Path]], known: dict[str, np.ndarray], path: Path) -> None:
    """Validation score against training time: a line for each run."""
    figure = Figure(figsize=(8.4, 4.4), dpi=130, layout="constrained")
    axes = figure.subplots()
    for label, values in known.items():
        axes.axhline(values.mean(), color="#bbbbbb", linewidth=1, zorder=1)
        axes.text(1.01, values.mean(), label, transform=axes.get_yaxis_transform(), va="center")
    for algo, runs in groups.items():
        name, dashes = (algo, "-") if algo in LEARNERS else (f"{algo} (has the task built in)", "--")
        for number, run in enumerate(runs):
            rows = [row for row in read_rows(run / CSV) if "validation_score" in row]
            seconds, curve = (
                [row.get(key, 0) for row in rows] for key in ("train_cpu_seconds", "validation_score")
            )
            below = f" (below, at {max(curve):.1f})".replace("-", "−") if max(curve) < FLOOR else ""
            label = "_again" if number else name + below  # the legend passes over "_" labels
            axes.plot(seconds, curve, dashes, color=COLOURS[algo], marker=".", linewidth=1.2, label=label)
    axes.set(xlabel="training time, CPU seconds", ylabel="score on the validation episodes")
    axes.set(xlim=(0, None), ylim=(FLOOR, 1.05 * known["bound"].mean()))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(groups), frameon=False)
    figure.savefig(path)


def main() -> None:
    """Read the runs that are there."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", type=Path, help="holds ALGO/seed-N for each learner and training seed")
    parser.add_argument("--figure", type=Path, help="where to draw the figure")
    parser.add_argument("--users", default="30,140", help="other sizes at which to play the same weights")
    args = parser.parse_args()
    found = {algo: sorted(path.parent for path in args.runs.glob(f"{algo}/seed-*/{CSV}")) for algo in COLOURS}
    if not (groups := {algo: runs for algo, runs in found.items() if runs}):
        parser.error(f"{args.runs} holds no run such as ppo-mlp/seed-0")
    if args.figure:
        validation = range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + Settings().validation_episodes)
        draw(groups, references(args.runs, validation), args.figure)
    print_table(groups, references(args.runs, TEST_SEEDS))
    print_sizes(groups, [int(n) for n in args.users.split(",") if n])


if __name__ == "__main__":
    main()
