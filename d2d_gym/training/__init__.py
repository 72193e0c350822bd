"""Training runs and their folders; see docs/how-to/training.md. Importing this loads torch."""

from d2d_gym.training.group import RunGroup
from d2d_gym.training.run import Run

__all__ = ["Run", "RunGroup"]
