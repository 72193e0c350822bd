"""Noticing that an own function changes state which no copy of it holds: in a closure, a class or a module.

Such state is watched and not copied, since it may be a large table, or a setting that the user changes on purpose.
"""

import functools
import inspect
import itertools
import operator
import pickle
import random
import sys
import types
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from d2d_gym.errors import InputWarning

_MOST_VALUES, _MOST_ITEMS, _MOST_ELEMENTS = 1000, 64, 1024  # read in all, of a container, and of an array
_BOOKKEEPERS = ("numba", "logging", "tqdm")  # Their objects change with use, and the gains do not.


def _is_library(module: str | None) -> bool:
    if (package := (module or "").partition(".")[0]) in ("builtins", "d2d_gym"):
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return "-packages" in file or file.startswith(inspect.__file__.removesuffix("inspect.py"))


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def _read_by(function: types.FunctionType) -> dict[str, Any]:
    """A function's closure and defaults, and unless it is a library's, what it names in the user's modules."""
    names = [] if _is_library(function.__module__) else sorted(_names(function.__code__))
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    for name, value in list(found.items()):
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            found |= {f"{name}.{inner}": vars(value)[inner] for inner in names if inner in vars(value)}
    return found | {"__defaults__": function.__defaults__, "__kwdefaults__": function.__kwdefaults__}


def _parts(value: Any) -> dict[Any, Any]:
    """What can be reached from a value in one step."""
    if isinstance(value, dict):
        return dict(itertools.islice(value.items(), _MOST_ITEMS))
    if isinstance(value, list | tuple | deque):
        return dict(enumerate(itertools.islice(value, _MOST_ITEMS)))
    if isinstance(value, types.FunctionType):
        return vars(value) | _read_by(value)
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.GeneratorType):
        return dict(inspect.getgeneratorlocals(value))
    if hasattr(type(value), "__self__") or inspect.ismethod(value):
        return {name: getattr(value, name, None) for name in ("__self__", "__func__")}
    if isinstance(value, type):
        return {} if _is_library(value.__module__) else {**vars(value), "__bases__": value.__bases__}
    if isinstance(value, types.ModuleType) or type(value).__module__.startswith(_BOOKKEEPERS):
        return {}
    return {**getattr(value, "__dict__", {}), "__class__": type(value)}


def _reading(value: Any) -> Any:
    """Something that changes when the value does, or None if only its parts can tell."""
    if isinstance(value, int | float | str | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.flat[:: 1 + value.size // _MOST_ELEMENTS].tobytes()
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return pickle.dumps(value)
    if type(value) is random.Random:
        return value.getstate()
    if isinstance(value, list | deque):
        return len(value) or None
    if isinstance(value, Iterator):
        return repr(value), operator.length_hint(value)
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Generator):
        return value.get_state().numpy().tobytes()
    if torch and isinstance(value, torch.Tensor):
        return id(value), None if value.is_inference() else value._version
    return None


def _state(function: Any) -> dict[tuple[Any, ...], Any]:
    """Readings of the global generators and of what the function reaches, nearest first, by the way to each."""
    state: dict[tuple[Any, ...], Any] = {
        ("np.random",): pickle.dumps(np.random.get_state()),
        ("random",): random.getstate(),
    }
    todo: deque[tuple[tuple[Any, ...], Any]] = deque([((), function)])
    if torch := sys.modules.get("torch"):
        todo.append((("torch's global generator",), torch.default_generator))
    opened = {}  # holds the values too, so that no id is used twice
    for _ in range(_MOST_VALUES):
        if not todo:
            break
        way, value = todo.popleft()
        with suppress(Exception):  # an object that cannot be read must not stop the episode
            if (reading := _reading(value)) is not None:
                state[way] = reading
            if id(value) not in opened:
                opened[id(value)] = value
                todo.extend(((*way, key), part) for key, part in _parts(value).items())
    return state


@contextmanager
def watched(name: str, function: Any) -> Iterator[None]:
    """Warn if the block changes what the scenario's own `function` reaches. A cache that only fills is no change."""
    before = _state(function)
    yield
    after = _state(function)
    for way, reading in before.items():
        if after.get(way, reading) != reading:
            variable = ".".join(key for key in way if isinstance(key, str) and not key.startswith("__"))
            remedy = (
                "keep the state in an object's attributes, and draw from the rng of its method reset(rng, scenario)"
                if name.endswith("_gains")
                else "let it depend on the distance alone"
            )
            message = (
                f"{name} changes state that all episodes share ({variable or 'an argument'}), so one seed may not give "
                f"one episode, and a batch may differ from single environments: {remedy}"
            )
            warnings.warn(message, InputWarning, stacklevel=1)  # from one place, so that it is shown once
            return
