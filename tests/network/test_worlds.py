"""What a seed draws: layout, traffic, movement and shadowing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from oracle import World, distances
from oracle_cases import ComingAndGoing, Standing, make

from d2d_gym import Hotspot, InputError, Scenario, TrafficClass
from d2d_gym.network.worlds import Worlds

LATTICE_M = 500 * np.array([(i + j / 2, j * 3**0.5 / 2) for i in range(-4, 5) for j in range(-4, 5)])


def draw(seeds, **changes):
    worlds = Worlds(Scenario(**changes), 1)
    for seed in seeds:
        worlds.draw(0, seed)
        yield World.of(worlds)


def nearest_macro_m(xy):
    """The centre of the hexagon that each point is in, on an endless grid."""
    return LATTICE_M[distances(xy.reshape(-1, 2), LATTICE_M).argmin(axis=1)]


def strides_m(world):
    return np.linalg.norm(np.diff(world.paths_m, axis=0), axis=2)


def test_the_layout_is_the_papers():
    for world in draw(range(30), n_steps=1):
        macros, small = world.sites_m[~world.small], world.sites_m[world.small]
        assert_allclose(np.linalg.norm(macros, axis=1), [0] + [500] * 6)
        assert_allclose(np.sort(distances(macros, macros))[:, 1:4], 500)
        assert_array_equal(distances(small, macros).argmin(axis=1), np.repeat(range(7), 4))
        assert_allclose(nearest_macro_m(small), np.repeat(macros, 4, axis=0), atol=1e-9)
        assert distances(small, macros).min() >= 125
        assert np.sort(distances(small, small))[:, 1].min() >= 25


def test_users_start_uniformly_in_the_central_hexagon():
    xy = np.concatenate([world.paths_m[0] for world in draw(range(200), n_steps=1)])
    assert not nearest_macro_m(xy).any()
    hexagon_m2 = 500**2 * 3**0.5 / 2
    for radius_m in (100, 180, 250):
        inside = np.mean(np.linalg.norm(xy, axis=1) < radius_m)
        assert inside == pytest.approx(np.pi * radius_m**2 / hexagon_m2, abs=0.015)
    assert_allclose(xy.mean(axis=0), 0, atol=4)


@pytest.mark.parametrize("mobility", ["random-direction", "random-waypoint"])
@pytest.mark.parametrize(("area", "hexagons"), [("central", 1), ("all", 7)])
def test_users_stay_in_their_area(mobility, area, hexagons):
    (world,) = draw([0], area=area, mobility=mobility, speed_kmh=40)
    centres = np.unique(nearest_macro_m(world.paths_m), axis=0)
    assert len(centres) == hexagons and np.linalg.norm(centres, axis=1).max() < 501


def test_users_walk_straight_at_3_kmh_until_they_hit_the_edge():
    (world,) = draw([0], step_s=6)
    assert_allclose(strides_m(world), 5)
    steps = np.diff(world.paths_m, axis=0)
    turned = np.linalg.norm(np.diff(steps, axis=0), axis=2) > 1e-6
    straight_on = world.paths_m[1:-1] + steps[:-1]
    assert turned.any()
    assert_array_equal(turned.ravel(), nearest_macro_m(straight_on).any(axis=1))


def test_waypoint_walkers_keep_their_speed_and_pause():
    walk = {"mobility": "random-waypoint", "speed_kmh": 36, "step_s": 1, "n_steps": 300}
    steady, resting = (strides_m(*draw([0], pause_s=pause_s, **walk)) for pause_s in (0, 10.5))
    assert steady.max() <= 10 + 1e-9 and np.median(steady) == pytest.approx(10) and steady.min() > 0
    edges = np.diff((resting[:, :20].T == 0).astype(int), prepend=0, append=0)
    pauses = (np.nonzero(edges == -1)[1] - np.nonzero(edges == 1)[1])[np.nonzero(edges == -1)[1] < 300]
    assert set(pauses) == {9, 10}


@pytest.mark.parametrize("mobility", ["random-direction", "random-waypoint"])
def test_a_hotspot_keeps_its_share_of_users(mobility):
    (world,) = draw([3], hotspots=(Hotspot(1000, 0, 30, 0.25),), mobility=mobility)
    inside = np.linalg.norm(world.paths_m - (1000, 0), axis=2) <= 30
    assert inside.all(axis=0).sum() == inside.any(axis=0).sum() == 15


def test_traffic_classes_get_their_shares():
    for world in draw(range(5), n_steps=1):
        assert sorted(zip(world.dl_bps, world.ul_bps, strict=True)) == [(64e3, 64e3)] * 30 + [(700e3, 0)] * 30
    rare = (TrafficClass(0.1, 1), TrafficClass(0.9, 0))
    rates = np.array([world.dl_bps for world in draw(range(2000), n_steps=1, n_users=3, traffic=rare)])
    assert_allclose(rates.mean(axis=0), 0.1, atol=0.025)


def test_shadowing_has_the_stated_spread_and_correlation():
    line = Standing([(400, y_m) for y_m in (0, 10, 40, 80, 600)])
    lone = {"sites": [(0, 0)], "n_users": 5, "n_steps": 1, "mobility": line}
    clear = make(shadowing_db=0, **lone).snapshot().sinr_dl
    env, samples_db = make(shadowing_db=8, shadowing_distance_m=40, **lone), []
    for seed in range(3000):
        env.reset(seed=seed)
        samples_db.append(10 * np.log10(env.snapshot().sinr_dl / clear))
    assert_allclose(np.mean(samples_db, axis=0), 0, atol=0.5)
    assert_allclose(np.std(samples_db, axis=0), 8, rtol=0.05)
    assert np.mean(np.abs(samples_db) < 8) == pytest.approx(0.683, abs=0.02)
    assert_allclose(np.corrcoef(np.transpose(samples_db))[0], np.exp([0, -0.25, -1, -2, -15]), atol=0.06)


def test_sites_are_shadowed_independently():
    samples = [
        world.shadowing_db(np.ones((1, 2)))[0, :2] for world in draw(range(1000), shadowing_db=8, n_steps=1)
    ]
    assert abs(np.corrcoef(np.transpose(samples))[0, 1]) < 0.1


@pytest.mark.parametrize("mobility", ["random-direction", "random-waypoint", ComingAndGoing()])
def test_one_seed_gives_one_world_and_another_seed_another(mobility):
    first, other, again = draw([7, 8, 7], mobility=mobility, shadowing_db=4)
    assert_equal(first, again)
    for part in ("sites_m", "paths_m", "dl_bps", "field"):
        assert not np.array_equal(getattr(first, part), getattr(other, part), equal_nan=True), part


def test_changing_one_part_of_a_scenario_leaves_the_other_draws():
    (plain,), (changed,) = draw([7]), draw([7], shadowing_db=4, n_steps=30, traffic=(TrafficClass(1, 5),))
    assert_array_equal(changed.sites_m, plain.sites_m)
    assert_array_equal(changed.paths_m, plain.paths_m[:31])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mobility": Standing([(0, 0)])}, r"Standing.paths must return \(n_steps \+ 1, n_users, 2\)"),
        ({"mobility": Standing([(np.inf, 0)]), "n_users": 1}, "must stay within"),
        ({"small_cell_gap_m": 900}, "do not fit"),
        ({"macro_path_loss": lambda d: 100.0}, "macro_path_loss must return one loss"),
        ({"macro_path_loss": lambda d: 90 if d < 50 else 120}, "must take an array"),
        ({"d2d_path_loss": lambda d: 100 - np.log10(d)}, "must not fall with distance"),
    ],
)
def test_a_world_that_cannot_be_built_says_why(changes, cause):
    with pytest.raises(InputError, match=cause):
        make(**changes)
