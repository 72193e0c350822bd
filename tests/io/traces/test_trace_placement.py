"""Where a trace lands: on the sites' map however it is given, and never folded by wrap-around."""

import dataclasses
import json
import pickle
import re
import shlex
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from d2d_gym import Scenario, TraceMobility, load_sites, load_trace
from d2d_gym.cli import main
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.evaluation import robustness
from d2d_gym.evaluation.shifts import street_walk
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.io.scenario_file import dump_scenario, load_scenario, scenario_from_dict, scenario_to_dict
from d2d_gym.io.traces.folding import wrap_shifts_m
from d2d_gym.network.layout import folded_users, wrap_shift_m
from d2d_gym.scenario import PRESETS

pytestmark = pytest.mark.filterwarnings("error::d2d_gym.errors.InputWarning")

URBAN = PRESETS["D2DUrban-v0"]
TASK = 'n_users = 2\nn_steps = 2\nsites = "sites.csv"\n'
WALKERS_M = np.array([(-300.0, -350.0), (-250.0, -300.0)])  # from the middle of the sites


def degrees(x_m, y_m, lon=10, lat=50):
    """A degree is 71,696 m east and 111,229 m north at 50° north."""
    return f"{lon + x_m / 71_696:.7f},{lat + y_m / 111_229:.7f}"


def write_walk(name, **place):
    rows = (f"{t},{i},{degrees(*xy, **place)}\n" for i, xy in enumerate(WALKERS_M) for t in (0, 600))
    Path(name).write_text("time,id,lon,lat\n" + "".join(rows))


@pytest.fixture(autouse=True)
def town(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sites.csv").write_text(f"lon,lat\n{degrees(-400, -400)}\n{degrees(400, 400)}\n")
    write_walk("walk.csv")
    write_walk("far.csv", lon=-40, lat=-50)
    write_walk("next-city.csv", lon=12)
    Path("town.toml").write_text(TASK)


def paths(scenario):
    return scenario.mobility.paths(np.random.default_rng(0), scenario)


def in_file(table):
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
    Path("both.toml").write_text(f"{TASK}[trace]\n{keys}")
    return load_scenario("both.toml")


def mobility(table):
    return TraceMobility(table["path"], **{key: table[key] for key in table.keys() - {"path"}})


def after_reset(table):
    env = gym.make("D2DCluster-v0", scenario="town.toml")
    env.reset(seed=0, options={"scenario": {"trace": table}})
    return env.unwrapped.scenario


def own_sites():
    return Scenario(n_users=2, n_steps=2, sites=load_sites("sites.csv")[0])


def dumped(table):
    Path("dump.toml").write_text(dump_scenario(own_sites()))
    return resolve_scenario(scenario="dump.toml", trace=table)


WAYS = {
    "file": in_file,
    "make": lambda t: gym.make("D2DCluster-v0", scenario="town.toml", trace=t).unwrapped.scenario,
    "make_vec": lambda t: gym.make_vec("D2DCluster-v0", 2, scenario="town.toml", trace=t).unwrapped.scenario,
    "mobility": lambda t: resolve_scenario(scenario="town.toml", mobility=mobility(t)),
    "load_sites": lambda t: resolve_scenario(sites=own_sites().sites, n_users=2, n_steps=2, trace=t),
    "replace": lambda t: load_scenario("town.toml").replace(mobility=mobility(t)),
    "sites last": lambda t: (
        own_sites().replace(sites=(), mobility=mobility(t)).replace(sites=own_sites().sites)
    ),
    "pickled": lambda t: pickle.loads(pickle.dumps(own_sites())).replace(mobility=mobility(t)),
    "stored": lambda t: scenario_from_dict(scenario_to_dict(own_sites().replace(mobility=mobility(t)))),
    "dumped": dumped,
    "reset": after_reset,
}


@pytest.mark.parametrize("way", WAYS)
def test_a_gps_trace_stays_on_the_map_of_the_sites(way):
    found = paths(WAYS[way]({"path": "walk.csv"}))
    np.testing.assert_allclose(found[0], WALKERS_M, atol=0.1)
    np.testing.assert_array_equal(found, paths(in_file({"path": "walk.csv"})))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["far.csv", "next-city.csv"])
def test_a_trace_from_another_city_is_centred_and_the_warning_says_how_to_accept_it(way, name):
    centred = paths(WAYS[way]({"path": name, "place": "centre"}))
    np.testing.assert_allclose(centred[0], [(-25, -25), (25, 25)], atol=0.1)
    with pytest.warns(InputWarning, match='moved to the middle.*set place="centre"'):
        np.testing.assert_array_equal(paths(WAYS[way]({"path": name})), centred)


@pytest.mark.parametrize("option", ["origin", "around"])
def test_a_far_trace_does_not_draw_the_sites_after_it(option):
    scenario = in_file({"path": "far.csv", option: [-40, -50], "place": "fit"})
    assert scenario.sites == own_sites().sites
    np.testing.assert_allclose(paths(scenario)[0].mean(axis=0), 0, atol=0.1)


