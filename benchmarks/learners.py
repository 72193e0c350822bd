"""Make the tables and the figures of docs/learning.md from training runs.

    python train.py --algo ppo-mlp --seeds 0,1,2 --out runs/ppo-mlp      and likewise for the other learners
    python benchmarks/learners.py runs [--env ID] [--figure docs/figures/learners.png] [--users 30,140]

Each folder in RUNS that holds seed-N runs is a row. An agent plays the 100 test episodes as one batch, which gives
the scores of `compare` in less time. Those scores, and the rules' episodes, are kept in RUNS for a second call.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from d2d_gym import compare
from d2d_gym.agents import Settings, load_agent
from d2d_gym.agents.storage import BEST, UNTRAINED
from d2d_gym.env.observation import Observation
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.evaluation.report import stats
from d2d_gym.limits import FIRST_TRAINING_SEED
from d2d_gym.scenario import PRESETS
from d2d_gym.training.progress import CSV, read_rows

TEST_SEEDS = range(100)
# The rules of each task. Learners are set against the first.
RULES = {"D2DCluster-v0": ("ceea", "priced", "none"), "D2DUrban-v1": ("margin", "priced", "rsrp", "none")}
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555")
FLOOR = -0.02  # of the figure; exploring at random scores far less, and would squeeze the rest flat


def first_candidate(observation: Observation) -> np.ndarray:
    """Every user who has a candidate asks for its first."""
    return observation["action_mask"][:, 1].astype(int)


def scores(checkpoint: Path, env: str, **changes: int) -> np.ndarray:
    """The agent's score in each test episode."""
    scenario = PRESETS[env].replace(**changes)
    agent = load_agent(checkpoint, scenario)
    if (kept := checkpoint.with_name(f"scores-{env}-{scenario.n_users}-{agent.fingerprint}.npy")).exists():
        return np.load(kept)
    envs = D2DVectorEnv(len(TEST_SEEDS), scenario, agent.action_mode, n_threads=1)
    observation, returns = envs.reset(seed=TEST_SEEDS)[0], np.zeros(len(TEST_SEEDS))
    for _ in range(scenario.n_steps):
        observation, rewards, *_ = envs.step(agent.predict(observation, deterministic=True)[0])
        returns += rewards
    np.save(kept, returns / scenario.n_steps)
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


def references(folder: Path, env: str, seeds: range) -> dict[str, np.ndarray]:
    """Each rule's score on these seeds, and the bound where there is one."""
    out, bound = folder / "reference" / f"from-{seeds[0]}", PRESETS[env].additive
    policies = {rule: rule for rule in RULES[env]} | {"first-candidate": first_candidate}
    result = compare(policies, seeds, env=env, bound=bound, out=out, workers=1, progress=False)
    return {label: result.values(label) for label in (*policies, *["bound"] * bound)}


def print_table(groups: dict[str, list[Path]], known: dict[str, np.ndarray], env: str) -> None:
    """A row for each learner and reference."""
    rule = RULES[env][0]
    scale = "bound" if "bound" in known else rule
    print(
        f"| policy | CPU s | network steps | untrained | each run | score | against `{rule}` | of `{scale}` |"
    )
    print("|---" * 8 + "|")

    def line(label: str, training: list[str], values: np.ndarray) -> None:
        share = f"{values.mean() / known[scale].mean():.1%}" if values.mean() >= 0 else ""
        cells = f"`{label}`", *training, interval(values), interval(values - known[rule], "+"), share
        print("| " + " | ".join(cells) + " |", flush=True)

    for algo, runs in groups.items():
        last = [read_rows(run / CSV)[-1] for run in runs]
        before, after = (np.array([scores(run / name, env) for run in runs]) for name in (UNTRAINED, BEST))
        seconds = np.mean([row["train_cpu_seconds"] for row in last])
        line(algo, [f"{seconds:,.0f}", f"{last[0]['steps']:,.0f}", listed(before), listed(after)], after)
    for label, values in known.items():
        line(label, [""] * 4, values[None])


def print_sizes(groups: dict[str, list[Path]], env: str, sizes: list[int]) -> None:
    """The same weights with other numbers of users."""
    rule = RULES[env][0]
    print(f"\n| policy | users | each run | `{rule}` | against `{rule}` |\n" + "|---" * 5 + "|")
    for n in sizes:
        known = compare([rule], TEST_SEEDS, env=env, n_users=n, workers=1, progress=False).values(rule)
        for algo in sorted(groups.keys() & {"ppo-mlp", "ppo-graph", "dcg"}):
            values = np.array([scores(run / BEST, env, n_users=n) for run in groups[algo]])
            print(
                f"| `{algo}` | {n} | {listed(values)} | {known.mean():.3f} | {interval(values - known, '+')} |"
            )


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
    figure.legend(loc="outside upper center", ncols=len(groups), frameon=False)
    figure.savefig(path)


def main() -> None:
    """Read the runs that are there."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", type=Path, help="holds NAME/seed-N for each learner and training seed")
    parser.add_argument("--env", default="D2DCluster-v0", choices=RULES, help="the task that they learned")
    parser.add_argument("--figure", type=Path, help="where to draw the figure")
    parser.add_argument(
        "--users", default="", help="other sizes at which to play the same weights, such as 30,140"
    )
    args = parser.parse_args()
    groups: dict[str, list[Path]] = {}
    for path in sorted(args.runs.glob(f"*/seed-*/{CSV}")):
        groups.setdefault(path.parents[1].name, []).append(path.parent)
    if not groups:
        parser.error(f"{args.runs} holds no run such as ppo-mlp/seed-0")
    if args.figure:
        validation = range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + Settings().validation_episodes)
        draw(groups, references(args.runs, args.env, validation), args.figure)
    print_table(groups, references(args.runs, args.env, TEST_SEEDS), args.env)
    if args.users:
        print_sizes(groups, args.env, [int(n) for n in args.users.split(",")])


if __name__ == "__main__":
    main()
