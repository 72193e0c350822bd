"""Saving and loading the agents of any algorithm, and choosing among the shipped ones."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from d2d_gym.agents.algorithm import StoredAgent  # noqa: F401 (released here)
from d2d_gym.agents.checkpoint import (  # noqa: F401 (all were released here)
    BEST,
    FORMAT_VERSION,
    LAST,
    UNTRAINED,
    Tensors,
    check_version,
    prefixed,
    read_checkpoint,
    section,
    write_checkpoint,
)
from d2d_gym.agents.columns import RELEASED
from d2d_gym.agents.pair_values.settings import can_observe
from d2d_gym.agents.registry import ALGORITHMS, OwnAlgo, algorithm_of, code_behind, code_facts, stored_algo
from d2d_gym.errors import InputError
from d2d_gym.own_code import entered
from d2d_gym.scenario import Scenario

SHIPPED = Path(__file__).with_name("weights")
PRETRAINED = ("pretrained", "ppo")  # the names of the shipped agent; the second is its older one
# The shipped agent is the first of these files whose test the scenario passes, or else the default.
_SHIPPED_FOR: dict[str, Callable[[Scenario], bool]] = {
    "capacity.safetensors": lambda scenario: scenario.throughput_weight > 0 and scenario.energy_weight == 0,
    "urban-v1.safetensors": lambda s: can_observe(s) and s.phone_limits and s.conflicts_per_user > 0,
    "urban.safetensors": can_observe,
}
_SHIPPED_DEFAULT = "cluster.safetensors"


def save_checkpoint(path: Path, agent: Any, more: Tensors, **facts: Any) -> None:
    """Replace `path` atomically by the agent, `more` tensors and the JSON `facts`, such as an own agent's `algo`."""
    algo = facts.get("algo") or agent.algo
    algo = algo if isinstance(algo, OwnAlgo) else stored_algo(algo)
    described = algorithm_of(algo).describe(agent) | code_facts(algo)
    write_checkpoint(path, prefixed("agent", agent.weights) | more, {"algo": algo} | described | facts)


def agent_from(
    path: Path,
    tensors: Tensors,
    facts: dict[str, Any],
    scenario: Scenario | None = None,
    algo: str | None = None,
) -> Any:
    """The agent in what `read_checkpoint(path)` returned, checked against today's columns and the scenario.

    `algo` is that of the run's `Settings`, if the caller has them.
    """
    try:
        config = dict(facts["config"]) | ({"columns": RELEASED} if facts["format_version"] == 1 else {})
        name = facts.get("loader") or facts.get("algo", "ppo")
        algo = algo if algo is not None and algo == name else stored_algo(name, path, facts.get("code"))
        with entered(code := code_behind(algo)):
            agent = algorithm_of(algo).load(config, section("agent", tensors), scenario)
        if code:
            code.claim(agent)
        return agent
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} does not hold a whole agent: {error!r}") from None


def shipped_path(scenario: Scenario | None) -> Path:
    """The weights of the shipped agent for a task. The JSON file beside them records its run."""
    if scenario is not None and scenario.file_traffic:
        raise InputError("no shipped agent is trained for file_traffic: train one, or use the rule 'backlog'")
    fitting = (name for name, fits in _SHIPPED_FOR.items() if scenario is not None and fits(scenario))
    return SHIPPED / next(fitting, _SHIPPED_DEFAULT)


def _checkpoint_path(source: str | os.PathLike, scenario: Scenario | None) -> Path:
    if source in PRETRAINED:
        return shipped_path(scenario)
    path = Path(source).expanduser()
    if path.is_dir():
        if (path / BEST).is_file():
            return path / BEST
        if runs := sorted(path.glob(f"seed-*/{BEST}")):
            raise InputError(f"{path} holds a run for each training seed: name one, such as {runs[0].parent}")
        raise InputError(f"{path} is not a folder that d2d-gym train wrote: it has no {BEST}")
    if not path.is_file():
        raise InputError(f"no agent at {path}: give 'pretrained', a run folder or a .safetensors file")
    return path


def load_agent(source: str | os.PathLike = "pretrained", scenario: Scenario | None = None) -> Any:
    """Load a trained agent. No code in the file is run, and the file alone imports none.

    Args:
        source: `"pretrained"` for the shipped agent, a run's folder for its best agent, or a `.safetensors` file.
        scenario: The task that it will play. The shipped agent is the capacity agent if this rewards throughput
            and does not charge for energy, or else an urban agent if it has the extended observation: that of
            `D2DUrban-v1` with phone limits and conflicts, and that of `v0` without. It keeps to this scenario's
            `energy_budget`. An own agent stays as trained.

    Returns:
        The agent of the algorithm that trained it. All have `predict` and `action_mode`, and those of the
        built-in algorithms also `algo` and `fingerprint`.

    Raises:
        InputError: If the file is no whole checkpoint, needs own code that you have not named, or holds an agent that
            cannot serve the observation's columns or the scenario's sizes.
    """
    path = _checkpoint_path(source, scenario)
    agent = agent_from(path, *read_checkpoint(path), scenario)
    return ALGORITHMS[agent.algo].following(agent, scenario) if source in PRETRAINED and scenario else agent
