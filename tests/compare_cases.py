"""What the tests of `compare` share."""

import csv
import tomllib

import numpy as np

from d2d_gym import Scenario
from d2d_gym.evaluation import compare

# One small cell and an interferer: links range from good to poor within D2D range, so relaying pays.
SMALL_TOML = """
n_users = 12
n_steps = 8
area = [-10, -20, 60, 20]
sites = [[0, 0, "small"], [100, 0, "small", false]]
"""
SMALL = Scenario(**tomllib.loads(SMALL_TOML))


def run(policies, seeds=range(3), **options):
    return compare(policies, seeds, **{"scenario": SMALL, "workers": 1, "progress": False} | options)


def metrics(comparison, label=None):
    """The rows without their timing, which alone may differ between runs."""
    skipped = ("decision_ms", "policy") if label else ("decision_ms",)
    rows = [row for row in comparison.episodes if label in (None, row["policy"])]
    return [{key: value for key, value in row.items() if key not in skipped} for row in rows]


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def direct(snapshot):
    return np.arange(snapshot.n_users)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}
