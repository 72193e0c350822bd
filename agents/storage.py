"""Agents on disk. A checkpoint is one safetensors file with JSON in its header, so loading it runs no code."""

import dataclasses
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from safetensors import SafetensorError, deserialize
from safetensors.numpy import save

from d2d_gym import limits
from d2d_gym.agents.columns import RELEASED, check_same, checked_layout
from d2d_gym.agents.pair_values.agent import PairAgent, PairConfig
from d2d_gym.agents.pair_values.inputs import LAYOUT
from d2d_gym.agents.priced_ppo.agent import Agent, AgentConfig
from d2d_gym.errors import InputError
from d2d_gym.io.files import atomic_path
from d2d_gym.scenario import Scenario

# Of checkpoints and run folders. Format 2 records the algorithm and the observation's columns, and in the last
# checkpoint what the run was trained with. Format 1 is always "ppo" on the columns `RELEASED`.
FORMAT_VERSION = 2
SHIPPED = Path(__file__).with_name("weights")
BEST, LAST, UNTRAINED = "best.safetensors", "last.safetensors", "untrained.safetensors"
Tensors = dict[str, np.ndarray]

# The shipped agents: "pretrained" names the first file in SHIPPED whose test the scenario passes, or else the default.
# A file may hold any algorithm's agent.
_SHIPPED_FOR: dict[str, Callable[[Scenario], bool]] = {
    "capacity.safetensors": lambda scenario: scenario.throughput_weight > 0 and scenario.energy_weight == 0,
    "urban.safetensors": lambda scenario: scenario.observation == "extended",
}
_SHIPPED_DEFAULT = "cluster.safetensors"
PRETRAINED = ("pretrained", "ppo")  # the names of the shipped agent; the second is its older one
_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "I64": "<i8"}  # I64 is for counters


class StoredAgent(Protocol):
    """What `Agent`, `PairAgent` and `GeneralAgent` have in common."""

    algo: str
    action_mode: str
    config: Any
    weights: Tensors

    @property
    def fingerprint(self) -> str:
        """Changes with the weights."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """The action for the environment's own observation, and `state`."""


def check_version(facts: Any, path: Path) -> None:
    """Refuse the JSON of a file that is not ours, or is from a later format."""
    if not isinstance(facts, dict) or not isinstance(facts.get("format_version"), int):
        raise InputError(f"{path} was not written by d2d-gym train")
    if facts["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {facts['format_version']}, newer than {FORMAT_VERSION}: upgrade d2d-gym"
        )


