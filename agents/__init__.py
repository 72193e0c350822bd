"""The learned agents: their networks, their algorithms and the shipped weights."""

from d2d_gym.agents.agent import Agent
from d2d_gym.agents.settings import Settings
from d2d_gym.agents.storage import load_agent

__all__ = ["Agent", "Settings", "load_agent"]
