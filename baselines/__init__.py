"""The paper's policies and our own baselines, by name."""

import importlib
import inspect
from typing import Any

from d2d_gym.baselines.common.policy import Policy
from d2d_gym.errors import InputError, suggest

__all__ = ["POLICIES", "Policy", "make_policy"]

POLICIES = {
    "none": "none.NoClustering",
    "random": "random.RandomClustering",
    "core": "core.CORE",
    "ecore": "ecore.ECORE",
    "calb": "calb.CaLB",
    "ceea": "ceea.CEEa",
    "cs": "cs.CS",
    "ilp": "ilp.ILP",
    "ilp-energy": "ilp_energy.EnergyILP",
    "priced": "priced.Priced",
    "load": "load.LoadPriced",
    "rsrp": "rsrp.RSRP",
    "margin": "margin.Margin",
    "planned": "planned.Planned",
    "search": "search.Search",
    "backlog": "backlog.Backlog",
    "rollout": "rollout.Rollout",
}


def make_policy(name: str, /, env: Any = None, **options: Any) -> Policy:
    """Build a baseline, such as `make_policy("ilp-energy", w=0.5)`.

    Args:
        name: A key of `POLICIES`.
        env: The environment in which `predict` will act, single or vectorised. `assign` needs none.
        **options: The arguments of the baseline's class.

    Returns:
        The policy, ready for its first episode.

    Raises:
        InputError: The name or an option is unknown, or a value is out of range.
    """
    if not isinstance(name, str) or name not in POLICIES:
        raise InputError(f"unknown policy {name!r}: {suggest(name, POLICIES)}")
    module, _, class_name = POLICIES[name].partition(".")
    policy_class = getattr(importlib.import_module(f"{__name__}.{module}"), class_name)
    known = inspect.signature(policy_class).parameters
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values())
    for option in () if open_ended else options.keys() - known:
        hint = suggest(option, known) if known else "it takes none"
        raise InputError(f"policy {name!r} has no option {option!r}: {hint}")
    policy = policy_class(**options)
    return policy if env is None else policy.bind(env)
