"""Running compiled functions as Python under NUMBA_DISABLE_JIT=1, so that a debugger can step into them.

Compiled code lets integers wrap around and floats become infinite or NaN, where Python would warn or raise.
"""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

_MAY_RAISE = ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "pow", "sqrt")
_IEEE_MATH = SimpleNamespace(**vars(math) | {name: getattr(np, name) for name in _MAY_RAISE})


def leave_uncompiled(function: Any) -> Any:
    """The function with the arithmetic, `py_func` and `specialised` of a compiled one."""
    if function.__globals__.get("math") is math:  # the rest of its module keeps the real one
        names = tuple("_ieee_math" if name == "math" else name for name in function.__code__.co_names)
        function.__code__ = function.__code__.replace(co_names=names)
        function.__globals__["_ieee_math"] = _IEEE_MATH
    quiet: Any = np.errstate(all="ignore")(function)
    quiet.py_func, quiet.specialised = function, lambda *arguments: quiet
    return quiet
