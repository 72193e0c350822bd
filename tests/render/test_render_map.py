"""The map's view, its labels and its arrows, checked by geometry and in the pixels."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from PIL import ImageColor

from d2d_gym import Site
from d2d_gym.render import drawing
from d2d_gym.render.scene import read_scene


class Crowd:
    """Users jump about in a square."""

    def __init__(self, middle, side_m):
        self.middle, self.side_m = middle, side_m

    def paths(self, rng, scenario):
        return self.middle + self.side_m * rng.uniform(-0.5, 0.5, (scenario.n_steps + 1, scenario.n_users, 2))


def mast(x, y, azimuths):
    return [Site(x, y, azimuth_deg=azimuth) for azimuth in azimuths]


URBAN = {"preset": "D2DUrban-v0"}
LAYOUTS = {
    "small cells": {"area": "all"},
    "7 masts": URBAN,
    "19 masts": URBAN | {"n_macros": 19},
    "12 sectors": {"sites": mast(0, 0, range(0, 360, 30))},
    "close azimuths": {"sites": mast(0, 0, [a + d for a in (0, 120, 240) for d in range(0, 12, 2)])},
    "close masts": {"sites": [s for x in (0, 30, 70, 900) for s in mast(x, x / 3, (0, 120, 240))]},
    "in the corners": {"sites": mast(5, 5, (0, 225)) + mast(995, 995, (0, 45)), "area": (0, 0, 1000, 1000)},
}


def start(**changes):
    changes = {"n_users": 40, "n_steps": 3} | changes
    env = gym.make("D2DCluster-v0", render_mode="rgb_array", action_mode="assignment", **changes).unwrapped
    env.reset(seed=0)
    return env, drawing.Panel(env.simulator.worlds, 0)


def assert_apart(labels):
    for a, b in itertools.combinations([label.box for label in labels], 2):
        assert a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1]
    for left, top, right, bottom in (label.box for label in labels):
        assert 12 <= left < right <= 500 and 54 <= top < bottom <= 518


@pytest.mark.filterwarnings("ignore::d2d_gym.errors.InputWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_cell_has_a_number_that_covers_no_other_and_no_mast(layout):
    env, panel = start(**LAYOUTS[layout])
    assert sorted(int(label.text) for label in panel.labels) == list(range(env.scenario.n_cells))
    assert_apart(panel.labels)
    frame, sites = env.render(), panel.pixels(env.simulator.worlds.sites[0, :, :2])
    labels, panel.labels = panel.labels, []
    scene = read_scene(env.simulator, 0)
    bare = np.array(panel.draw(scene._replace(position_m=scene.position_m * np.nan)))
    for label in labels:
        left, top, right, bottom = map(int, label.box)
        assert bare[top:bottom, left:right].min() > 150 > frame[top:bottom, left:right].min()
        distances = np.hypot(*(sites - (label.leader[0] if label.leader else label.at)).T)
        assert distances[int(label.text)] < (12 if label.leader else 32)


def test_sectors_on_the_grid_are_numbered_where_they_point():
    env, panel = start(**LAYOUTS["19 masts"])
    sites = panel.pixels(env.simulator.worlds.sites[0, :, :2])
    for label in panel.labels:
        east, south = label.at - sites[int(label.text)]
        turn = np.degrees(np.arctan2(east, -south)) - (60, 300, 180)[int(label.text) % 3]
        assert label.leader is None and abs((turn + 180) % 360 - 180) < 25


@pytest.mark.parametrize("side_m", [2, 16, 300])
def test_a_crowd_fills_a_steady_view_with_a_true_scale(side_m, monkeypatch):
    lengths = []
    monkeypatch.setattr(drawing, "_distance", lambda metres: lengths.append(metres) or "")
    env, panel = start(sites=[Site(-750, -750), Site(750, 750)], mobility=Crowd((400, 350), side_m))
    for _ in range(3):
        places = panel.pixels(env.snapshot().position_m)
        assert (np.ptp(places, axis=0) > (300 if side_m > 5 else 120)).all()
        assert ((places > (40, 80)) & (places < (470, 490))).all()
        env.step(np.arange(40))
        assert drawing.Panel(env.simulator.worlds, 0).box == panel.box
    bar_px = (env.render()[508, 12:140].max(axis=1) < 200).sum()
    assert 40 < bar_px == pytest.approx(lengths[0] * panel.px_per_m, abs=2) and lengths[0] >= 1


def test_users_who_fill_their_area_are_shown_with_all_of_it():
    _, panel = start(area=(0, 0, 1000, 1000))
    assert (panel.box[1], panel.box[3]) == pytest.approx((-30, 1030))


@pytest.mark.parametrize("bearing_deg", range(0, 360, 45))
def test_an_arrow_points_to_the_serving_mast_beyond_the_map(bearing_deg):
    towards = np.array([np.sin(np.radians(bearing_deg)), np.cos(np.radians(bearing_deg))])
    env, panel = start(sites=[Site(*(-1500 * towards)), Site(*(400 * towards))], mobility=Crowd((0, 0), 16))
    (arrow,), (note,) = panel.signs(read_scene(env.simulator, 0))
    offset = (np.array(arrow.at) - (256, 286)) * (1, -1)
    assert note.text == "cell 1: 400 m" and np.hypot(*offset) > 190
    np.testing.assert_allclose(offset / np.hypot(*offset), towards, atol=0.01)
    tip_x, tip_y = (arrow.at + 2 * towards * (1, -1)).astype(int)
    assert tuple(env.render()[tip_y, tip_x]) == ImageColor.getrgb(drawing.SITE)


@pytest.mark.filterwarnings("ignore::d2d_gym.errors.InputWarning")
def test_under_wrap_around_the_arrows_point_to_the_nearest_copies():
    """Cell 16 is on the mast at (-250, -433). The grid repeats at (1250, 433), so a copy stands at (1000, 0)."""
    env, panel = start(**URBAN, mobility=Crowd((735, 0), 16))
    (arrow,), (note,) = panel.signs(read_scene(env.simulator, 0))
    assert set(env.snapshot().serving_bs) == {16}
    assert note.text == "cell 16: 265 m" and arrow.at == pytest.approx((490, 286), abs=2)
