"""A digest of a policy that is the same in every process, and changes with its code, options or weights.

A pickle would not do: it names an importable function without its code, and holds memory addresses.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from d2d_gym.own_code import is_own_code

_PLAIN = (str, bytes, int, float, complex, type(None), np.generic, np.dtype, range, Path)


def fingerprint(thing: Any) -> str:
    """Follows attributes, closures and the globals that own code reads. A `fingerprint` attribute overrides it."""
    digest, todo = hashlib.sha256(), [thing]
    seen: dict[int, tuple[int, Any]] = {}  # holding each object keeps its id from being used again
    while todo:
        item = todo.pop()
        if isinstance(item, _PLAIN):
            digest.update(item if isinstance(item, bytes) else repr(item).encode(errors="replace"))
        elif id(item) in seen and not isinstance(item, tuple):
            digest.update(b"@%d" % seen[id(item)][0])
        else:
            if not isinstance(item, tuple):
                seen[id(item)] = len(seen), item
            parts = list(_parts(item))
            digest.update(f"{type(item).__name__}({len(parts)})".encode())
            todo += parts
        digest.update(b";")
    return digest.hexdigest()[:16]


def _parts(item: Any) -> Iterator[Any]:
    if isinstance(item, ModuleType):
        yield item.__name__
    elif isinstance(item, type):
        yield item.__qualname__
        if is_own_code(item.__module__):
            yield from item.__bases__
            for name, value in vars(item).items():
                if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_")):
                    yield name, value
    elif isinstance(getattr(item, "fingerprint", None), str):
        yield item.fingerprint
    elif isinstance(item, FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, CodeType):
        yield from (item.co_code, item.co_names, item.co_consts, item.co_varnames)
    elif isinstance(item, MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, np.ndarray):
        yield from (item.shape, item.dtype, item.tolist() if item.dtype.hasobject else item.tobytes())
    elif isinstance(item, Mapping):
        yield from item.items()
    elif isinstance(item, list | tuple):
        yield from item
    elif isinstance(item, set | frozenset):
        yield from sorted(item, key=repr)
    else:
        yield from _object_parts(item)


def _function_parts(function: FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__, getattr(function, "action_mode", None))
    if not is_own_code(function.__module__):
        yield from (function.__module__, function.__name__)
        return
    yield function.__code__
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # the variable has no value yet
            yield None
    uses = list(_names(function.__code__))
    for name in dict.fromkeys(name for opname, name in uses if opname == "LOAD_GLOBAL"):
        yield (value := function.__globals__.get(name))
        if isinstance(value, ModuleType) and is_own_code(value.__name__):
            yield [vars(value).get(attribute) for _, attribute in uses]


def _names(code: CodeType) -> Iterator[tuple[str, str]]:
    """Each instruction that names a global or an attribute, in nested functions too."""
    for instruction in dis.get_instructions(code):
        if instruction.opcode in dis.hasname:
            yield instruction.opname, instruction.argval
        elif isinstance(instruction.argval, CodeType):
            yield from _names(instruction.argval)


def _object_parts(item: Any) -> Iterator[Any]:
    torch = sys.modules.get("torch")
    yield type(item)
    if torch and isinstance(item, torch.Tensor):
        yield item.detach().cpu().double().numpy()
    elif torch and isinstance(item, torch.nn.Module):
        options = {name: value for name, value in vars(item).items() if isinstance(value, _PLAIN)}
        options.pop("training", None)
        yield from (options, item.state_dict(), list(item.children()))
    elif isinstance(item, property):
        yield item.fget
    elif inner := getattr(item, "__wrapped__", None):  # static and cached functions, and Numba's and JAX's
        yield inner
    else:
        try:
            reduced = item.__reduce_ex__(4)
        except Exception:  # a lock, a file or the like: its type must do
            return
        yield from (list(part) if isinstance(part, Iterator) else part for part in reduced)
