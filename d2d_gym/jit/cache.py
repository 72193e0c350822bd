"""The cache of compiled code on disk.

Numba's own cache notices changes only to a function's file, and raises on a truncated file or a full disk. This one
names each file after everything that the function bakes in, and compiles again if a file cannot be read.
"""

import dataclasses
import functools
import gc
import hashlib
import os
import pickle
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum, EnumType
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize

_LONGEST_WAIT_S = 300  # for another process to compile; after that, it is assumed to have stopped
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "numba"}  # their versions are part of each file's name


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def _names(code: CodeType) -> list[str]:
    nested = (name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner))
    return [*code.co_names, *nested]


def baked_in(value: Any, names: tuple[str, ...] = (), seen: dict[Any, Any] | None = None) -> str:
    """A text that changes with a function's code and with every constant, array and callee that it reads.

    `names` are those that the reading function uses, which tell what it takes from a module, class or object.
    """
    seen = {} if seen is None else seen
    if type(value).__module__.startswith(("numba.", "d2d_gym.jit.")) and hasattr(value, "__wrapped__"):
        return baked_in((getattr(value, "targetoptions", None), value.__wrapped__), (), seen)
    if isinstance(value, FunctionType):
        if value in seen:
            return f"@{seen[value]}"
        seen[value], names = len(seen), tuple(_names(value.__code__))
        read = [value.__globals__.get(name) for name in names]
        closed = [cell.cell_contents for cell in value.__closure__ or ()]
        return _digest(
            baked_in((value.__code__, value.__defaults__, vars(value), *read, *closed), names, seen)
        )
    if isinstance(value, CodeType):
        return baked_in((value.co_code, value.co_consts, value.co_names, value.co_varnames), names, seen)
    if isinstance(value, Enum):
        return baked_in((type(value), value.name), names, seen)
    if isinstance(value, tuple | list):
        return repr([getattr(value, "_fields", ()), *(baked_in(item, names, seen) for item in value)])
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{value.tobytes().hex()}"
    if isinstance(value, dict):
        return baked_in(tuple(value.items()), names, seen)
    if isinstance(value, set | frozenset):
        return repr(sorted(map(repr, value)))
    if isinstance(value, str | bytes | int | float | complex | np.generic | np.dtype | slice | None):
        return repr(value)
    return _attributes(value, names, seen)


def _attributes(value: Any, names: tuple[str, ...], seen: dict[Any, Any]) -> str:
    """`baked_in` for a module, a class or any other object."""
    home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    label = getattr(value, "__name__", None)
    if (home or type(value).__module__).partition(".")[0] in _LIBRARIES:
        return label or re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))
    if (id(value), names) in seen:
        return f"@{seen[id(value), names][0]}"
    seen[id(value), names] = len(seen), value  # holding the value keeps its id from being used again
    if isinstance(value, ModuleType):
        parts = {name: vars(value)[name] for name in names if name in vars(value)}
    elif isinstance(value, EnumType):
        parts = {name: member.value for name, member in value.__members__.items()}  # type: ignore[var-annotated]
    else:
        own = ["_fields", "_field_defaults"] if isinstance(value, type) else ["__class__", "__dict__"]
        own += [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        parts = {name: getattr(value, name, None) for name in (*own, *names)}
    return f"{label}{baked_in(parts, names, seen)}"


@contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes millions of objects that live on, which the garbage collector would visit again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _described(kind: Any) -> str:
    """A Numba type with the field names of its named tuples, which its own text leaves out."""
    parts = kind if isinstance(kind, tuple) else getattr(kind, "types", ())
    return f"{kind}{getattr(kind, 'fields', None) if parts else ''}{[_described(part) for part in parts]}"


class Cache(caching.NullCache):
    """The compiled signatures of one function, in the folder that Numba would choose.

    `variant` is added to the names of the files, so that two ways of compiling do not delete each other's.
    """

    def __init__(self, function: FunctionType, options: dict[str, Any], variant: str = "") -> None:
        self._function, self._options, self._variant = function, options, variant

    @functools.cached_property
    def _numbas(self) -> Any:
        try:
            return caching.CompileResultCacheImpl(self._function)
        except RuntimeError:  # neither the install nor the user's cache folder is writable
            return None

    @property
    def cache_path(self) -> str | None:
        """The folder, if any is writable."""
        return self._numbas and self._numbas.locator.get_cache_path()

    @functools.cached_property
    def _stem(self) -> str:
        name = self._function.__qualname__.replace("<", "").replace(">", "")
        return f"{Path(self._function.__code__.co_filename).stem}.{name}{self._variant}"

    @functools.cached_property
    def _source(self) -> str:
        own = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
        return _digest(f"{baked_in((self._function, self._options))}{own}")

    def _file(self, sig: Any, context: Any) -> Path | None:
        if self.cache_path is None:
            return None
        machine = (context.codegen().magic_tuple(), numba.__version__, np.__version__, sys.version)
        settings = [repr(getattr(numba.config, name)) for name in ("BOUNDSCHECK", "OPT")]
        key = _digest(f"{self._function.__module__}{_described(sig)}{machine}{settings}")
        return Path(self.cache_path, f"{self._stem}-{self._source}-{key}.nbc")

    def _read(self, sig: Any, context: Any) -> bytes | None:
        file = self._file(sig, context)
        try:
            content = file.read_bytes() if file else b""
        except OSError:
            return None
        return content[32:] if hashlib.sha256(content[32:]).digest() == content[:32] else None

    def holds(self, sig: Any, context: Any) -> bool:
        """Whether a whole file for this signature is there."""
        return self._read(sig, context) is not None

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Keep other processes from compiling this function meanwhile, where the folder allows a lock."""
        import filelock

        with ExitStack() as stack:
            if self.cache_path is not None:
                with suppress(OSError, NotImplementedError):  # a timeout is an OSError
                    lock = filelock.FileLock(Path(self.cache_path, f"{self._stem}.lock"), _LONGEST_WAIT_S)
                    stack.enter_context(lock)
            yield

    @contextmanager
    def compiling(self, sig: Any, context: Any, notice: str) -> Iterator[None]:
        """Wrap a compile. If the signature is not cached, wait for this process's turn and print `notice`."""
        if self.holds(sig, context):
            yield
            return
        with self.turn(), _no_collection():
            if notice and not self.holds(sig, context):  # another process may have compiled it meanwhile
                print(notice, file=sys.stderr, flush=True)
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled function, or None."""
        if (content := self._read(sig, target_context)) is None:
            return None
        target_context.refresh()
        try:
            return self._numbas.rebuild(target_context, pickle.loads(content))
        except (AttributeError, ImportError):  # it names a class that has moved
            return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store a compiled function behind its checksum, and drop those of its older sources."""
        file = self._file(sig, cres.target_context)
        if file is None or not self._numbas.check_cachable(cres):
            return
        content, scratch = serialize.dumps(self._numbas.reduce(cres)), file.with_suffix(f".{os.getpid()}.tmp")
        with suppress(OSError):
            try:
                for other in file.parent.glob(f"{self._stem}-*.nbc"):
                    if self._source not in other.name:
                        other.unlink()
                scratch.write_bytes(hashlib.sha256(content).digest() + content)
                scratch.replace(file)
            finally:
                scratch.unlink(missing_ok=True)
