"""Scenario files, stored scenarios and the `scenario` command."""

import json

import gymnasium as gym
import numpy as np
import pytest

from d2d_gym import (
    PRESETS,
    Hotspot,
    InputError,
    LogDistance,
    Scenario,
    Site,
    TraceMobility,
    TrafficClass,
    limits,
)
from d2d_gym.cli import main
from d2d_gym.io.scenario_file import dump_scenario, load_scenario, scenario_from_dict, scenario_to_dict

CUSTOM = Scenario(
    n_users=9,
    step_s=0.1 + 0.2,
    sites=[Site(0, 1e-7), Site(200, 50, "small"), Site(600, 0, serves=False)],
    area=(-100, -100, 300, 100),
    traffic=[TrafficClass(1 / 3, 1e6, name='4K "vidéo" \\ 📺\n\x7f'), TrafficClass(2 / 3, 0, 64e3)],
    hotspots=[Hotspot(50, 0, 20, 0.5)],
    mobility="random-waypoint",
    shadowing_db=6,
    d2d_path_loss=LogDistance(140, 35),
)
WALK = "frame,id,x,y\n0,a,0,0\n1000,a,50,0\n0,b,5,5\n1000,b,55,5\n"


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="my.toml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return saved


@pytest.mark.parametrize("scenario", [*PRESETS.values(), CUSTOM, Scenario(area="all")])
def test_a_scenario_comes_back_exactly(saved, scenario):
    assert load_scenario(saved(dump_scenario(scenario)), base=CUSTOM) == scenario
    assert scenario_from_dict(json.loads(json.dumps(scenario_to_dict(scenario)))) == scenario


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_changes_only_the_keys_it_names(saved, encoding):
    text = "n_steps = 3 # café\r\n[radio]\r\nshadowing_db = 4\r\n[radio.d2d_path_loss]\r\nat_1km_db = 140\r\n"
    env = gym.make("D2DCapacity-v0", scenario=saved(text.encode(encoding)), n_users=5).unwrapped
    changes = {"n_users": 5, "n_steps": 3, "shadowing_db": 4, "d2d_path_loss": LogDistance(140, 40)}
    assert env.scenario == PRESETS["D2DCapacity-v0"].replace(**changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[episode]\nn_user = 3", "line 2: unknown key 'n_user': did you mean 'n_users'"),
        ("users = 3", "did you mean 'n_users'"),
        ("speed = 3", "did you mean 'speed_kmh'"),
        ("\n[raido]\nshadowing_db = 1", r"line 2: unknown section \[raido\]: did you mean 'radio'"),
        ("hotspots = [{ x_m = 0, y_m = 0, radius = 5, share = 1 }]", "did you mean 'radius_m'"),
        ("d2d_path_loss = { at_1km = 3 }", "did you mean 'at_1km_db'"),
        ("d2d_path_loss = 3", "d2d_path_loss must be like"),
        ("[trace]\npath = 'w.csv'\nplaec = 'fit'", "line 3: .*did you mean 'place'"),
        ("[trace]\npath = 'w.csv'\nn_users = 3", r"move it above \[trace\]"),
        ("[trace]\nfps = 3", "needs the path"),
        ("trace = 'gone.csv'", "gone.csv: cannot read"),
        ('trace = "C:\\data\\walk.csv"', "single quotes"),
        ("n_users = 3\n[episode]\nn_users = 4", "set twice"),
        ("n_users = 10_000_000", "n_users must be at most"),
        ("n_users = ", "not valid TOML"),
        ("version = 2\nnovelty = 1", "format version 2.*upgrade"),
    ],
)
def test_a_mistake_is_named_with_its_file(saved, text, message):
    with pytest.raises(InputError, match=rf"my\.toml.*{message}"):
        load_scenario(saved(text))


