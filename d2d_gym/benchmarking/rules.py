"""The numbers in the benchmark's rules, which docs/start/benchmark.md states in words."""

from d2d_gym import limits

TASKS = ("D2DCluster-v0", "D2DCapacity-v0", "D2DUrban-v1")
SEEDS = limits.SCORING_SEEDS
TRACKS = ("observation", "simulator")
BUDGETS = {"small": 50_000, "full": 250_000}  # network steps of one training run
LEAST_RUNS = 3  # training seeds of a learner


def budget_of(steps: int | None) -> str | None:
    """The smallest budget that holds these steps, or "over". None for a rule, or if the steps are not known."""
    return next((name for name, most in BUDGETS.items() if steps <= most), "over") if steps else None
