"""Evaluating policies on identical seeds; see docs/how-to/evaluation.md."""

from d2d_gym.evaluation.folder.reopening import load_comparison, rebuild_report
from d2d_gym.evaluation.folder.robustness import load_robustness
from d2d_gym.evaluation.pictures import Picture, watch
from d2d_gym.evaluation.policies.actors import Actor
from d2d_gym.evaluation.policies.labels import parse_policies
from d2d_gym.evaluation.policies.specs import load_policy
from d2d_gym.evaluation.policies.wrapped import Wrapped
from d2d_gym.evaluation.report.comparison import Comparison
from d2d_gym.evaluation.run_compare import PolicyFailedWarning, compare
from d2d_gym.evaluation.run_robustness import Robustness, robustness

__all__ = [
    "Actor",
    "Comparison",
    "Picture",
    "PolicyFailedWarning",
    "Robustness",
    "Wrapped",
    "compare",
    "load_comparison",
    "load_policy",
    "load_robustness",
    "parse_policies",
    "rebuild_report",
    "robustness",
    "watch",
]