def prefixed(prefix: str, tensors: dict[str, Any]) -> dict[str, Any]:
    """The tensors, each renamed `PREFIX.NAME`."""
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def section(prefix: str, tensors: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `prefixed`."""
    start = prefix + "."
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}


def save_checkpoint(path: Path, agent: StoredAgent, more: Tensors, **facts: Any) -> None:
    """Replace `path` atomically by the agent, `more` tensors and `facts`, which are JSON values."""
    tensors = {**prefixed("agent", agent.weights), **more}
    config = agent.config
    if isinstance(agent, Agent):
        config = dataclasses.asdict(config) | {"columns": RELEASED}
    elif isinstance(agent, PairAgent):
        config = dataclasses.asdict(config) | {"columns": LAYOUT}
    facts = {"format_version": FORMAT_VERSION, "algo": agent.algo, "config": config, **facts}
    with atomic_path(path) as scratch:
        scratch.write_bytes(save(tensors, {"d2d-gym": json.dumps(facts)}))


def read_checkpoint(path: Path) -> tuple[Tensors, dict[str, Any]]:
    """A checkpoint's tensors and facts. Half-precision tensors come back as float32.

    The file is read at one go and not mapped, so a run may replace it meanwhile, on Windows too.
    """
    if os.path.getsize(path) > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{path} is over the limit of {limits.MAX_FILE_BYTES / 2**30:g} GiB for a checkpoint"
        )
    content = Path(path).read_bytes()
    try:
        stored = deserialize(content)
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        facts = json.loads((header.get("__metadata__") or {}).get("d2d-gym", "null"))
    except (SafetensorError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged or is not a safetensors file: {error}") from None
    check_version(facts, path)
    return {name: _array(path, name, **tensor) for name, tensor in stored}, facts


def _array(path: Path, name: str, dtype: str, shape: list[int], data: bytes) -> np.ndarray:
    if dtype not in _TYPES or (dtype == "I64" and name.startswith("agent.")):
        raise InputError(f"{path} holds {name} as {dtype}: save the weights as float32, float16 or bfloat16")
    values = np.frombuffer(data, _TYPES[dtype])
    if dtype == "BF16":  # the upper half of a float32; NumPy has no such type
        values = (values.astype(np.uint32) << 16).view(np.float32)
    return values.astype(np.float32 if dtype == "F16" else values.dtype).reshape(shape)


def agent_from(path: Path, tensors: Tensors, facts: dict[str, Any], scenario: Scenario | None = None) -> Any:
    """The agent in what `read_checkpoint(path)` returned, checked against today's columns and the scenario."""
    try:
        config, weights = dict(facts["config"]), section("agent", tensors)
        if facts.get("algo") == PairAgent.algo:
            check_same(checked_layout(config.pop("columns")), LAYOUT)
            if scenario is not None and scenario.observation != "extended":
                raise InputError('this agent needs a scenario with observation="extended"')
            return PairAgent(PairConfig(**config), weights)
        if facts.get("algo", "ppo") != "ppo":
            from d2d_gym.agents.general.agent import GeneralAgent  # loads torch

            return GeneralAgent(config, weights, scenario)
        if facts["format_version"] > 1:
            check_same(checked_layout(config.pop("columns")), RELEASED)
        return Agent(AgentConfig(**config), weights)
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} does not hold a whole agent: {error!r}") from None


def _checkpoint_path(source: str | os.PathLike, scenario: Scenario | None) -> Path:
    if source in PRETRAINED:
        fitting = (name for name, fits in _SHIPPED_FOR.items() if scenario is not None and fits(scenario))
        return SHIPPED / next(fitting, _SHIPPED_DEFAULT)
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
    """Load a trained agent. No code in the file is run.

    Args:
        source: `"pretrained"` for the shipped agent, a run's folder for its best agent, or a `.safetensors` file.
        scenario: The task that it will play. The shipped agent is the capacity agent if this rewards throughput and does
            not charge for energy, or else the urban agent if it has the extended observation. It keeps to this
            scenario's `energy_budget`. An own agent stays as trained.

    Returns:
        An `Agent`, a `PairAgent`, or a `GeneralAgent` for a general learner's run. All have `predict`,
        `action_mode`, `algo` and `fingerprint`.

    Raises:
        InputError: If the file is no whole checkpoint, or its agent cannot serve the observation's columns or
            the scenario's sizes.
    """
    path = _checkpoint_path(source, scenario)
    agent = agent_from(path, *read_checkpoint(path), scenario)
    if source in PRETRAINED and scenario and isinstance(agent, PairAgent):
        return PairAgent(agent.config.following(scenario), agent.weights)
    return (
        _following(agent, scenario)
        if source in PRETRAINED and scenario and isinstance(agent, Agent)
        else agent
    )


def _following(agent: Agent, scenario: Scenario) -> Agent:
    """A shipped agent that prices energy against the scenario's budget, or not at all if energy is free.

    Any other `energy_weight` leaves the slope as trained: the actor's corrections are fitted to it, and the agent
    scores less with the scenario's own.
    """
    if not agent.config.energy_slope or scenario.reward is not None:
        return agent
    changes: dict[str, Any] = {"energy_budget": scenario.energy_budget}
    config = dataclasses.replace(agent.config, **changes if scenario.energy_weight else {"energy_slope": 0.0})
    return Agent(config, agent.weights)
