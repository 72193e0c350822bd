"""Which way of compiling a process gets, and that each way gives the same results."""

import os
import subprocess
import sys

import numpy as np
import pytest
import short_episodes
from places import ROOT

PROGRAM = """
import sys, numba, numpy as np
{before}
from d2d_gym.jit import MODE, announced, formula, kernel, single

@formula
@single
def third(x):
    return x * (1.0 / 3.0)

@announced("the test")
@kernel
def thirds(row):
    return third(row[0]) + third(row[1])

row = np.array([1, 0], np.float32)
assert thirds(row) == thirds.specialised(row)(row) == thirds.py_func(row) == float(np.float32(1 / 3))
print(MODE, any(f"d2d_gym.jit.{{name}}" in sys.modules for name in ("dispatch", "lowering")))
"""
UNKNOWN = "numba.__version__ = '0.680.0'"


def run(*arguments, **variables):
    inherited = {name: value for name, value in os.environ.items() if name != "D2D_GYM_JIT"}
    env = inherited | {"PYTHONPATH": str(ROOT)} | variables
    return subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)


@pytest.fixture
def program(tmp_path):
    def run_program(before="", **variables):
        (tmp_path / "program.py").write_text(PROGRAM.format(before=before))
        return run(tmp_path / "program.py", **variables)

    return run_program


def test_an_unknown_numba_compiles_plainly_and_once(program):
    first, second = program(UNKNOWN), program(UNKNOWN)
    assert first.stdout == second.stdout == "plain False\n", first.stderr
    assert first.stderr.count("compiling the test") == 1 and not second.stderr


@pytest.mark.parametrize("name", ["typed_passes.NopythonRewrites", "untyped_passes.InlineClosureLikes"])
def test_a_renamed_pass_leads_to_plain_compiling(program, name):
    done = program(f"numba.__version__ = '0.68.9'; del numba.core.{name}")
    assert done.stdout == "plain False\n", done.stderr
    assert "Numba has changed" in done.stderr and name.partition(".")[2] in done.stderr


@pytest.mark.parametrize(
    "change",
    [
        "del caching.NullCache",
        "del caching.CompileResultCacheImpl",
        "caching.CompileResultCacheImpl.reduce = None",
    ],
)
def test_changed_cache_internals_cost_only_the_cache(program, tmp_path, change):
    # Numba's own `ccallback` takes NullCache before it goes.
    done = program(f"{UNKNOWN}; from numba.core import caching, ccallback; {change}")
    assert done.stdout == "plain False\n", done.stderr
    assert done.stderr.count("cannot cache compiled code") == 1 and not list(tmp_path.rglob("*.nbc"))


def test_the_variable_forces_a_mode(program):
    assert program(D2D_GYM_JIT="plain").stdout == "plain False\n"
    assert program(UNKNOWN, D2D_GYM_JIT="lean").stdout == "lean True\n"
    assert "D2D_GYM_JIT must be 'lean', 'plain' or unset, not 'fast'" in program(D2D_GYM_JIT="fast").stderr


def test_the_pinned_numba_is_a_tested_one(program):
    (pin,) = (line for line in (ROOT / "constraints.txt").read_text().split() if line.startswith("numba=="))
    assert program(f"numba.__version__ = {pin.removeprefix('numba==')!r}").stdout == "lean True\n"


def test_a_debugger_stops_inside_the_simulator():
    code = """
import sys, gymnasium as gym, d2d_gym
env, entered = gym.make("D2DCluster-v0", n_users=8), set()
env.reset(seed=0)
sys.settrace(lambda frame, *_: entered.add(frame.f_code.co_name))
env.step(env.action_space.sample())
print(*entered)
"""
    done = run("-c", code, NUMBA_DISABLE_JIT="1")
    assert {"advance", "find_candidates", "log2"} <= set(done.stdout.split()), done.stderr


def test_uncompiled_episodes_agree_with_compiled_ones(tmp_path, program):
    assert program(NUMBA_DISABLE_JIT="1").stdout == "python False\n"
    file = tmp_path / "played.npz"
    done = run("-W", "error::RuntimeWarning", short_episodes.__file__, file, NUMBA_DISABLE_JIT="1")
    assert done.returncode == 0, done.stderr
    with np.load(file) as uncompiled:
        for key, value in short_episodes.play_all().items():
            tolerance = 3e-4 if "Urban" in key else 1e-6  # the urban channels are float32
            np.testing.assert_allclose(uncompiled[key], value, rtol=tolerance, atol=tolerance, err_msg=key)
