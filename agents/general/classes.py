"""Finding the classes of Stable-Baselines3 and sb3-contrib by name, and their keywords. Needs torch."""

import inspect
from typing import Any

import stable_baselines3
from torch import nn

from d2d_gym.agents.general.graph_policy import GraphPolicy
from d2d_gym.errors import require
from d2d_gym.fields import check_choice

# A checkpoint names its classes, and only these are looked up, so it cannot make us import other code.
_SB3 = ("A2C", "DDPG", "DQN", "PPO", "SAC", "TD3")
STOCK = (*_SB3, "CrossQ", "MaskablePPO", "QRDQN", "RecurrentPPO", "TQC", "TRPO")
ACTIVATIONS = {name: getattr(nn, name) for name in nn.modules.activation.__all__}


def algorithm_class(algorithm: str | type) -> Any:
    """The class itself, or the one of that name."""
    if not isinstance(algorithm, str):
        return algorithm
    check_choice("algorithm", algorithm, STOCK)
    return getattr(stable_baselines3 if algorithm in _SB3 else require("sb3_contrib", "dev"), algorithm)


def policies(algorithm: str | type) -> dict[str, Any]:
    """The policy classes that the algorithm can be given by name."""
    return algorithm_class(algorithm).policy_aliases | {"GraphPolicy": GraphPolicy}


def policy_class(algorithm: str | type, policy: str | type) -> Any:
    """The class itself, or the one of that name."""
    if not isinstance(policy, str):
        return policy
    check_choice("policy", policy, tuple(policies(algorithm)))
    return policies(algorithm)[policy]


def with_activation(options: dict[str, Any]) -> dict[str, Any]:
    """A policy's keywords, with torch's class in place of an activation's name."""
    if not isinstance(name := options.get("activation_fn"), str):
        return dict(options)
    check_choice("activation", name, tuple(ACTIVATIONS))
    return options | {"activation_fn": ACTIVATIONS[name]}


def keywords(kind: Any, without: tuple[str, ...]) -> dict[str, Any]:
    """The type of each keyword of a constructor, including those that it passes on as `**kwargs`."""
    found: dict[str, Any] = {}
    for parent in kind.__mro__:
        spec = inspect.getfullargspec(parent.__init__)
        hints = {name: hint for name, hint in spec.annotations.items() if not isinstance(hint, str)}
        found = {name: hints.get(name, Any) for name in spec.args[1:] + spec.kwonlyargs} | found
        if not spec.varkw:
            break
    return {name: hint for name, hint in found.items() if name not in without}