def test_sites_from_a_table_beside_the_file(saved):
    table = "Sites in Köln\r\n\r\nName;X (km);Y;Type;Serves\r\nA;0;0\r\nB;0,25;-7,5;Small cell;\r\nC;1;0;MACRO;no\r\n"
    saved(table.encode("cp1252"), "sites.csv")
    expected = (Site(0, 0), Site(250, -7.5, "small"), Site(1000, 0, serves=False))
    assert load_scenario(saved("sites = 'sites.csv'")).sites == expected
    saved("a,b\n1,2\n", "odd.csv")
    named = "[layout.sites]\npath = 'odd.csv'\ncolumns = { x = 'b', y = 'a' }"
    assert load_scenario(saved(named)).sites == (Site(2, 1),)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("a,b\n1,2", "line 1: .*columns"),
        ("x,y,kind\n1,2,marco", "line 2: .*did you mean 'macro'"),
        ("x,y\n1,2\n3,", "line 3: the site has no position"),
        ("x,y\n", "no sites"),
        pytest.param(
            "x,y\n" + "".join(f"{k},2\n" for k in range(limits.MAX_SITES + 1)), "limit", id="too many"
        ),
    ],
)
def test_a_wrong_site_table(saved, table, message):
    saved(table, "sites.csv")
    with pytest.raises(InputError, match=rf"sites\.csv.*{message}"):
        load_scenario(saved("sites = 'sites.csv'"))


def test_sites_and_a_trace_in_degrees_share_one_map(saved):
    saved("lat,lon\n52.5,13.4\n52.504,13.41\n", "sites.csv")
    saved("t,lat,lon\n0,52.504,13.41\n", "gps.csv")
    scenario = load_scenario(saved("sites = 'sites.csv'\ntrace = 'gps.csv'"))
    position = scenario.mobility.paths(np.random.default_rng(0), scenario)[0, 0]
    assert position == pytest.approx([scenario.sites[1].x_m, scenario.sites[1].y_m]) and position[0] > 300


def test_a_trace_is_stored_by_path_options_and_content(saved):
    walk = saved(WALK, "walk.csv")
    uncommented = dump_scenario(Scenario()).replace(
        "# [trace]\n# path", "[trace]\nfps = 2\nstart_s = 5\npath"
    )
    scenario = load_scenario(saved(uncommented))
    assert scenario.mobility == TraceMobility(walk, fps=2, start_s=5) != TraceMobility(walk, fps=2)
    assert load_scenario(saved(dump_scenario(scenario))) == scenario
    stored = json.loads(json.dumps(scenario_to_dict(scenario)))
    assert scenario_from_dict(stored) == scenario
    saved(WALK.replace("55", "56"), "walk.csv")
    with pytest.raises(InputError, match="walk.csv has changed"):
        scenario_from_dict(stored)


def own_reward(snapshot, info):
    return 0.0


def test_a_python_object_is_named_and_never_silently_dropped(saved):
    scenario = Scenario(reward=own_reward)
    assert scenario_to_dict(scenario)["reward"]["python"] == "test_scenario_file.own_reward"
    one = Scenario(reward=lambda snapshot, info: 1.0)
    two = Scenario(reward=lambda snapshot, info: 2.0)
    assert scenario_to_dict(one) != scenario_to_dict(two)
    with pytest.raises(InputError, match="own_reward.*pass it from Python"):
        scenario_from_dict(scenario_to_dict(scenario))
    with pytest.raises(InputError, match="own_reward.*pass it from Python"):
        load_scenario(saved(dump_scenario(scenario)))


@pytest.mark.parametrize("verb", [[], ["write"], ["--out"]])
def test_the_command_writes_the_preset(tmp_path, capsys, verb):
    path = tmp_path / "new" / "my.toml"
    assert main(["scenario", *verb, str(path), "--env", "D2DCapacity-v0"]) == 0
    assert load_scenario(path) == PRESETS["D2DCapacity-v0"]
    capsys.readouterr()
    assert main(["scenario", "--env", "D2DCapacity-v0"]) == 0
    assert capsys.readouterr().out == path.read_text()


def test_the_command_overwrites_only_when_forced(saved, capsys):
    path = saved("n_users = 3")
    assert main(["scenario", "--out", str(path)]) == 2
    assert "--force" in capsys.readouterr().err and path.read_text() == "n_users = 3"
    assert main(["scenario", "--out", str(path), "--force"]) == 0
    assert load_scenario(path) == Scenario()


@pytest.mark.parametrize("verb", [[], ["check"], ["--check"], ["--check", "--scenario"]])
def test_the_command_checks_by_running(saved, capsys, verb):
    saved(WALK, "walk.csv")
    assert main(["scenario", *verb, str(saved("n_users = 3\n[trace]\npath = 'walk.csv'\nfps = 2"))]) == 0
    out = capsys.readouterr().out
    assert "valid" in out and "0 to 2 users present" in out and "warning  walk.csv ends up to 95 s" in out
    assert main(["scenario", *verb, str(saved("small_cell_gap_m = 5000"))]) == 2
    assert "my.toml: 4 small cells do not fit" in capsys.readouterr().err
