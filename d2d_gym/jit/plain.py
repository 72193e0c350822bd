"""Compiling with plain `numba.njit`, for versions of Numba that `dispatch.py` was not tested with.

Numba's own cache would miss changes in other files, so ours takes its place. Ours needs a few of Numba's internals,
and is switched off with a warning if they have changed.
"""

import functools
import warnings
from contextlib import nullcontext
from typing import Any

import numba


@functools.cache
def _warn_uncached(reason: str) -> None:
    warnings.warn(
        f"d2d-gym cannot cache compiled code with Numba {numba.__version__}: {reason}", stacklevel=1
    )


def _add_cache(dispatcher: Any, options: dict[str, Any]) -> None:
    from d2d_gym.jit.cache import Cache

    no_cache, compile = dispatcher._cache, dispatcher.compile
    cache = Cache(dispatcher.py_func, options, ".plain")

    def compile_cached(sig: Any) -> Any:
        # Only announced functions take the file lock. A callee would wait for it while holding Numba's compiler lock.
        notice = dispatcher.notice
        try:
            with cache.compiling(sig, dispatcher.targetctx, notice) if notice else nullcontext():
                return compile(sig)
        except numba.NumbaError:
            raise
        except Exception as error:
            dispatcher._cache, dispatcher.compile = no_cache, compile
            compiled = compile(sig)  # raises again if the cache was not at fault
            _warn_uncached(repr(error))
            return compiled

    dispatcher._cache, dispatcher.compile = cache, compile_cached


def compile_plain(function: Any, options: dict[str, Any]) -> Any:
    """A dispatcher with the `notice` and `specialised` of `dispatch.Entry`."""
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher.notice = ""
    dispatcher.specialised = lambda *arguments: dispatcher.compile(tuple(map(numba.typeof, arguments)))
    try:
        _add_cache(dispatcher, options)
    except (ImportError, AttributeError) as error:
        _warn_uncached(repr(error))
    return dispatcher
