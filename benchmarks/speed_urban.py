"""Time a whole step of D2DUrban-v1 against those of v0 and D2DFiles-v0, and Sionna's path loss and SINR, on one thread.

Sionna needs a Python of its own: pip install torch==2.13.0 sionna==2.2.0 gymnasium
"""

import argparse
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

_HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(_HERE), str(_HERE.parent)]

import gymnasium as gym  # noqa: E402
import numpy as np  # noqa: E402
from speed_timing import Timing, measure  # noqa: E402

from d2d_gym.env.observation import Observation, candidate_index, feature  # noqa: E402
from d2d_gym.io.maps import RadioMap  # noqa: E402
from d2d_gym.io.resolve import resolve_scenario  # noqa: E402
from d2d_gym.limits import FIRST_TRAINING_SEED  # noqa: E402
from d2d_gym.scenario import PRESETS  # noqa: E402

ENV_ID, EARLIER_ID, FILES_ID = "D2DUrban-v1", "D2DUrban-v0", "D2DFiles-v0"
N_USERS = PRESETS[ENV_ID].n_users
SIONNA_BATCHES = (1, 2, 4, 8, 16, 32, 64, 128)
TARGET, GOAL = 3, 10


def greedy(observation: Observation, with_files: bool = False) -> np.ndarray:
    """Grant best candidates from the largest measured gain down, so that clusters form as under a real policy."""
    gain, heads = feature(observation, "candidates", "gain_prbs")[:, 0], candidate_index(observation)[:, 0]
    if with_files:  # the users who had files in the last step, and those who are still setting up their links
        wanting = feature(observation, "users", "arrived_dl_bits") + np.isclose(
            feature(observation, "users", "link_age"), 1
        )
        gain = feature(observation, "candidates", "file_saved_s")[:, 0] * (wanting > 0)
    action, is_head = np.zeros(len(gain), np.int64), np.zeros(len(gain), bool)
    for i in np.argsort(-gain)[: np.count_nonzero(gain > 0)]:
        if not is_head[i] and not action[heads[i]]:
            action[i], is_head[heads[i]] = 1, True
    return action


def recorded(n_episodes: int, env_id: str = ENV_ID, **changes: Any) -> tuple[Callable[[], int], float]:
    """Work that replays episodes of `greedy`, resets included, and their mean number of members."""
    env, episodes, members = gym.make(env_id, **changes), dict[int, list[np.ndarray]](), []
    for seed in range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + n_episodes):
        (observation, _), episodes[seed], done = env.reset(seed=seed), [], False
        while not done:
            episodes[seed].append(greedy(observation, env_id == FILES_ID))
            observation, _, done, _, info = env.step(episodes[seed][-1])
            members.append(info["members"])

    def work() -> int:
        for seed, actions in episodes.items():
            env.reset(seed=seed)
            for action in actions:
                env.step(action)
        return len(members)

    return work, float(np.mean(members))


def finer(town: Any) -> RadioMap:
    """The same town, with each cell split into 3 by 4."""
    west, south, east, north = town.bounds_m
    x_m = np.linspace(west, east, 6 * len(town.x_m) + 1)[1::2]
    y_m = np.linspace(south, north, 8 * len(town.y_m) + 1)[1::2]
    gain_db, streets, buildings = (
        None if grid is None else grid.repeat(3, axis=-1).repeat(4, axis=-2)
        for grid in (town.gain_db, town.streets, town.buildings)
    )
    return RadioMap(gain_db, x_m, y_m, town.sites, streets, buildings)


def by_turns(works: tuple[Callable[[], int], ...], repeats: int, seconds: float) -> list[Timing]:
    """Time each work in turn, so that a change in the machine's speed affects all alike."""
    turns = [[measure(work, 1, seconds).median for work in works] for _ in range(repeats)]
    return [Timing(float(np.median(times)), min(times), max(times)) for times in zip(*turns, strict=True)]


def sionna(python: Path, batches: tuple[int, ...], repeats: int, seconds: float) -> dict[int, Timing]:
    """Seconds for one network at each batch size."""
    command = [str(word) for word in (python, _HERE / "speed_sionna.py", repeats, seconds, *batches)]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    lines = subprocess.check_output(command, env=os.environ | threads, text=True).splitlines()
    return {int(size): Timing(*map(float, times)) for size, *times in map(str.split, lines)}


def resident_mb() -> float:
    """The peak memory of this process."""
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e6


def row(label: str, time: Timing, *more: str) -> None:
    """Print a row of the table."""
    spread = f"{1e3 * time.median:.3g} ({1e3 * time.least:.3g} to {1e3 * time.most:.3g})"
    print(f"| {label} | {spread} | {' | '.join(more or ('', ''))} |", flush=True)


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sionna-python", type=Path, help="a Python that has Sionna 2.2 (default: skip it)")
    parser.add_argument(
        "--radio-map", type=Path, help="a scenario file with a map, such as that of examples/munich.py"
    )
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    short: dict[str, Any]
    repeats, seconds, short = (1, 0.0, {"n_steps": 3}) if args.quick else (5, 0.5, {})
    print("| One thread | ms for a network: median (range) | Members | Peak MB |\n|---|---|---|---|")
    (work, members), (earlier_work, earlier_members) = recorded(4, **short), recorded(4, EARLIER_ID, **short)
    files_work, files_members = recorded(2, FILES_ID, **short)
    ours, earlier, files = by_turns((work, earlier_work, files_work), 3 * repeats, seconds)
    row(f"our whole step, {N_USERS} users", ours, f"{members:.0f}", f"{resident_mb():.0f}")
    row(f"the same of {EARLIER_ID}", earlier, f"{earlier_members:.0f}", "")
    row(
        f"the same of {FILES_ID}: {files.median / ours.median:.2f} times as long",
        files,
        f"{files_members:.0f}",
        "",
    )
    if args.radio_map:
        mapped = resolve_scenario(ENV_ID, args.radio_map, **short)
        works = [recorded(4, scenario=s) for s in (mapped, mapped.replace(radio_map=finer(mapped.radio_map)))]
        usual, *times = by_turns((work, *(work for work, _ in works)), 3 * repeats, seconds)
        for label, time, (_, count) in zip(
            ("on the map", "with 12 times its cells"), times, works, strict=True
        ):
            row(f"the same {label}: {time.median / usual.median:.2f} times as long", time, f"{count:.0f}", "")
    if args.sionna_python:
        batches = SIONNA_BATCHES[:3] if args.quick else SIONNA_BATCHES
        theirs = sionna(args.sionna_python.absolute(), batches, repeats, seconds)
        for size, time in theirs.items():
            row(f"Sionna's path loss and SINR, batch of {size}", time)
    work, members = recorded(1, n_users=10 * N_USERS, **(short or {"n_steps": 30}))
    large = measure(work, repeats, seconds)
    row(f"our whole step, {10 * N_USERS:,} users", large, f"{members:.0f}", f"{resident_mb():.0f}")
    print(f"\nA step takes {ours.median / earlier.median:.2f} times as long as one of {EARLIER_ID}.")
    if args.sionna_python:
        ratio = min(time.median for time in theirs.values()) / ours.median
        verdicts = (f"{bound}×: {'met' if ratio >= bound else 'MISSED'}" for bound in (TARGET, GOAL))
        print(f"\nOurs is {ratio:.1f}× as fast as Sionna's best batch ({'; '.join(verdicts)}).")
    if args.quick:
        print("Quick run: the figures mean nothing.")


if __name__ == "__main__":
    main()
