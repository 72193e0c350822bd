"""The cache of compiled code on disk.

Numba's own cache notices changes only to a function's file, and raises on a truncated file or a full disk. This one
names each file after everything that the function bakes in, and compiles again if a file cannot be read.
"""

import functools
import gc
import hashlib
import os
import pickle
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
_LAYOUT = ("_fields", "_field_defaults", "rows")  # of a named tuple and of a table
_CONSTANT = (
    str | bytes | int | float | complex | np.generic | np.dtype | slice | Enum | numba.types.Type | None
)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def _names(code: CodeType) -> list[str]:
    nested = (name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner))
    return [*code.co_names, *nested]


def baked_in(value: Any, names: tuple[str, ...] = (), seen: dict[Any, int] | None = None) -> str:
    """A text that changes with a function's code and with every constant, array and callee that it reads.

    `names` are those that the reading function uses, which tell what it takes from a module.
    """
    seen = {} if seen is None else seen
    if isinstance(value, ModuleType):
        is_library = value.__name__.partition(".")[0] in (*sys.stdlib_module_names, "numpy", "numba")
        if is_library or (value, names) in seen:
            return value.__name__
        seen[value, names] = len(seen)
        return repr([(n, baked_in(vars(value)[n], names, seen)) for n in names if n in vars(value)])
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
    if isinstance(value, EnumType):
        return repr(value.__members__)
    if isinstance(value, tuple):
        return repr([getattr(value, "_fields", ()), *(baked_in(item, names, seen) for item in value)])
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{value.tobytes().hex()}"
    if isinstance(value, dict):
        return baked_in(tuple(value.items()), names, seen)
    if isinstance(value, set | frozenset):
        return repr(sorted(map(repr, value)))
    if isinstance(value, type):
        return f"{value.__qualname__}{[getattr(value, name, '') for name in _LAYOUT]}"
    if isinstance(value, _CONSTANT):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def _described(kind: Any) -> str:
    """A Numba type with the names of its named tuples and tables, which its own text leaves out."""
    parts = kind if isinstance(kind, tuple) else getattr(kind, "types", ())
    return f"{kind}{baked_in(getattr(kind, 'instance_class', None))}{[_described(part) for part in parts]}"


class Cache(caching.NullCache):
    """The compiled signatures of one function, in the folder that Numba would choose. Each `variant` has its own."""

    def __init__(self, function: FunctionType, options: dict[str, Any], variant: str = "") -> None:
        self._function, self._options, self._variant = function, options, variant

    @functools.cached_property
    def _numba_cache(self) -> Any:
        try:
            return caching.CompileResultCacheImpl(self._function)
        except RuntimeError:  # neither the install nor the user's cache folder is writable
            return None

    @property
    def cache_path(self) -> str | None:
        """The folder, if any is writable."""
        return self._numba_cache and self._numba_cache.locator.get_cache_path()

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
                lock = Path(self.cache_path, f"{self._stem}.lock")
                with suppress(OSError, NotImplementedError):  # a timeout, or a folder without locks
                    stack.enter_context(filelock.FileLock(lock, _LONGEST_WAIT_S))
            yield

    @contextmanager
    def compiling(self, sig: Any, context: Any, notice: str) -> Iterator[None]:
        """Wrap a compile. If the signature is not cached, make other processes wait, and print `notice`."""
        with ExitStack() as stack:
            if not self.holds(sig, context):
                stack.enter_context(self.turn())
                if gc.isenabled():  # it would visit the compiler's millions of live objects again and again
                    gc.disable()
                    stack.callback(gc.enable)
                if notice and not self.holds(sig, context):  # another process may have compiled it
                    from d2d_gym.progress import notice_stream  # loads tqdm

                    print(notice, file=notice_stream(), flush=True)
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled function, or None."""
        if (content := self._read(sig, target_context)) is None:
            return None
        target_context.refresh()
        try:
            return self._numba_cache.rebuild(target_context, pickle.loads(content))
        except (AttributeError, ImportError):  # it names a class that has moved
            return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store a compiled function behind its checksum, and delete the files compiled from its earlier source code."""
        file = self._file(sig, cres.target_context)
        if file is None or not self._numba_cache.check_cachable(cres):
            return
        content, scratch = (
            serialize.dumps(self._numba_cache.reduce(cres)),
            file.with_suffix(f".{os.getpid()}.tmp"),
        )
        with suppress(OSError):
            try:
                for other in file.parent.glob(f"{self._stem}-*.nbc"):
                    if self._source not in other.name:
                        other.unlink()
                scratch.write_bytes(hashlib.sha256(content).digest() + content)
                scratch.replace(file)
            finally:
                scratch.unlink(missing_ok=True)
