"""How hot loops are compiled: cached on disk, free of the GIL, with IEEE arithmetic.

CONTRIBUTING.md has the rules for choosing among `kernel`, `loop` and `formula`. `MODE` says what they do:
"lean" compiles quickly by way of Numba's internals, "plain" uses `numba.njit`, and "python" compiles nothing.
"""

import importlib
import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.jit.plain import compile_plain
from d2d_gym.jit.primitives import atomic_increment as atomic_increment
from d2d_gym.jit.primitives import trailing_zeros as trailing_zeros
from d2d_gym.jit.tables import Row as Row
from d2d_gym.jit.tables import Span as Span
from d2d_gym.jit.tables import Table as Table
from d2d_gym.jit.tables import of_network as of_network
from d2d_gym.jit.uncompiled import leave_uncompiled

# Add a version only once the golden tests pass on it with D2D_GYM_JIT=lean.
_TESTED_NUMBA = ("0.68.",)

F = TypeVar("F", bound=Callable[..., Any])

# Casts for compiled code, typed as plain numbers. Without `int64`, Numba compiles a callee anew for each constant.
int64: Any = np.int64
float32: Any = np.float32
boolean: Any = np.bool_


def _choose_mode() -> str:
    forced = os.environ.get("D2D_GYM_JIT", "")
    if forced not in ("", "lean", "plain"):
        raise InputError(f"D2D_GYM_JIT must be 'lean', 'plain' or unset, not {forced!r}")
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return "python"
    if forced or not numba.__version__.startswith(_TESTED_NUMBA):
        return forced or "plain"
    try:
        importlib.import_module("d2d_gym.jit.dispatch")
    except Exception as error:
        warnings.warn(f"d2d-gym compiles more slowly, since Numba has changed: {error!r}", stacklevel=1)
        return "plain"
    return "lean"


MODE = _choose_mode()


def _compile(function: Any, _nrt: bool, **options: Any) -> Any:
    options.setdefault("fastmath", {"contract"})
    options.setdefault("forceinline", False)  # or a function would inherit it from a `formula` that calls it
    options.update(nogil=True, error_model="numpy")
    if MODE == "lean":
        from d2d_gym.jit.dispatch import Entry

        return Entry(function, {}, options | {"nopython": True, "no_cfunc_wrapper": True, "_nrt": _nrt})
    return compile_plain(function, options) if MODE == "plain" else leave_uncompiled(function)


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays."""
    return _compile(function, _nrt=True)


def loop(function: F) -> F:
    """Compile a function that allocates nothing, so that its array views need no reference counting."""
    return _compile(function, _nrt=False)


def formula(function: F) -> F:
    """Compile a small function into each loop that calls it."""
    return _compile(function, _nrt=False, forceinline=True)


def reduction(function: F) -> F:
    """Compile a `loop` whose sums may be taken in any order, so that they can be vectorised."""
    return _compile(function, _nrt=False, fastmath={"contract", "reassoc"})


def hot(function: F) -> F:
    """Put below `loop` on a profiled hot spot. It then takes longer to compile, and may use no negative index."""
    function.hot = True  # type: ignore[attr-defined]
    return function


def single(function: F) -> F:
    """Make a function's float literals `float32`, so that `float32` arguments keep their precision and speed.

    Put it below `loop` or `formula`. An int literal or a Python float from outside still widens to `float64`.
    The function is `hot` too.
    """

    def narrowed(constant: Any) -> Any:
        if isinstance(constant, tuple):
            return tuple(map(narrowed, constant))
        return np.float32(constant) if isinstance(constant, float) else constant

    function.__code__ = function.__code__.replace(co_consts=narrowed(function.__code__.co_consts))
    return hot(function)


def variant(name: str) -> Callable[[F], F]:
    """Put below `kernel` or `loop` on a function that is made anew for each `name`, so that each has its own cache."""

    def rename(function: F) -> F:
        function.__qualname__ = f"{function.__name__}_{name.rpartition('.')[2]}"
        return function

    return rename


def announced(what: str) -> Callable[[F], F]:
    """Put above `kernel`, to say on standard error that `what` is being compiled when it is not in the cache."""

    def mark(compiled: Any) -> Any:
        compiled.notice = f"d2d-gym: compiling {what}. This takes some seconds, and is then cached."
        return compiled

    return mark
