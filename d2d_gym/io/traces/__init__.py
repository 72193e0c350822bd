"""Mobility traces: reading them, and moving the users of an episode by them."""

from d2d_gym.io.traces.load import load_trace
from d2d_gym.io.traces.mobility import TraceMobility
from d2d_gym.io.traces.trace import Trace

__all__ = ["Trace", "TraceMobility", "load_trace"]
