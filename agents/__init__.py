"""The learned agents: their networks, their algorithms and the shipped weights. Importing this loads no torch."""

import importlib
from typing import TYPE_CHECKING, Any

from d2d_gym.agents.algorithm import Algorithm
from d2d_gym.agents.general.learners import LEARNERS, Learner
from d2d_gym.agents.pair_values.agent import PairAgent
from d2d_gym.agents.priced_ppo.agent import Agent
from d2d_gym.agents.registry import ALGORITHMS
from d2d_gym.agents.settings import Settings
from d2d_gym.agents.storage import load_agent

if TYPE_CHECKING:
    from d2d_gym.agents.general.agent import GeneralAgent
    from d2d_gym.agents.general.graph_policy import GraphPolicy

__all__ = [
    "ALGORITHMS",
    "LEARNERS",
    "Agent",
    "Algorithm",
    "GeneralAgent",
    "GraphPolicy",
    "Learner",
    "PairAgent",
    "Settings",
    "load_agent",
]

_LOADED_ON_USE = {"GeneralAgent": "general.agent", "GraphPolicy": "general.graph_policy"}


def __getattr__(name: str) -> Any:
    if name not in _LOADED_ON_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LOADED_ON_USE[name]}"), name)
