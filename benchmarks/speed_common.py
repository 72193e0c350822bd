"""What the sections of the speed benchmark share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from speed_timing import Timing, episodes, measure

from d2d_gym.scenario import DEFAULT_ENV, PRESETS

SCENARIO = PRESETS[DEFAULT_ENV]
BATCH = 64
Table = list[Sequence[str]]  # the header, then the rows


@dataclass(frozen=True)
class Settings:
    quick: bool
    peer_python: Path | None

    def pick(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def time(self, work: Callable[[], int], seconds: float = 0.5) -> Timing:
        return measure(work, self.pick(5, 1), self.pick(seconds, 0))


def verdict(value: float, word: str, bound: float, unit: str = "×") -> str:
    """`word` is "at least", "at most" or "under"."""
    met = {"at least": value >= bound, "at most": value <= bound, "under": value < bound}[word]
    return f"{word} {bound:,g}{unit}: {'met' if met else 'MISSED'}"


def random_actions(*shape: int) -> list[np.ndarray]:
    """Half of the users stay direct and the rest ask a random candidate, so that clusters do form."""
    rng = np.random.default_rng(0)
    end = SCENARIO.n_candidates + 1
    return [rng.integers(1, end, shape) * rng.integers(2, size=shape) for _ in range(16)]


def single_work(n_users: int = SCENARIO.n_users) -> Callable[[], int]:
    return episodes(gym.make(DEFAULT_ENV, n_users=n_users), random_actions(n_users))


def batch_work(n_threads: int | None = None) -> Callable[[], int]:
    """An episode in each environment of a batch. The call that autoresets is timed, and counts as no step."""
    envs = gym.make_vec(DEFAULT_ENV, BATCH, n_threads=n_threads)
    actions = random_actions(BATCH, SCENARIO.n_users)
    envs.reset(seed=0)

    def work() -> int:
        for call in range(SCENARIO.n_steps + 1):
            envs.step(actions[call % len(actions)])
        return BATCH * SCENARIO.n_steps

    return work
