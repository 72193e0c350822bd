"""Scenarios that version 0.1.0 wrote open whole and go on, and strange files are refused before they are parsed."""

import json
import shutil
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from places import STORED
from trace_cases import INPUTS, QUIET, write

from d2d_gym import InputError, load_scenario, load_trace
from d2d_gym.baselines import make_policy
from d2d_gym.errors import InputWarning
from d2d_gym.io.scenario_file import dump_scenario, scenario_from_dict, scenario_to_dict
from d2d_gym.io.sites.load import load_sites

RELEASED = STORED / "scenario-v1"


def assert_holds(now, then):
    """Whatever was stored is still there; fields may have been added."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key])
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == (pytest.approx(then, abs=1e-6) if isinstance(then, float) else then)


@QUIET
@pytest.mark.parametrize("name", ["source.toml", "scenario.toml", "scenario.json"])
def test_a_scenario_of_the_first_release_opens_whole_and_goes_on(tmp_path, monkeypatch, name):
    """That release read source.toml, wrote the other two from it, and played episode.json."""
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "stored"))
    stored, episode = (json.loads(Path(file).read_text()) for file in ("scenario.json", "episode.json"))
    scenario = scenario_from_dict(stored) if name.endswith(".json") else load_scenario(name)
    stored["trace"]["path"] = str(Path("walk.csv").resolve())
    assert_holds(scenario_to_dict(scenario), stored)
    assert load_scenario(write(tmp_path, {"again.toml": dump_scenario(scenario)})) == scenario

    env, policy = (
        gym.make("D2DCluster-v0", scenario=scenario, action_mode="assignment").unwrapped,
        make_policy("ecore"),
    )
    env.reset(seed=episode["seed"])
    policy.reset()
    np.testing.assert_allclose(env.snapshot().position_m, episode["first_positions_m"], atol=1e-6)
    rewards = [env.step(policy.assign(env.snapshot()))[1] for _ in episode["rewards"]]
    np.testing.assert_allclose(rewards, episode["rewards"], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("trace_xy_degrees_wide.csv", "f86d55433127fd30a4d94a5a247ea27b8383b1b7584bc504d36013d8788a4e7a"),
        ("id_is_row_number.csv", "7fa7ab9033ea3d2d6daacf8ef37378233b5c481e99267e3f539f4865e2e7f9dd"),
        ("bonn3d_no_marker.movements", "115317357b2f160ed4374410d89675d9fd4b0cfdb86959f9089a5f9af96b282f"),
        ("ns2_late_departure.tcl", "414e023a6baa979b1139163463f1645b0a3cdea17a2f32438b6acddee79b95ff"),
    ],
)
def test_a_stored_trace_that_is_now_read_otherwise_keeps_its_movements(name, digest):
    stored = {"version": 1, "trace": {"path": str(INPUTS / name), "digest": digest}}
    with pytest.warns(InputWarning, match="as when the scenario was stored"):
        assert scenario_from_dict(stored).mobility.trace.digest == digest


STRANGE = {
    "dotted key": (".".join(["a"] * 15_000) + " = 1", "line 1: a dotted key may have at most 16 parts"),
    "dotted section": ("\n[" + " . ".join(['"a"'] * 9000) + "]", "line 2: a dotted key"),
    "dotted key in a table": ("x = { " + ".".join(["'a'"] * 9000) + " = 1 }", "a dotted key"),
    "after text": ('x = """a"""" # \'\n' + "a." * 9000 + "a = 1", "line 2: a dotted key"),
    "nested lists": ("area = " + "[\n" * 9000, "nest at most 16 deep"),
    "nested tables": ("x = " + "{ a = " * 9000, "nest at most 16 deep"),
    "long key": ("a" * 30_000 + " = 1", "at most 400 characters"),
    "long text": (f"'{'a' * 30_000}' = 1", "at most 10,000 characters"),
    "long integer": ("n_users = " + "9" * 5000, "at most 400 characters"),
    "hexadecimal": ("area = 0x" + "f" * 5000, "at most 400 characters"),
    "many values": ("area = [" + "1," * 300_001 + "]", "at most 300,000 keys"),
}


@pytest.mark.parametrize("form", STRANGE)
def test_a_strange_scenario_file_is_refused_unparsed(tmp_path, monkeypatch, form):
    monkeypatch.delattr(tomllib, "loads")
    with pytest.raises(InputError, match=STRANGE[form][1]):
        load_scenario(write(tmp_path, {"my.toml": STRANGE[form][0]}))


def test_dots_and_brackets_in_text_and_comments_are_free(tmp_path):
    name = ".[{" * 50
    text = f"# {name}\ntraffic = [{{ share = 1.0, dl_bps = 1.5e6, name = '{name}' }}]"
    assert load_scenario(write(tmp_path, {"my.toml": text})).traffic[0].name == name


PLACES = [
    *(
        "n_users = @",
        "step_s = @",
        "version = @",
        "mobility = @",
        "area = [0, 0, @, 1]",
        "area = @",
        "sites = @",
    ),
    *(
        "traffic = [{ share = 1, dl_bps = 1, name = @ }]",
        "traffic = [[1, 1, 1, @]]",
        "d2d_path_loss = [@, 40]",
    ),
    *("sites = [{ x_m = @, y_m = 0 }]", "sites = { path = 'w.csv', margin_m = @ }", "trace = @"),
    *("trace = { path = 'w.csv', start_s = @ }", "trace = { path = 'w.csv', origin = [@, 1] }"),
    *("trace = { path = 'w.csv', columns = { x = @ } }", "trace = { path = 'w.csv', fps = @ }"),
]


@pytest.mark.parametrize(
    "value", ["2024-03-01", "09:00:00", "2024-03-01T09:00:00Z", "9" * 399, "0x" + "f" * 390]
)
def test_a_date_or_a_huge_number_is_a_clear_error_anywhere(tmp_path, value):
    for place in PLACES:
        path = write(tmp_path, {"my.toml": place.replace("@", value), "w.csv": "t,x,y\n0,0,0"})
        with pytest.raises(InputError, match=r"my\.toml" + (".*the date or time" if len(value) < 30 else "")):
            load_scenario(path)


def test_a_stored_scenario_has_the_same_limits():
    nested = []
    for _ in range(5000):
        nested = [nested]
    for value in (nested, 10**5000, [0, 0, 10**5000]):
        with pytest.raises(InputError, match="area: .*at most"):
            scenario_from_dict({"area": value})


HUGE = "9" * 5000
STRANGE_DATA = {
    "deep JSON": '{"features": ' + "[" * 100_000,
    "long JSON number": f'{{"type": "Point", "coordinates": [{HUGE}, 1]}}',
    "infinite JSON number": '{"type": "Point", "coordinates": [1e999, 1]}',
    "deep XML": "<gpx>" + "<a>" * 100_000,
    "GPX": f'<gpx><wpt lat="{HUGE}" lon="1"/></gpx>',
    "cell": f"t,x,y\n0,{HUGE},1",
    "clock": f"t,x,y\n{HUGE}:0:0,1,a",
    "heading": "a" + "_ " * 9000 + "b,c\n1,2",
    "no header": f"{HUGE} 1 2\n1e308 -1e308 3",
    "ns-3": f"now=+{HUGE}ns node=0 pos=0:0:0 vel=0:0:0",
    "ns-2": f'$ns_ at 0 "$node_(0) setdest {HUGE} 1 1"',
    "BonnMotion": f"0 1 1 {HUGE} 2 2",
}


@pytest.mark.parametrize("form", STRANGE_DATA)
@pytest.mark.parametrize("load", [load_trace, load_sites])
def test_a_strange_data_file_is_refused_briefly(tmp_path, load, form):
    with pytest.raises(InputError) as refusal:
        load(write(tmp_path, {"data": STRANGE_DATA[form]}))
    assert len(str(refusal.value)) < 1000
