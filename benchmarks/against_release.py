"""This checkout's step times and first compile beside those of another checkout, taken by turns in one run.

git worktree add ../release RELEASE && python benchmarks/against_release.py ../release
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAPER, URBAN = "D2DCluster-v0", "D2DUrban-v1"
FIRST_STEP = (
    "import gymnasium as g, d2d_gym; e = g.make({!r}); e.reset(seed=0); e.step(0 * e.action_space.sample())"
)
# The id, the size of the batch or 0 for `gym.make`, its threads, and the episodes that one turn plays.
CASES = {
    "paper, `gym.make`": (PAPER, 0, 0, 30),
    "paper, batch of 64, 1 thread": (PAPER, 64, 1, 1),
    "paper, batch of 64, all cores": (PAPER, 64, None, 1),
    "urban, `gym.make`": (URBAN, 0, 0, 2),
    "urban, batch of 4, 1 thread": (URBAN, 4, 1, 1),
}
# Each checkout runs this in a process of its own. It answers a line of input with the seconds that a step takes.
TIMER = f"""
import sys, time, gymnasium as gym, numpy as np, d2d_gym
cases, rng = [], np.random.default_rng(0)
for env_id, size, threads, episodes in {list(CASES.values())}:
    env = gym.make_vec(env_id, size, n_threads=threads) if size else gym.make(env_id)
    shape, slots = (120, *env.action_space.shape), env.unwrapped.scenario.n_candidates
    cases.append((env, rng.integers(1, slots + 1, shape) * (rng.random(shape) < 0.5), size or 1, episodes))
for line in sys.stdin:
    env, actions, size, episodes = cases[int(line)]
    start = time.perf_counter()
    for seed in range(episodes):
        env.reset(seed=seed)
        for action in actions:
            env.step(action)
    print((time.perf_counter() - start) / (episodes * 120 * size), flush=True)
"""


def first_step_s(checkout: Path, env_id: str) -> float:
    """A new process with an empty cache, from its start to the end of one step."""
    with tempfile.TemporaryDirectory() as cache:
        start, env = time.perf_counter(), os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": cache}
        subprocess.run(
            [sys.executable, "-c", FIRST_STEP.format(env_id)],
            cwd=checkout,
            env=env,
            check=True,
            capture_output=True,
        )
        return time.perf_counter() - start


def step_times(checkouts: list[Path], rounds: int) -> list[list[float]]:
    """For each case, the median seconds of a step in each checkout."""
    timers = [
        subprocess.Popen(
            [sys.executable, "-c", TIMER],
            cwd=checkout,
            env=os.environ | {"PYTHONPATH": str(checkout)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout in checkouts
    ]

    def ask(timer: subprocess.Popen, case: int) -> float:
        assert timer.stdin and timer.stdout
        print(case, file=timer.stdin, flush=True)
        return float(timer.stdout.readline())

    medians = []
    for case in range(len(CASES)):
        turns = [[ask(timer, case) for timer in timers] for _ in range(1 + rounds)][1:]  # the first warms up
        medians.append([statistics.median(times) for times in zip(*turns, strict=True)])
    for timer in timers:
        timer.communicate()
    return medians


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of the release to compare with")
    parser.add_argument("--rounds", type=int, default=21, help="turns of each checkout, for each case")
    parser.add_argument("--compiles", type=int, default=2, help="turns at the first step; 0 skips it")
    args = parser.parse_args()
    checkouts = [args.other.resolve(), ROOT]
    print("| | other | this | ratio |\n|---|---|---|---|")
    for name, (other, this) in zip(CASES, step_times(checkouts, args.rounds), strict=True):
        print(f"| {name}, µs a step | {1e6 * other:.1f} | {1e6 * this:.1f} | {this / other:.2f} |")
    for name, env_id in {"paper": PAPER, "urban": URBAN}.items() if args.compiles else ():
        turns = [[first_step_s(checkout, env_id) for checkout in checkouts] for _ in range(args.compiles)]
        other, this = (statistics.median(times) for times in zip(*turns, strict=True))
        print(f"| {name}, first step of a new install, s | {other:.1f} | {this:.1f} | {this / other:.2f} |")


if __name__ == "__main__":
    main()
