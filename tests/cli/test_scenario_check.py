"""What `scenario --check` understands, doubts and draws."""

import numpy as np
import pytest
from PIL import Image
from trace_cases import INPUTS, proposals, write

from d2d_gym import PRESETS, Scenario, Site, TraceMobility
from d2d_gym.cli import main
from d2d_gym.render.trace_map import draw_map, trace_moves

CROWD = (INPUTS / "small_crowd.csv").read_text()


@pytest.fixture
def check(tmp_path, capsys):
    def check(text, *flags, **files):
        path = write(
            tmp_path, {"my.toml": "n_steps = 4\n" + text} | {f"{k}.csv": v for k, v in files.items()}
        )
        assert main(["scenario", "--check", str(path), *flags]) == 0
        return capsys.readouterr().out

    return check


def test_it_says_what_it_understood(check):
    walk = "t,id,x,y\n0,a,200,0\n100,a,300,0\n0,b,200,40\n100,b,400,40\n0,c,250,90\n100,c,400,90"
    out = check(f"sites = '{INPUTS / 'sectors_three_rows.csv'}'\ntrace = 'walk.csv'", walk=walk)
    assert "3 node(s), 100 s, 200 m by 90 m, median speed 5.4 km/h" in out
    assert (
        "3 sites on 3 mast(s)" in out
        and "note     sectors_three_rows.csv: 9 rows, merged into 3 sites" in out
    )


@pytest.mark.parametrize(
    ("text", "walk", "doubt"),
    [
        ("trace = 'walk.csv'", "t,x,y\n0,0,0\n3,250,0", "median speed is 300 km/h"),
        (
            "trace = 'walk.csv'",
            "t,x,y\n0,0,0\n9,9,0\n18,18,0\n19,218,0",
            "1 of the trace's 3 moves are faster",
        ),
        ("trace = 'walk.csv'", "t,x,y\n0,0,0\n250,9,0", "frames"),
        ("trace = 'walk.csv'", "t,x,y\n0,0,0\n9,9,0\n18,18,0\n9000,99,0", "max_gap_s"),
        ("trace = 'walk.csv'", "t,id,x,y\n0,a,0,0\n0,b,300,0", "no two users come within D2D range"),
        ("trace = 'walk.csv'\nsites = [[0, 0]]", "t,x,y\n0,9000,9000", "does not overlap the sites"),
        ("sites = [[0, 0], [0.014, 0]]", "", "the closest 0.014 m apart"),
        ("sites = [[0, 0]]\narea = [90000, 0, 90100, 100]", "", "without downlink coverage 100%"),
        ("speed_kmh = 300", "", "every user moves at 300 km/h"),
    ],
)
def test_it_points_out_what_is_implausible(check, text, walk, doubt):
    assert any(line.startswith("  warning") and doubt in line for line in check(text, walk=walk).splitlines())


def test_it_says_why_no_pair_gains_and_the_advice_works(check):
    out = check("[trace]\npath = 'crowd.csv'\n", crowd=CROWD)
    assert "no pair gains" in out
    assert "no pair gains" not in check("[trace]\npath = 'crowd.csv'\n" + proposals(out)[-1][0])


@pytest.mark.parametrize("env", PRESETS)
def test_a_preset_is_checked_without_a_file_and_raises_no_doubt(capsys, env):
    assert main(["scenario", "--check", "--env", env, "--users", "40"]) == 0
    out = capsys.readouterr().out
    assert out.startswith(f"{env} is a valid scenario") and "warning" not in out


def test_the_drawing_shows_the_trace_where_the_simulator_puts_it(check, tmp_path):
    walk = "t,id,x,y\n0,a,1000,0\n50,a,1100,0\n60,a,,\n70,a,1100,40\n0,b,1000,40\n70,b,1000,20"
    for text in ("trace = 'walk.csv'", "sites = [[0, 0]]"):
        check(text, "--draw", str(tmp_path / "map.png"), walk=walk)
        pixels = np.asarray(Image.open(tmp_path / "map.png").convert("RGB")).astype(int)[
            :-120
        ]  # not the legend
        assert (
            (pixels[..., 2] - pixels[..., 0] > 60).sum() > 30 < (pixels[..., 0] - pixels[..., 2] > 150).sum()
        )
    moves = trace_moves(TraceMobility(tmp_path / "walk.csv"), Scenario())
    assert moves.tolist() == [[[-50, -20], [50, -20]], [[50, 20], [50, 20]], [[-50, 20], [-50, 0]]]
    assert main(["scenario", "--draw", str(tmp_path / "map.gif")]) == 2


def test_a_sector_is_drawn_clockwise_from_north(tmp_path):
    scenario = Scenario(sites=[Site(0, 0, azimuth_deg=90)])
    draw_map(tmp_path / "map.png", scenario, scenario.sites, np.zeros((0, 2, 2)), "")
    pixels = np.asarray(Image.open(tmp_path / "map.png").convert("RGB")).astype(int)[:-120]
    redness = pixels[..., 0] - pixels[..., 2]
    mast, needle = (
        np.argwhere(redness > 150).mean(axis=0),
        np.argwhere((redness > 60) & (redness < 90)).mean(axis=0),
    )
    down, right = needle - mast
    assert right > 8 and abs(down) < 4
