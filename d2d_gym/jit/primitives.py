"""Machine instructions that Python lacks. Each is a Python function that compiled code replaces by the instruction."""

import threading
from typing import Any

import numpy as np
from numba import types
from numba.extending import lower_builtin, type_callable

_counting = threading.Lock()


def atomic_increment(row: np.ndarray) -> int:
    """Add 1 to `row[0]` of an `int64` array and return what it held, so that no two threads get the same number."""
    with _counting:
        row[0] += 1
        return int(row[0]) - 1


def trailing_zeros(word: int) -> int:
    """The position of the lowest set bit of an integer other than 0."""
    return (int(word) & -int(word)).bit_length() - 1


@type_callable(atomic_increment)
def _type_increment(context: Any) -> Any:
    return lambda row: types.int64 if isinstance(row, types.Array) and row.dtype == types.int64 else None


@lower_builtin(atomic_increment, types.Array)
def _lower_increment(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.atomic_rmw("add", first, context.get_constant(types.int64, 1), "acq_rel")


@type_callable(trailing_zeros)
def _type_zeros(context: Any) -> Any:
    return lambda word: word if isinstance(word, types.Integer) else None


@lower_builtin(trailing_zeros, types.Integer)
def _lower_zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], context.get_constant(types.boolean, False))
