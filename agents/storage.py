"""Agents on disk. A checkpoint is one safetensors file with JSON in its header, so loading it runs no code."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from d2d_gym.agents.agent import Agent, AgentConfig
from d2d_gym.errors import InputError
from d2d_gym.io.files import atomic_path
from d2d_gym.scenario import Scenario

FORMAT_VERSION = 1  # of checkpoints and run folders
SHIPPED = Path(__file__).with_name("weights")
BEST, LAST = "best.safetensors", "last.safetensors"
Tensors = dict[str, np.ndarray]


def check_version(facts: Any, path: Path) -> None:
    if not isinstance(facts, dict) or not isinstance(facts.get("format_version"), int):
        raise InputError(f"{path} was not written by d2d-gym train")
    if facts["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {facts['format_version']}, newer than {FORMAT_VERSION}: upgrade d2d-gym"
        )


def prefixed(prefix: str, tensors: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def section(prefix: str, tensors: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `prefixed`."""
    start = prefix + "."
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}


def save_checkpoint(path: Path, agent: Agent, more: Tensors, **facts: Any) -> None:
    tensors = {**prefixed("agent", agent.weights), **more}
    facts = {"format_version": FORMAT_VERSION, "config": dataclasses.asdict(agent.config), **facts}
    with atomic_path(path) as scratch:
        scratch.write_bytes(save(tensors, {"d2d-gym": json.dumps(facts)}))


def read_checkpoint(path: Path) -> tuple[Tensors, dict[str, Any]]:
    try:
        with safe_open(path, "np") as stored:
            facts = json.loads((stored.metadata() or {}).get("d2d-gym", "null"))
            check_version(facts, path)
            return {name: stored.get_tensor(name).copy() for name in stored.keys()}, facts  # noqa: SIM118
    except (SafetensorError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged or is not a safetensors file: {error}") from None


def _checkpoint_path(source: str | os.PathLike, scenario: Scenario | None) -> Path:
    if source == "ppo":
        capacity = scenario is not None and scenario.throughput_weight > 0 and scenario.energy_weight == 0
        return SHIPPED / ("capacity.safetensors" if capacity else "cluster.safetensors")
    path = Path(source)
    if path.is_dir():
        if not (path / BEST).is_file():
            raise InputError(f"{path} is not a folder that d2d-gym train wrote: it has no {BEST}")
        return path / BEST
    if not path.is_file():
        raise InputError(f"no agent at {path}: give 'ppo', a run folder or a .safetensors file")
    return path


def load_agent(source: str | os.PathLike = "ppo", scenario: Scenario | None = None) -> Agent:
    """The shipped agent `"ppo"`, the best of a run folder, or a checkpoint.

    `"ppo"` is the capacity agent if `scenario` rewards throughput and does not charge for energy.
    """
    path = _checkpoint_path(source, scenario)
    tensors, facts = read_checkpoint(path)
    try:
        return Agent(AgentConfig(**facts["config"]), section("agent", tensors))
    except (InputError, KeyError, TypeError) as error:
        raise InputError(f"{path} does not hold a whole agent: {error}") from None
