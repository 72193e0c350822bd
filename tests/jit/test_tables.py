"""Tables and `of_network`, compiled and in Python, against plain indexing."""

from typing import Any, NamedTuple

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from d2d_gym.jit import Row, Span, Table, kernel, of_network
from d2d_gym.jit.cache import baked_in


class Phones(Table):
    east, north, watts = Row(), Row(), Row()
    place = Span(east, north)


class Town(NamedTuple):
    phones: Phones
    masts: np.ndarray
    river: Any


def drain(batch, b):
    town = of_network(batch, b)
    for i in range(len(town.phones.watts)):
        town.phones.watts[i] = town.phones.place[1, i] + town.masts[0]
    return town.phones.place


@pytest.mark.parametrize("compiled", [lambda function: function, kernel, numba.njit])
def test_a_name_reads_and_writes_its_rows(compiled):
    array = np.arange(24.0).reshape(2, 3, 4)
    expected = array.copy()
    expected[1, 2] = array[1, 1] + 50
    place = compiled(drain)(Town(Phones(array), np.array([[7.0], [50.0]]), None), 1)
    assert_array_equal(array, expected)
    assert_array_equal(place, expected[1, :2])


def test_a_row_outlives_the_table_that_made_it():
    @kernel
    def watts():
        row = Phones(np.full((3, 1000), 2.0)).watts
        return row, np.zeros((3, 1000))

    assert watts()[0].sum() == 2000


def test_a_row_of_another_table_does_not_compile():
    with pytest.raises(numba.TypingError, match="phi_dl"):
        numba.njit(lambda phones: phones.phi_dl[0])(Phones.zeros(2))


def test_the_cache_notices_a_reordered_table():
    def table(*names):
        return type("Pair", (Table,), {name: Row() for name in names})

    assert baked_in(table("a", "b")) == baked_in(table("a", "b")) != baked_in(table("b", "a"))
