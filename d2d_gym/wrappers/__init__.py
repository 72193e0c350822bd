"""The environments as other libraries want to see them. Importing this loads neither torch nor PettingZoo."""

from d2d_gym.wrappers.graph import to_graph
from d2d_gym.wrappers.per_user import PerUser
from d2d_gym.wrappers.rows import per_user_options, row_names, user_rows

__all__ = ["PerUser", "per_user_options", "row_names", "to_graph", "user_rows"]
