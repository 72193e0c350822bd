"""Compiling: what the cache notices, what it survives, and that the lean lowering keeps NumPy's meaning."""

import enum
import errno
import importlib.util
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from places import ROOT

from d2d_gym import jit
from d2d_gym.env import observe
from d2d_gym.env.parts import by_distance
from d2d_gym.env.transition import advance_of
from d2d_gym.jit import atomic_increment, cache, formula, hot, kernel, loop, single, trailing_zeros
from d2d_gym.network import params, rows
from d2d_gym.scenario import Scenario

CONSTANTS = "import numpy as np\nSCALE = {}\nTABLE = np.array([{}, 0.0])\n"
KERNELS = """
import jit_constants
from d2d_gym.jit import announced, formula, loop

@formula
def scaled(x):
    return x * jit_constants.SCALE + jit_constants.TABLE[0]

@announced("the test")
@loop
def outer(x):
    return scaled(x) + 1
"""


lean_only = pytest.mark.skipif(jit.MODE != "lean", reason="needs a tested version of Numba")


@pytest.fixture(params=[pytest.param("lean", marks=lean_only), "plain"])
def mode(request, monkeypatch):
    monkeypatch.setattr(jit, "MODE", request.param)
    monkeypatch.setenv("D2D_GYM_JIT", request.param)


