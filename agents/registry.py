"""The algorithms by name: the built-in ones, those added at run time, and a user's own as FILE.py:NAME."""

import os
from collections import ChainMap
from contextlib import suppress
from pathlib import Path
from typing import Any

from d2d_gym.agents.algorithm import Algorithm, Deferred
from d2d_gym.agents.general.learners import LEARNERS
from d2d_gym.agents.pair_values.algorithm import PAIRS
from d2d_gym.agents.priced_ppo.algorithm import PPO
from d2d_gym.errors import InputError, suggest
from d2d_gym.own_code import import_object, remembered_code
from d2d_gym.scenario import PRESETS, Scenario

_DCG = Deferred(
    "a general graph learner that coordinates links",
    steps=230_400,
    n_envs=8,
    place="d2d_gym.agents.coordination_graph:DCG",
    default_for=lambda scenario: scenario.conflicts_per_user > 0 and scenario.reward is None,
)
ALGORITHMS = ChainMap[str, Any]({}, LEARNERS, {"ppo": PPO, "dcg": _DCG, "pairs": PAIRS})


def default_algo(scenario: Scenario) -> str:
    """The first algorithm that suits the scenario, or else "ppo", which can learn any."""
    return next((name for name, algorithm in ALGORITHMS.items() if algorithm.suits(scenario)), "ppo")


def default_algos() -> dict[str, list[str]]:
    """Each algorithm that is the default of some environment ids, with those ids."""
    ids: dict[str, list[str]] = {}
    for env_id, scenario in PRESETS.items():
        ids.setdefault(default_algo(scenario), []).append(env_id)
    return ids


def register(spec: Any) -> str:
    """The name in `ALGORITHMS` of what a user gave. Own code is imported, and entered without its folder."""
    if not isinstance(spec, str):
        raise InputError('algo must be a name: set ALGORITHMS["mine"] to the algorithm, and give algo="mine"')
    if spec in ALGORITHMS:
        return spec
    module, _, attribute = spec.rpartition(":")
    if not module:
        raise InputError(f"unknown algo {spec!r}: {suggest(spec, ALGORITHMS)} (or give FILE.py:NAME)")
    if not isinstance(algorithm := import_object(module, attribute), Algorithm):
        raise InputError(f"{spec} must be an instance of Learner or of Algorithm, got {algorithm!r:.80}")
    ALGORITHMS[name := os.path.basename(spec)] = algorithm
    return name


def stored_algorithm(name: str, file: Path | None = None) -> Algorithm:
    """The algorithm that a file names. Own code is imported only if the user has named it too, now or in training."""
    for spec in map(str.strip, os.environ.get("D2D_GYM_ALGOS", "").split(",")):
        if spec and os.path.basename(spec) == name:
            register(spec)
    if file and name not in ALGORITHMS and os.path.basename(spec := remembered_code(file)) == name:
        with suppress(InputError):  # The file may have moved, and the advice below then helps.
            register(spec)
    if name in ALGORITHMS:
        return ALGORITHMS[name]
    if ":" not in name:
        raise InputError(f"unknown algo {name!r}: add it to ALGORITHMS, as the program that trained it did")
    raise InputError(
        f"it needs the Python code {name}. If you trust that code, give its path: as --algo {name} to train, "
        f"or in the environment variable D2D_GYM_ALGOS={name} to any command"
    )
