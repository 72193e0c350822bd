"""Evaluating policies on identical seeds; see docs/evaluation.md."""

from d2d_gym.evaluation.actors import Actor
from d2d_gym.evaluation.comparison import Comparison
from d2d_gym.evaluation.load import load_comparison, rebuild_report
from d2d_gym.evaluation.run import PolicyFailedWarning, compare
from d2d_gym.evaluation.shifted import Robustness, robustness
from d2d_gym.evaluation.specs import load_policy, parse_policies
from d2d_gym.evaluation.wrapped import Wrapped

__all__ = [
    "Actor",
    "Comparison",
    "PolicyFailedWarning",
    "Robustness",
    "Wrapped",
    "compare",
    "load_comparison",
    "load_policy",
    "parse_policies",
    "rebuild_report",
    "robustness",
]
