"""Pictures, checked against the step's `info` and by reading their pixels."""

import copy
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from PIL import Image, ImageColor

from d2d_gym import PRESETS, InputError, Site
from d2d_gym.baselines import make_policy
from d2d_gym.render import drawing
from d2d_gym.render.scene import read_scene, serving_cells


class Comers:
    """Users jump about, and a third of them is away at each step."""

    def paths(self, rng, scenario):
        paths = rng.uniform(-400, 400, (scenario.n_steps + 1, scenario.n_users, 2))
        paths[rng.random(paths.shape[:2]) < 1 / 3] = np.nan
        return paths


class Standing:
    def __init__(self, *positions):
        self.positions = np.array(positions, float)

    def paths(self, rng, scenario):
        return np.tile(self.positions, (scenario.n_steps + 1, 1, 1))


OWN_SITES = [Site(900, 0, serves=False), Site(0, 0), Site(200, 150, "small")]
CASES = {
    "preset": {},
    "one user": {"n_users": 1},
    "600 users": {"n_users": 600},
    "seven cells": {"area": "all", "n_users": 150, "speed_kmh": 50},
    "own sites, absent users": {"sites": OWN_SITES, "mobility": Comers(), "shadowing_db": 6},
    "nobody": {"n_users": 1, "mobility": Standing((np.nan, np.nan))},
    "a point": {"n_users": 3, "area": (5, 5, 5, 5), "energy_budget": 0},
    "urban, 19 sites": {"preset": "D2DUrban-v0", "n_macros": 19},
    "own sectors": {"sites": [Site(0, 0, azimuth_deg=a) for a in (0, 90, 180, 270)], "channel": "umi"},
    "many cells": {"sites": [Site(300 * (k % 16), 300 * (k // 16)) for k in range(256)]},
}


def make(render_mode="rgb_array", **changes):
    return gym.make("D2DCluster-v0", render_mode=render_mode, action_mode="assignment", **changes).unwrapped


def colour_at(frame, panel, position_m):
    x, y = panel.pixels(np.array(position_m)).astype(int)
    return tuple(frame[y, x])


@pytest.mark.parametrize("case", CASES)
def test_the_scene_is_the_step_that_was_priced(case):
    env, policy = make(**CASES[case]), make_policy("ecore")
    env.reset(seed=1)
    first = env.render()
    for _ in range(3):
        before = env.snapshot()
        info = env.step(policy.assign(before))[4]
        scene = read_scene(env.simulator, 0)
        np.testing.assert_array_equal(scene.position_m, before.position_m)
        np.testing.assert_array_equal(scene.head, info["head"])
        np.testing.assert_allclose(scene.overconsumption, info["overconsumption"])
        np.testing.assert_allclose(scene.load * before.cell_prbs, [info["cell_prb_dl"], info["cell_prb_ul"]])
        np.testing.assert_allclose(
            scene.direct_load * before.cell_prbs, [before.cell_direct_dl, before.cell_direct_ul]
        )
        assert scene.prb_saving == pytest.approx(info["prb_saving"], abs=1e-9)
    state, frame = env.snapshot().user, env.render()
    assert frame.shape == (736, 512, 3) and frame.dtype == np.uint8 and (frame != first).any()
    np.testing.assert_array_equal(env.snapshot().user, state)
    x, y = drawing.Panel(env.simulator.worlds, 0).pixels(before.position_m[before.present]).T
    assert ((x > 12) & (x < 500) & (y > 54) & (y < 518)).all()
    env.reset(seed=2)
    env.render()
    env.reset(seed=1)
    np.testing.assert_array_equal(env.render(), first)


def test_users_links_and_loads_are_where_they_belong():
    member, head, loner = (230, 100), (170, 100), (-100, -100)
    env = make(
        n_users=4,
        sites=[Site(0, 0)],
        traffic=[(1, 2e6, 0)],
        energy_budget=50,
        mobility=Standing(member, head, loner, (np.nan, np.nan)),
    )
    env.reset(seed=0)
    empty, panel = env.render(), drawing.Panel(env.simulator.worlds, 0)
    info = env.step(np.array([1, 1, 2, 3]))[4]
    frame, colours = env.render(), [ImageColor.getrgb(colour) for colour in drawing.ENERGY_COLOURS]
    w = info["overconsumption"]
    assert info["members"] == 1 and w[0] != 0 and 0 < w[1] < 50 and w[2] == 0
    assert colour_at(frame, panel, member) == colours[0 if w[0] < 0 else 2]
    assert colour_at(frame, panel, head) == colours[2]
    assert colour_at(frame, panel, loner) == colours[1]
    assert max(colour_at(frame, panel, (200, 100))) < 150 < min(colour_at(empty, panel, (200, 100)))
    (east, north), (west, south) = panel.pixels(np.array([member, loner]))
    assert east > west and north < south
    bar = (frame[544:621, 265] == ImageColor.getrgb(drawing.BAND_COLOURS[0])).all(axis=1)
    assert bar.sum() == pytest.approx(76 * info["cell_prb_dl"][0] / 50, abs=3) and bar.sum() > 8


def test_sectors_point_where_they_serve():
    env = make(n_users=1, sites=[Site(0, 0, azimuth_deg=a) for a in (90, 200)], mobility=Standing((200, 200)))
    env.reset(seed=0)
    frame, panel = env.render(), drawing.Panel(env.simulator.worlds, 0)
    for azimuth, px, colour in (
        (90, 10, drawing.SITE),
        (200, 10, drawing.SITE),
        (145, 12, None),
        (320, 10, None),
        (90, 100, drawing.SECTOR_COLOURS[0]),
        (200, 100, drawing.SECTOR_COLOURS[1]),
    ):
        place = px / panel.px_per_m * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
        shown = colour_at(frame, panel, place)
        assert shown == ImageColor.getrgb(colour) if colour else min(shown) > 150


def test_a_link_that_wraps_around_does_not_cross_the_map():
    """The grid repeats at (1250, 433), so the head's copy stands 80 m east of the member."""
    member, head = np.array([(720, 0), (-450, -433)])
    env = make(n_users=2, wrap_around=True, small_cells_per_macro=0, mobility=Standing(member, head))
    env.reset(seed=0)
    empty, panel = env.render(), drawing.Panel(env.simulator.worlds, 0)
    assert env.step(np.array([1, 1]))[4]["members"] == 1
    changed = (env.render() != empty).any(axis=2)[54:518]
    y, x = np.nonzero(changed)
    for end, outwards in ((member, 1), (head, -1)):
        at_x, at_y = panel.pixels(end) - (0, 54)
        near = np.hypot(x - at_x, y - at_y) < 80 * panel.px_per_m + 3
        assert (outwards * (x[near] - at_x)).max() > 12
        x, y = x[~near], y[~near]
    assert not len(x)


@pytest.mark.parametrize("panels", [1, 2])
def test_the_fullest_legend_fits(panels):
    blank = Image.new("RGB", (drawing.WIDTH, drawing.HEIGHT), "white")
    legend = np.array(drawing.compose([blank] * panels, 0.2, PRESETS["D2DUrban-v0"]))[drawing.HEIGHT :]
    assert (legend != np.array(drawing.compose([blank] * panels, 0.2))[drawing.HEIGHT :]).any()
    assert (legend[:, 505:512] == 255).all() and (legend[:, -7:] == 255).all()


def test_cell_areas_follow_the_association():
    env = make(sites=[Site(-100, 100), Site(100, 100), Site(-100, -100), Site(100, -100)])
    env.reset(seed=0)
    cells = serving_cells(env.simulator.worlds, 0, (-200, -200, 200, 200), (4, 2))
    assert cells.tolist() == [[0, 0, 1, 1], [2, 2, 3, 3]]


def test_a_batch_draws_what_single_environments_draw():
    batch = gym.make_vec("D2DCluster-v0", num_envs=2, render_mode="rgb_array", action_mode="assignment")
    batch.reset(seed=7)
    heads = np.stack([make_policy("ecore").assign(batch.snapshot(b)) for b in range(2)])
    batch.step(heads)
    for b, frame in enumerate(batch.render()):
        env = make()
        env.reset(seed=7 + b)
        env.step(heads[b])
        np.testing.assert_array_equal(frame, env.render())
        np.testing.assert_array_equal(frame, copy.deepcopy(env).render())


def test_rendering_needs_a_reset():
    with pytest.raises(ResetNeeded):
        make().render()


@pytest.mark.filterwarnings("ignore:.*Overwriting existing videos")
def test_record_video(tmp_path):
    pytest.importorskip("moviepy")
    from moviepy import VideoFileClip

    env = gym.wrappers.RecordVideo(make(n_steps=4), str(tmp_path), episode_trigger=lambda _: True)
    env.reset(seed=0)
    for _ in range(4):
        env.step(np.arange(60))
    last = env.unwrapped.render()
    env.close()
    with VideoFileClip(str(tmp_path / "rl-video-episode-0.mp4")) as clip:
        frames = list(clip.iter_frames())
    assert len(frames) == 5 and np.abs(frames[-1] - last.astype(int)).mean() < 4


def test_the_window_shows_the_frame_until_the_user_closes_it(monkeypatch):
    pytest.importorskip("pygame")
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    import pygame

    shown, drawn = make("human"), make()
    shown.reset(seed=0)
    drawn.reset(seed=0)
    assert shown.render() is None
    screen = pygame.surfarray.array3d(pygame.display.get_surface())
    np.testing.assert_array_equal(screen.swapaxes(0, 1), drawn.render())
    pygame.event.post(pygame.event.Event(pygame.QUIT))
    for _ in range(2):
        shown.step(np.arange(60))
    assert not pygame.display.get_init()
    shown.close()


def test_check_env_passes_with_a_warning_when_there_is_no_display(monkeypatch):
    pytest.importorskip("pygame")
    monkeypatch.setenv("SDL_VIDEODRIVER", "no-such-driver")
    with pytest.warns(UserWarning, match="shows nothing here.*rgb_array"):
        check_env(make(n_users=5))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygame", None)
    with pytest.raises(InputError, match="'video' extra"):
        make("human").reset(seed=0)