@pytest.fixture
def fresh(tmp_path, monkeypatch, mode):
    """Imports the kernels anew, as another process would, over constants from another file."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "jit_kernels.py").write_text(KERNELS)

    def load(scale=2.0, offset=0.0):
        (tmp_path / "jit_constants.py").write_text(CONSTANTS.format(scale, offset))
        for name in ("jit_constants", "jit_kernels"):
            spec = importlib.util.spec_from_file_location(name, tmp_path / f"{name}.py")
            monkeypatch.setitem(sys.modules, name, module := importlib.util.module_from_spec(spec))
            spec.loader.exec_module(module)
        return module.outer

    return load


def test_a_constant_in_another_file_is_noticed(fresh, tmp_path, capsys):
    assert fresh()(10.0) == 21 and "compiling the test" in capsys.readouterr().err
    again = fresh()
    assert again(10.0) == 21 and again.stats.cache_hits and not capsys.readouterr().err
    assert fresh(scale=3.0)(10.0) == 31
    assert fresh(scale=3.0, offset=5.0)(10.0) == 36
    assert len(list(tmp_path.rglob("*outer*.nbc"))) == 1


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        (observe, "_USER", (2 * observe._USER[0], observe._USER[1])),
        (rows, "HEAD", 5),
        (rows.Load, "rows", {"dl_prbs": 1}),
    ],
)
def test_the_simulators_fingerprint_follows_scales_and_rows(monkeypatch, module, name, value):
    advance = advance_of(by_distance)
    before = cache.baked_in(advance)
    assert cache.baked_in(advance) == before
    monkeypatch.setattr(module, name, value)
    assert cache.baked_in(advance) != before


@pytest.mark.parametrize("kind", ["IntEnum", "Enum"])
@pytest.mark.parametrize("read", ["Level.HIGH", "HIGH", "jit_constants.Level.HIGH"])
def test_a_changed_enum_value_is_noticed(fresh, monkeypatch, tmp_path, kind, read):
    constants = f"import enum\nclass Level(enum.{kind}):\n    HIGH = {{}}\nHIGH = Level.HIGH\n"
    monkeypatch.setitem(globals(), "CONSTANTS", constants)
    kernels = KERNELS.replace("jit_constants.SCALE + jit_constants.TABLE[0]", f"{read}.value")
    (tmp_path / "jit_kernels.py").write_text("from jit_constants import HIGH, Level" + kernels)
    assert [fresh(scale=scale)(10) for scale in (2, 3)] == [21, 31]
    again = fresh(scale=3)
    assert again(10) == 31 and again.stats.cache_hits


@pytest.mark.parametrize(
    "make",
    [
        lambda n: enum.IntFlag("Flags", {"other": n}),
        lambda n: numba.types.Integer(f"int{32 * n}"),
        lambda n: numba.vectorize(lambda x: n * x),
    ],
    ids=["flag", "numba type", "ufunc"],
)
def test_the_fingerprint_follows_flags_types_and_ufuncs(make):
    def reader(value):
        return lambda: value

    first, same, other = (cache.baked_in(reader(make(n))) for n in (1, 1, 2))
    assert first == same != other


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_cut_file_is_compiled_again(fresh, tmp_path, kept):
    fresh()(1.0)
    (file,) = tmp_path.rglob("*outer*.nbc")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert fresh()(10.0) == 21
    mended = fresh()
    assert mended(10.0) == 21 and mended.stats.cache_hits


def test_a_full_disk_leaves_no_stale_code(fresh, tmp_path, monkeypatch):
    fresh()(1.0)

    def full(self, content):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert [fresh(scale=3.0)(10.0) for _ in range(2)] == [31, 31]
    assert not [*tmp_path.rglob("*.nbc"), *tmp_path.rglob("*.tmp")]


def test_processes_that_start_together_compile_once(fresh, tmp_path):
    fresh()
    code = (
        f"import sys; sys.path.append({str(tmp_path)!r}); import jit_kernels; print(jit_kernels.outer(10.0))"
    )
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "cwd": ROOT,
    }
    printed = [
        run.communicate()
        for run in [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(3)]
    ]
    assert [out.strip() for out, _ in printed] == ["21.0"] * 3
    assert sum("compiling" in err for _, err in printed) == 1


@loop
def shuffle(cube, i, j):
    row = cube[i, j]
    cube[j, i, -1] = row[i] + cube[i][j, 0] + len(row) + cube[j].size
    row[0] = True
    return row[-2]


@kernel
def doubled_row(table, i):
    return (2 * table)[i]


@pytest.mark.parametrize("dtype", [np.float64, np.int32])
@pytest.mark.parametrize("order", ["C", "F"])
def test_indexing_means_what_it_does_in_numpy(dtype, order):
    ours = np.arange(60).reshape(3, 4, 5).astype(dtype, order=order)
    theirs = ours.copy()
    for i, j in ((0, 1), (-1, 2), (2, -3)):
        assert shuffle(ours, i, j) == shuffle.py_func(theirs, i, j)
        assert_array_equal(ours, theirs)
    assert_array_equal(doubled_row(ours[0].copy(), -1), 2 * ours[0, -1])


@loop
@hot
def store(table, i):
    table[0, i] = 1
    return 1


@lean_only
@pytest.mark.parametrize(
    "function",
    [
        lambda table, i: table[0, i],
        lambda table, i: table[i][1],
        lambda table, i: table[0, 1] if i == 1 else table[0, -1],
        lambda table, i: store(table, i),
    ],
    ids=["item", "row", "constant", "store"],
)
def test_the_bounds_check_refuses_a_negative_index_under_hot(monkeypatch, function):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    compiled, table = loop(hot(function)), np.ones((2, 2))
    assert compiled(table, 1) == 1
    for outside in (-1, 2):
        with pytest.raises(IndexError):
            compiled(table, outside)


def test_the_bounds_check_allows_a_negative_index_elsewhere(monkeypatch, mode):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    item, row = loop(lambda row, i: row[i]), np.arange(3.0)
    assert [item(row, i) for i in (-3, -1, 2)] == [0, 2, 2]
    for outside in (-4, 3):
        with pytest.raises(IndexError):
            item(row, outside)


def test_a_users_own_numba_function_can_call_ours():
    own = numba.njit(lambda table: doubled_row(table, 1).sum())
    assert own(np.arange(4.0).reshape(2, 2)) == 10


@lean_only
def test_a_loop_may_not_return_an_array():
    first_row = formula(lambda table: table[0])
    with pytest.raises(Exception, match="returns an array, so it must be a kernel"):
        kernel(lambda table: first_row(table)[0])(np.ones((2, 2)))


def test_single_keeps_float32(mode):
    third = formula(single(lambda x: x * (1.0 / 3.0)))
    assert third(np.float32(1)) == float(np.float32(1 / 3)) != 1 / 3


def test_a_misspelt_parameter_fails():
    record = params.build_model(Scenario()).params[0]
    values = {name: record[name] for name in params.PARAMS.names}
    assert params.pack(values)[0] == record
    values["idel_w"] = values.pop("idle_w")
    with pytest.raises(KeyError, match="idel_w"):
        params.pack(values)


@loop
def take_numbers(counter, taken):
    for k in range(len(taken)):
        taken[k] = atomic_increment(counter)


@pytest.mark.parametrize("take", [take_numbers, take_numbers.py_func], ids=["compiled", "python"])
def test_threads_never_get_the_same_number(take):
    counter, taken = np.array([5, -1]), np.empty((4, 20_000), np.int64)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(take, [counter] * 4, taken))
    assert_array_equal(np.sort(taken, None), np.arange(5, 80_005))
    assert counter.tolist() == [80_005, -1]


@pytest.mark.parametrize("kind", [np.int64, np.uint64])
def test_trailing_zeros(kind):
    compiled = loop(lambda word: trailing_zeros(word))
    words = (np.uint64(0b1011) << np.arange(64, dtype=np.uint64)).view(kind)
    assert [compiled(word) for word in words] == [trailing_zeros(word) for word in words] == list(range(64))


def test_plain_numba_can_call_a_function_of_which_a_kernel_holds_a_copy(tmp_path):
    """The kernel's copy has lost the arguments that it never reads, so the two must not share a symbol."""
    (tmp_path / "program.py").write_text(
        "import numba, numpy as np\n"
        "from d2d_gym.jit import kernel, loop\n"
        "@loop\n"
        "def total(unread, values):\n"
        "    result = 0.0\n"
        "    for value in values:\n"
        "        result += value\n"
        "    return result\n"
        "ours, theirs = (compiled(lambda a, b: total(a, b)) for compiled in (kernel, numba.njit))\n"
        "print(ours(np.ones(2), np.arange(5.0)), theirs(np.ones(2), np.arange(5.0)))\n"
    )
    options = {"env": os.environ | {"PYTHONPATH": str(ROOT)}, "capture_output": True, "text": True}
    assert subprocess.run([sys.executable, tmp_path / "program.py"], **options).stdout == "10.0 10.0\n"
