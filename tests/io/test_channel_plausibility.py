"""Every way to bring a channel gives the right gains or names the fault, and a sound channel gets no warning."""

import functools
import itertools
import re

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from d2d_gym import InputError, InputWarning, RadioMap, Site, sites_of
from d2d_gym.cli import main
from d2d_gym.scenario import PRESETS

pytestmark = pytest.mark.filterwarnings("error::d2d_gym.errors.InputWarning")

SITES = (Site(200, 150), Site(850, 300), Site(700, 600))
PLACES_M = np.array([(site.x_m, site.y_m) for site in SITES])
AXIS = np.arange(10, 1000, 20.0)
X, Y = np.meshgrid(AXIS, AXIS)


def law_db(distance_m):
    return np.round(-20 - 36 * np.log10(distance_m + 10))  # whole numbers, which every type can hold


def of_sites(position_m):
    return law_db(np.linalg.norm(position_m - PLACES_M[:, None], axis=2))


def of_phones(position_m):
    return law_db(np.linalg.norm(position_m - position_m[:, None], axis=2))


GAINS = of_sites(np.stack([X.ravel(), Y.ravel()], axis=1)).reshape(3, *X.shape)
HOLES = np.random.default_rng(0).random(GAINS.shape) < 0.6
WAYS = ("map", "site_gains", "d2d_gains", "macro_path_loss", "d2d_path_loss")


def played(**changes):
    env = gym.make(
        "D2DUrban-v1", n_users=60, n_steps=3, sites=SITES, area=(0, 0, 1000, 1000), **changes
    ).unwrapped
    env.reset(seed=0)
    env.step(np.zeros(60, int))
    air = env.snapshot().air
    return np.vstack([air.site_gain, air.d2d_gain])[:, :60]


def through(way, change):
    """The simulator's gains when `change` is applied to the gains or losses that go in."""
    if way == "map":
        return played(radio_map=RadioMap(change(GAINS), AXIS, AXIS, SITES))
    function = {"site_gains": of_sites, "d2d_gains": of_phones}.get(way, lambda m: -law_db(m))
    return played(**{way: lambda argument: change(function(argument))})