def test_sites_that_are_edited_keep_their_map():
    sites = [dataclasses.replace(site, height_m=30) for site in own_sites().sites]
    scenario = own_sites().replace(sites=sites, mobility=TraceMobility(load_trace("walk.csv")))
    np.testing.assert_allclose(paths(scenario)[0], WALKERS_M, atol=0.1)


def test_sites_in_metres_and_a_trace_in_degrees_get_a_warning():
    scenario = Scenario(n_users=2, n_steps=2, sites=[(-400, -400), (400, 400)])
    with pytest.warns(InputWarning, match="set origin"):
        paths(resolve_scenario(scenario=scenario, trace="walk.csv"))
    mended = resolve_scenario(scenario=scenario, trace={"path": "walk.csv", "origin": [10, 50]})
    np.testing.assert_allclose(paths(mended)[0], WALKERS_M, atol=0.1)


def test_robustness_plays_the_scenario_of_the_file():
    options = {"env": "D2DCluster-v0", "scenario": "town.toml", "workers": 1, "progress": False}
    result = robustness(["none"], [0], shifts=["trace"], trace="walk.csv", **options)
    assert result.comparisons["trace"].scenario == in_file({"path": "walk.csv"})


def test_the_advice_on_the_command_line_works_there(capsys):
    Path("w.csv").write_text("frame,id,px,py\n0,a,0.5,0.5\n15000,a,90.5,0.5\n")
    command = shlex.split("robustness --policies none --env D2DCluster-v0 --users 2 --seeds 0 --shifts trace")
    command += shlex.split("--workers 1 --quiet --trace w.csv --trace-option fps=25")
    assert main(command) != 0
    advice = re.search(r"--trace-option ('.*?')", capsys.readouterr().err)
    assert main([*command, *shlex.split(advice[0])]) == 0


def test_a_keyword_trace_is_not_blamed_on_the_scenario_file():
    Path("w.csv").write_text("frame,id,x,y\n0,a,0,0\n15000,a,90,0\n")
    with pytest.raises(InputError, match=r"^w\.csv.*set fps"):
        resolve_scenario(scenario="town.toml", trace="w.csv")


def linked_across_the_edge(xy_m):
    """How many pairs are within 200 m only by one of the six copies of seven cells 500 m apart."""
    z = xy_m[~np.isnan(xy_m[:, 0])] @ [1, 1j]
    copies = 500 * (2 + np.exp(1j * np.pi / 3)) * np.exp(1j * np.pi / 3 * np.arange(6))
    return int((np.abs((z[:, None] - z)[..., None] + copies) < 200 - 1e-3).sum())


def standing(half_m, **options):
    xy_m = np.random.default_rng(0).uniform(-half_m, half_m, (210, 2))
    return TraceMobility(np.stack([xy_m, xy_m]), interval_s=600, **options)


@pytest.mark.parametrize("area", ["auto", (-900, -900, 1500, 900)])
def test_a_wide_trace_does_not_fold(area):
    with pytest.warns(InputWarning, match='wrap-around.*place="fit"'):
        cropped = paths(URBAN.replace(area=area, mobility=standing(1000)))[0]
    fitted = paths(URBAN.replace(area=area, mobility=standing(1000, place="fit")))[0]
    assert linked_across_the_edge(cropped) == linked_across_the_edge(fitted) == 0
    assert np.isfinite(cropped[:, 0]).sum() > 40 and np.isfinite(fitted).all()


@pytest.mark.parametrize("n_macros", [7, 19])
def test_traces_and_the_simulator_repeat_the_grid_alike(n_macros):
    scenario = URBAN.replace(n_macros=n_macros)
    np.testing.assert_allclose(wrap_shifts_m(scenario)[0], wrap_shift_m(scenario))


def test_a_small_trace_at_the_edge_is_whole():
    assert np.isfinite(paths(URBAN.replace(mobility=standing(50, offset_m=(690, 660))))).all()


def test_the_street_walk_keeps_everyone_and_does_not_fold():
    walk = paths(URBAN.replace(mobility=street_walk(URBAN)))
    assert np.isfinite(walk).all() and np.ptp(walk, axis=(0, 1)).min() > 1000
    assert not any(linked_across_the_edge(xy_m) for xy_m in walk[::20])


@pytest.mark.parametrize(
    ("changes", "folded"),
    [
        ({}, False),
        ({"area": (-400, -400, 400, 400)}, False),
        ({"area": (2000, 2000, 2300, 2300)}, False),
        ({"area": (-1000, -1000, 1000, 1000)}, True),
        ({"area": (-1000, -1000, 1000, 1000), "wrap_around": False}, False),
        ({"hotspots": [(0, 0, 50, 0.5), (1250, 433, 50, 0.5)]}, True),
        ({"mobility": standing(1000, crop=False)}, True),
    ],
)
def test_users_beyond_the_grid_are_noticed(changes, folded):
    env = gym.make("D2DUrban-v0", n_steps=4, **changes).unwrapped
    with warnings.catch_warnings(record=True, action="always") as caught:
        env.reset(seed=0)
    messages = folded_users(env.scenario, env.simulator.worlds.paths[0])
    assert bool(messages) == folded and set(messages) <= {str(warning.message) for warning in caught}
