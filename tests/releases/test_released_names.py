"""Every import path, name and argument of a release keeps working."""

import functools
import importlib
import inspect
import json
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import alias_calls
import gymnasium as gym
import pytest
from numpy.testing import assert_allclose
from places import ROOT, STORED

from d2d_gym import Site, moved
from d2d_gym.baselines import make_policy

# module: {name: its parameters, keyword-only ones starred; null for values, classes and compiled functions}
RELEASED = {
    file.stem.removeprefix("names-"): json.loads(file.read_text())
    for file in sorted(STORED.glob("names-*.json"))
}
CALLS = {
    release: json.loads((STORED / f"calls-{release}.json").read_text()) for release in alias_calls.PROGRAMS
}
IMPORTED = json.loads(Path(moved.__file__).with_name("released_imports.json").read_text())


def need_extras(path):
    for word, package in {"multiagent": "pettingzoo", "offline": "minari"}.items():
        if word in path:
            pytest.importorskip(package)


@pytest.mark.parametrize(("release", "path"), [(r, path) for r in RELEASED for path in RELEASED[r]])
def test_names_and_arguments_remain(release, path):
    need_extras(path)
    module = importlib.import_module(path)
    for name, released in RELEASED[release][path].items():
        thing = functools.reduce(getattr, name.split("."), module)
        if released is None:
            continue
        now = [p for p in inspect.signature(thing).parameters.values() if p.name not in ("self", "cls")]
        positional = [word for word in released.split() if word[0] != "*"]
        assert [p.name for p in now[: len(positional)]] == positional, name
        old = {word.lstrip("*") for word in released.split()}
        assert old <= {p.name for p in now}, name
        added = [p for p in now if p.name not in old and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        assert all(p.default is not p.empty for p in added), name


@pytest.mark.parametrize(("old", "new"), moved.MOVED.items())
def test_an_old_path_leads_to_the_same_object(old, new):
    need_extras(old)
    pairs = [(old, new)]
    if old.endswith(":*"):
        pairs = [(old[:-1] + name, f"{new}:{name}") for name in RELEASED["0.2.0"][f"d2d_gym.{old[:-2]}"]]
        pairs = [
            pair for pair in pairs if "." not in pair[0].partition(":")[2] and pair[0] not in moved.MOVED
        ]
    elif any(key.startswith(f"{old}:") for key in moved.MOVED):  # a module that differs in those names
        names = [name for name in RELEASED["0.2.0"][f"d2d_gym.{old}"] if f"{old}:{name}" not in moved.MOVED]
        pairs = [(f"{old}:{name}", f"{new}:{name}") for name in names]
    for was, now in pairs:
        assert pkgutil.resolve_name(f"d2d_gym.{was}") is pkgutil.resolve_name(f"d2d_gym.{now}")


@pytest.mark.filterwarnings("ignore:.*D2DUrban-v0 is out of date")
@pytest.mark.parametrize(
    ("release", "program"),
    [(r, p.__name__) for r, programs in alias_calls.PROGRAMS.items() for p in programs],
)
def test_a_moved_name_answers_as_in_its_release(release, program):
    now, released = alias_calls.answers(getattr(alias_calls, program)), CALLS[release][program]
    assert now.keys() == released.keys()
    rtol = 1e-4 if program == "coupled_links" else 1e-6  # its gains are float32
    for name, values in released.items():
        assert any(values), name
        rounding = 1e-7 if program == "observers" else 1e-15 * max(map(abs, values))  # where terms cancel
        assert_allclose(now[name], values, rtol=rtol, atol=rounding, err_msg=name)


def test_every_moved_name_is_called():
    called = {
        name
        for r, programs in alias_calls.PROGRAMS.items()
        for p in programs
        for name in CALLS[r][p.__name__]
    }
    assert called == {key for key in moved.MOVED if ":" in key and not key.endswith("*")}


@pytest.mark.parametrize("release", CALLS)
def test_a_moved_compiled_function_takes_as_many_arguments(release):
    page = (ROOT / "docs/reference/upgrading.md").read_text("utf-8")
    admitted = page[page.index("kept their path but not their behaviour") :]
    for path, count in CALLS[release]["compiled"].items():
        function = pkgutil.resolve_name(path)
        function = getattr(function, "py_func", function)
        if function.__module__ != path.partition(":")[0] and f"`{function.__name__}`" not in admitted:
            assert len(inspect.signature(function).bind(*range(count)).args) == count, path


@pytest.mark.parametrize("path", IMPORTED)
def test_names_that_a_module_only_imported_remain(path):
    need_extras(path)
    for origin, names in IMPORTED[path].items():
        for name in names.split():
            assert pkgutil.resolve_name(f"{path}:{name}") is pkgutil.resolve_name(f"d2d_gym.{origin}:{name}")


def test_a_constant_of_the_first_release_is_back():
    from d2d_gym.evaluation.comparison import BOUND, METRICS

    assert (BOUND, METRICS[0]) == ("bound", "score")


def test_old_paths_work_as_the_first_import_and_as_attributes():
    code = (
        "import d2d_gym.traces.ns2, d2d_gym.io.traces.ns2 as new\n"
        "assert d2d_gym.traces.ns2 is new and new.__spec__.name == 'd2d_gym.io.traces.ns2'\n"
        "assert d2d_gym.parts.Site is d2d_gym.Site\n"
        "from d2d_gym import scenario_file\n"
        "from d2d_gym.network import measured\n"
        "assert measured.relief_prbs is d2d_gym.shims.relief_prbs\n"
        "assert d2d_gym.network.interference.measured.relief_prbs is not measured.relief_prbs\n"
        "from d2d_gym.scenario import resolve_scenario\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_a_pickle_with_an_old_path_loads():
    assert pickle.loads(b"cd2d_gym.parts\nSite\n.") is Site


def test_unknown_names_still_fail():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("d2d_gym.traces.nothing")
    with pytest.raises(AttributeError, match="nothing"):
        pkgutil.resolve_name("d2d_gym.scenario:nothing")


@pytest.mark.parametrize(
    ("module", "name", "table", "row"),
    [
        ("network.rows", "DIRECT_SERVED_UL", "network.rows:Users", "direct_served_ul_bps"),
        ("network.rows", "LAST_HEAD", "network.rows:Users", "last_link"),
        ("network.rows", "DIRECT_USED_UL", "network.rows:Cells", "direct_used_ul"),
        ("network.state", "D2D_SENSITIVITY", "network.rows:PhoneActivity", "d2d_sensitivity"),
        ("network.state", "TIER", "network.rows:SiteReports", "tier"),
        ("network.coupled", "LOST_UP", "network.rows:Links", "lost_up"),
        ("env.outcome", "COST_SHARE", "env.reward:UserOutcome", "cost_share"),
    ],
)
def test_a_released_row_number_leads_to_its_row(module, name, table, row):
    assert alias_calls.old(f"{module}:{name}") == alias_calls.old(table).rows[row]


@pytest.mark.filterwarnings("ignore:.*D2DUrban-v0 is out of date")
@pytest.mark.parametrize("env_id", ["D2DCluster-v0", "D2DUrban-v0"])
def test_the_second_releases_apply_plays_a_step_on_bare_arrays(env_id):
    env = gym.make(env_id, action_mode="assignment").unwrapped
    env.reset(seed=0)
    s, old = env.snapshot(), alias_calls.old
    head, out = (
        make_policy("ecore").assign(s),
        old("env.outcome:empty_outcome")(1, s.n_users, len(s.cell_prbs)),
    )
    out.head[0] = head
    if s.air is None:
        old("env.accounts:apply")(s.params[0], s.model.tables, 1, s.user, s.cell, out, 0)
    else:
        old("env.accounts:apply_coupled")(s.params[0], 1, s.user, s.cell, s.air, out, 0)
    assert out.totals[0, old("env.outcome:REWARD")] == pytest.approx(env.step(head)[1])
    assert_allclose(s.user[old("network.rows:ENERGY")], env.snapshot().energy_j)