@pytest.mark.parametrize("way", WAYS)
def test_the_type_of_the_numbers_does_not_matter(way):
    expected = through(way, np.array)
    for change in (
        np.float16,
        np.int16,
        lambda db: torch.tensor(db, requires_grad=True),
        lambda db: torch.tensor(db).to(torch.bfloat16),
        np.ma.array,
    ):
        assert_allclose(through(way, change), expected, rtol=1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_what_is_masked_has_no_path(way):
    def masked(db):
        return np.ma.array(np.where(abs(db) > 110, 7, db), mask=abs(db) > 110)

    expected = through(way, lambda db: np.where(abs(db) > 110, db * np.inf, db))
    assert_array_equal(through(way, masked), expected)
    assert (expected != through(way, np.array)).any()


def test_a_list_of_masked_layers_keeps_its_masks():
    layers = list(np.ma.array(GAINS, mask=HOLES))
    assert_array_equal(RadioMap(layers, AXIS, AXIS, SITES).gain_db, np.where(HOLES, -np.inf, GAINS))


@pytest.mark.parametrize("way", WAYS)
def test_other_quantities_and_marks_above_0_db_are_refused(way):
    for change, message in (
        (np.negative, "change their sign"),
        (lambda db: 10 ** (-abs(db) / 10), "look linear"),
        (lambda db: 10 ** (abs(db) / 10), "look like linear losses"),
        (lambda db: np.where(abs(db) > 100, 0, db), 'is 0 dB. If that marks "no path"'),
        (lambda db: np.where(abs(db) > 100, -999 * np.sign(db), db), '999 dB. If that marks "no path"'),
    ):
        with pytest.raises(InputError, match=message):
            through(way, change)


@pytest.mark.parametrize("way", WAYS)
def test_received_power_gets_a_warning(way):
    with pytest.warns(InputWarning, match="stronger than free space.*dBm"):
        through(way, lambda db: db - 46 * np.sign(db))


def test_gains_that_do_not_weaken_with_distance_get_a_warning():
    for way, change in (
        ("site_gains", lambda db: db[::-1][[0, 2, 1]]),
        ("macro_path_loss", lambda db: 250 - db),
    ):
        with pytest.warns(InputWarning, match=f"{way} does not weaken"):
            through(way, change)


@pytest.mark.parametrize("mark_db", [-150, -200, -250, -999, -9999])
def test_a_mark_in_a_map_is_counted_and_kept(mark_db):
    with pytest.warns(InputWarning, match=f"{HOLES.sum():,} gains .* exactly {mark_db} dB"):
        town = RadioMap(np.where(HOLES, mark_db, GAINS), AXIS, AXIS, SITES)
    assert (town.gain_db[HOLES] == mark_db).all()


@pytest.mark.parametrize("turn", list(itertools.product([False, True], repeat=3))[1:], ids=str)
def test_the_advice_for_a_turned_map_restores_it(turn):
    given = np.flip(GAINS, [axis for axis in (1, 2) if turn[axis]])
    given = given.transpose(0, 2, 1) if turn[0] else given
    with pytest.warns(InputWarning, match="seems (transposed|flipped)") as caught:
        RadioMap(given, AXIS, AXIS, SITES)
    advice = re.search(r"only as (.*)\. It must", str(caught[0].message))[1]
    assert_array_equal(eval(advice, {"gain_db": given}), GAINS)


def sector_db(site):
    """A narrow beam tilted by 5°, which is strongest some 200 m from its mast."""
    ground_m = np.hypot(X - site.x_m, Y - site.y_m)
    aside_deg = (np.degrees(np.arctan2(X - site.x_m, Y - site.y_m)) - site.azimuth_deg + 180) % 360 - 180
    below_deg = np.degrees(np.arctan2(28, ground_m)) - 5
    beam_db = 17 - np.minimum(12 * (aside_deg / 65) ** 2 + 12 * (below_deg / 6) ** 2, 35)
    return beam_db - 38.5 - 20 * np.log10(np.hypot(ground_m, 28))


def test_sites_that_do_not_match_their_gains_get_a_warning():
    for gain_db, sites, message in (
        (GAINS[[1, 0, 2]], SITES, "site 0 lie around site 1"),
        (
            np.random.default_rng(0).permuted(GAINS.ravel()).reshape(GAINS.shape) - 40,
            SITES,
            "does not weaken",
        ),
        (GAINS - 200, SITES, "nothing is heard"),
        (GAINS[:1], [Site(400, 420)], r"lie around \(\d+, 150\), but the site is at \(400, 420\)"),
        ([sector_db(Site(500, 500, azimuth_deg=90))], [Site(500, 500, azimuth_deg=330)], "point to about 90"),
    ):
        with pytest.warns(InputWarning, match=message):
            RadioMap(gain_db, AXIS, AXIS, sites)


def test_sound_channels_get_no_warning(recwarn):
    for x_m, y_m, azimuth_deg in ((300, 500, 90), (150, 200, 45), (-300, 400, 80), (1400, 1300, 10)):
        site = Site(x_m, y_m, azimuth_deg=azimuth_deg)
        RadioMap([sector_db(site)], AXIS, AXIS, [site])
    for gain_db in (np.maximum(GAINS - 20, -135), GAINS // 5 * 5 - 20, np.where(HOLES, np.nan, GAINS)):
        RadioMap(gain_db, AXIS, AXIS, SITES)
    places_m = np.array([(site.x_m, site.y_m) for site in sites_of(PRESETS["D2DUrban-v1"])])
    gym.make("D2DUrban-v1", site_gains=lambda p: law_db(np.linalg.norm(p - places_m[:, None], axis=2))).reset(
        seed=0
    )
    assert not [str(warning.message) for warning in recwarn if warning.category is InputWarning]


def test_a_stored_map_that_is_implausible_opens_whole_and_the_check_says_so(tmp_path, capsys):
    with pytest.warns(InputWarning):
        RadioMap(GAINS[:, ::-1], AXIS, AXIS, SITES).save(tmp_path / "town.npz")
        assert_array_equal(RadioMap.load(tmp_path / "town.npz").gain_db, GAINS[:, ::-1])
    (tmp_path / "town.toml").write_text('radio_map = "town.npz"\nn_users = 20\nn_steps = 2\n')
    assert main(["scenario", "--env", "D2DUrban-v1", "--check", str(tmp_path / "town.toml")]) == 0
    assert "warning  the radio map seems flipped in y" in capsys.readouterr().out


RNG = np.random.default_rng(0)


def noisy(rng, position_m):
    return of_sites(position_m) + rng.normal()


class Noisy:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def gains(self, position_m):
        return noisy(self.rng, position_m)

    def shared(self, position_m):
        return noisy(RNG, position_m)


def test_state_that_episodes_share_gets_a_warning():
    rng, steps, calls = np.random.default_rng(0), itertools.count(), 0

    def counting(position_m):
        nonlocal calls
        calls += 1
        return of_phones(position_m) - calls // 100

    for name, function, variable in (
        ("site_gains", lambda p: noisy(rng, p), "rng"),
        ("site_gains", Noisy().shared, "RNG"),
        ("site_gains", lambda p: noisy(np.random, p), "np.random"),
        ("site_gains", lambda p: of_sites(p) - torch.rand(1).item(), "torch's global generator"),
        ("d2d_gains", lambda p: of_phones(p) - next(steps), "steps"),
        ("d2d_gains", counting, "calls"),
        ("macro_path_loss", lambda m: rng.normal() - law_db(m), "rng"),
    ):
        with pytest.warns(InputWarning, match=rf"{name} changes state .*\({variable}\)"):
            played(**{name: function})


def test_a_partial_and_a_bound_method_are_copied_for_each_episode():
    for function in (functools.partial(noisy, np.random.default_rng(0)), Noisy().gains):
        assert_array_equal(played(site_gains=function), played(site_gains=function))


def test_a_closure_shares_its_table_and_may_fill_a_cache():
    table, seen = np.zeros(10**6), {}

    def gains(position_m):
        seen[position_m.tobytes()] = id(table)
        return of_sites(position_m) + table[0]

    assert_array_equal(played(site_gains=gains), played(site_gains=of_sites))
    assert set(seen.values()) == {id(table)}
