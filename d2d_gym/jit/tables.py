"""`Table`: one array whose rows have names, in Python and in compiled code alike.

    class Phones(Table):
        x_m, y_m, power_w = Row(), Row(), Row()
        position_m = Span(x_m, y_m)

`phones.power_w[i]` then compiles to what `array[2, i]` would, and a name that the table lacks does not compile.
A named tuple with an array for each name reads the same, but Numba hands every array to every call, which is slow
to compile and to run. An array of records cannot be vectorised.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numba import from_dtype, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr, type_callable

_ITEMS, _DATA, _SHAPE, _STRIDES = 2, 4, 5, 6  # members of Numba's array structure
_NAMES: dict[types.Type, dict[str, int | slice]] = {}  # for each Numba type, where its rows lie


class Row:
    """The next row of a table."""

    index: Any

    def __get__(self, table: Any, owner: type) -> np.ndarray:
        return self if table is None else table.array[..., self.index, :]  # type: ignore[return-value]


class Span(Row):
    """A name for the rows from `first` to `last` together."""

    def __init__(self, first: Row, last: Row) -> None:
        self.first, self.last = first, last


class _OneArray(NamedTuple):
    array: np.ndarray  # (rows, length), or in Python (..., rows, length)


class Table(_OneArray):
    """Subclass it with a `Row` for each name.

    The class takes `dtype`, and `released=True` if earlier releases' programs pass its bare array to compiled
    functions. Such an array then has the same names there.
    """

    dtype: ClassVar[type]
    rows: ClassVar[dict[str, int | slice]]
    n_rows: ClassVar[int]

    def __init_subclass__(cls, dtype: type = np.float64, released: bool = False) -> None:
        named = {name: row for name, row in vars(cls).items() if isinstance(row, Row)}
        single = [row for row in named.values() if not isinstance(row, Span)]
        for row in named.values():
            if isinstance(row, Span):
                row.index = slice(single.index(row.first), single.index(row.last) + 1)
            else:
                row.index = single.index(row)
        cls.dtype, cls.n_rows = dtype, len(single)
        cls.rows = {name: row.index for name, row in named.items()}
        array = types.Array(from_dtype(np.dtype(dtype)), 2, "C")
        _give_names(types.NamedUniTuple(array, 1, cls), cls.rows)
        if released:
            _give_names(array, cls.rows)

    @classmethod
    def zeros(cls, length: int, *batch: int) -> Self:
        """A table of this length, or a batch of them."""
        return cls(np.zeros((*batch, cls.n_rows, length), cls.dtype))

    def copy(self) -> Self:
        """A table with an array of its own."""
        return type(self)(self.array.copy())

    def __getitem__(self, index: Any) -> Any:  # type: ignore[override]
        return self.array[index]


def of_network(batch: Any, b: int, copy: bool = False) -> Any:
    """Network b's part of a batch: of an array, or of every array in nested named tuples. Only Python can `copy`."""
    if isinstance(batch, tuple):
        return tuple.__new__(type(batch), [of_network(part, b, copy) for part in batch])
    if batch is None:
        return None
    return batch[b].copy() if copy else batch[b]


def _view_of(builder: Any, empty: Any, whole: Any, first: Any, count: int | None = None) -> Any:
    """LLVM code for `whole[first]`, or for `whole[first : first + count]`, of a C-ordered array.

    `empty` is an undefined value of the result's type. The caller counts the reference.
    """
    shape, strides = builder.extract_value(whole, _SHAPE), builder.extract_value(whole, _STRIDES)
    dropped, view, items = int(count is None), empty, first.type(1)
    for axis in range(1, shape.type.count):
        size = builder.extract_value(shape, axis)
        view = builder.insert_value(view, size, [_SHAPE, axis - dropped])
        view = builder.insert_value(view, builder.extract_value(strides, axis), [_STRIDES, axis - dropped])
        items = size if axis == 1 else builder.mul(items, size)
    offset = builder.mul(first, items, flags=["nsw"])
    data = builder.gep(builder.extract_value(whole, _DATA), [offset], inbounds=True)
    if count is not None:
        view = builder.insert_value(view, first.type(count), [_SHAPE, 0])
        view = builder.insert_value(view, builder.extract_value(strides, 0), [_STRIDES, 0])
        items = builder.mul(items, first.type(count))
    for member in range(_SHAPE):
        part = (
            items if member == _ITEMS else data if member == _DATA else builder.extract_value(whole, member)
        )
        view = builder.insert_value(view, part, member)
    return view


def _row_type(kind: Any, name: str) -> Any:
    index = _NAMES.get(kind, {}).get(name)
    if index is None:
        return None
    array = kind if isinstance(kind, types.Array) else kind.dtype
    return array if isinstance(index, slice) else array.copy(ndim=1)


def _lower_row(name: str, index: int | slice) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        whole = value if isinstance(kind, types.Array) else builder.extract_value(value, 0)
        first, count = (index.start, index.stop - index.start) if isinstance(index, slice) else (index, None)
        result = _row_type(kind, name)
        empty = context.get_constant_undef(result)
        view = _view_of(builder, empty, whole, context.get_constant(types.intp, first), count)
        if context.enable_nrt:
            context.nrt.incref(builder, result, view)
        return view

    return lower


def _give_names(kind: types.Type, rows: dict[str, int | slice]) -> None:
    known = _NAMES.setdefault(kind, {})
    for name, index in rows.items():
        if known.setdefault(name, index) != index:
            raise TypeError(f"two released tables have a row {name!r}")
        lower_getattr(kind, name)(_lower_row(name, index))


@infer_getattr
class _RowsOfTables(AttributeTemplate):
    key: Any = types.NamedUniTuple
    generic_resolve: Any = staticmethod(_row_type)


@infer_getattr
class _RowsOfBareArrays(_RowsOfTables):
    key = types.Array


def _is_named_tuple(kind: Any) -> bool:
    return isinstance(kind, types.BaseNamedTuple)


def _part_type(kind: Any) -> Any:
    if _is_named_tuple(kind):
        return types.BaseTuple.from_types([_part_type(part) for part in kind], kind.instance_class)
    return kind.copy(ndim=kind.ndim - 1) if isinstance(kind, types.Array) else kind


@type_callable(of_network)
def _type_of_network(context: Any) -> Any:
    return lambda batch, b: _part_type(batch)


@lower_builtin(of_network, types.Any, types.int64)
def _lower_of_network(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    def part_of(kind: Any, value: Any) -> Any:
        if _is_named_tuple(kind):
            parts = [part_of(part, builder.extract_value(value, k)) for k, part in enumerate(kind)]
            return context.make_tuple(builder, _part_type(kind), parts)
        if not isinstance(kind, types.Array):
            return value
        if kind.layout != "C" or kind.ndim < 2:
            raise TypeError(f"of_network needs C-ordered arrays of two or more axes, not {kind}")
        return _view_of(builder, context.get_constant_undef(_part_type(kind)), value, arguments[1])

    result = part_of(signature.args[0], arguments[0])
    if context.enable_nrt:
        context.nrt.incref(builder, signature.return_type, result)
    return result
