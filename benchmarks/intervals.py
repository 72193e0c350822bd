"""How long the tables and summary.csv of a large comparison take: `python benchmarks/intervals.py [SEEDS]`."""

import sys
import time

import numpy as np

from d2d_gym import Scenario
from d2d_gym.evaluation import Comparison
from d2d_gym.evaluation.episode import METRICS, Episode

LABELS = ["none", "ecore", "calb", "ceea", "priced"]


def main(n_seeds: int) -> None:
    """Time the statistics on made-up episodes of the default policies."""
    rng, seeds = np.random.default_rng(0), list(range(n_seeds))
    episodes = [
        Episode(label, seed, {name: rng.random() for name in METRICS}, rng.exponential(size=60).tolist())
        for label in LABELS
        for seed in seeds
    ]
    comparison = Comparison(Scenario(), LABELS, seeds, "ceea", episodes)
    start = time.process_time()
    comparison.table()
    print(f"{n_seeds:,} seeds: the table after {time.process_time() - start:.1f} s of CPU time")
    for label in LABELS:
        for metric in METRICS:
            comparison.paired(label, metric=metric)
    print(f"every paired difference after {time.process_time() - start:.1f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
