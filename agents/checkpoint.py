"""The checkpoint format: one safetensors file with JSON in its header, so reading it runs no code."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, deserialize
from safetensors.numpy import save

from d2d_gym import limits
from d2d_gym.errors import InputError
from d2d_gym.io.files import atomic_path

# The version of checkpoints and run folders. Format 1 is always "ppo" on the columns `RELEASED`. Format 2 adds the
# algorithm, the observation's columns and what the run was trained with. Format 3 adds own algorithms and overrides.
FORMAT_VERSION = 3
BEST, LAST, UNTRAINED = "best.safetensors", "last.safetensors", "untrained.safetensors"
Tensors = dict[str, np.ndarray]
_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "I64": "<i8"}  # I64 is for counters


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


def write_checkpoint(path: Path, tensors: Tensors, facts: dict[str, Any]) -> None:
    """Replace `path` atomically by these tensors and JSON values."""
    arrays = {name: np.asarray(values, order="C") for name, values in tensors.items()}
    with atomic_path(path) as scratch:
        scratch.write_bytes(
            save(arrays, {"d2d-gym": json.dumps({"format_version": FORMAT_VERSION, **facts})})
        )


def read_checkpoint(path: Path) -> tuple[Tensors, dict[str, Any]]:
    """A checkpoint's tensors and facts. Half-precision tensors come back as float32.

    The file is read whole rather than memory-mapped, so a run may replace it meanwhile, even on Windows.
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
    if dtype not in _TYPES or (dtype == "I64" and name.startswith("agent.") and shape):
        raise InputError(f"{path} holds {name} as {dtype}: save the weights as float32, float16 or bfloat16")
    values = np.frombuffer(data, _TYPES[dtype])
    if dtype == "BF16":  # the upper half of a float32; NumPy has no such type
        values = (values.astype(np.uint32) << 16).view(np.float32)
    return values.astype(np.float32 if dtype == "F16" else values.dtype).reshape(shape)
