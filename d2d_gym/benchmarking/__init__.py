"""The benchmark: a user's policies beside the stored scores of ours; see docs/start/benchmark.md."""

from d2d_gym.benchmarking.facts import Method
from d2d_gym.benchmarking.folder import load_benchmark
from d2d_gym.benchmarking.references import Reference, References, shipped_references
from d2d_gym.benchmarking.report import Benchmark
from d2d_gym.benchmarking.results import Row, TaskResult
from d2d_gym.benchmarking.run import benchmark

__all__ = [
    "Benchmark",
    "Method",
    "Reference",
    "References",
    "Row",
    "TaskResult",
    "benchmark",
    "load_benchmark",
    "shipped_references",
]
