"""The paper's table, figures and stated numbers, reproduced."""

from d2d_gym.paper.record import Reproduction, load_reproduction

__all__ = ["Reproduction", "load_reproduction"]
