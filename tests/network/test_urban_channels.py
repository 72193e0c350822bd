"""The 3GPP channels against outside figures, and the statistics of their random fields."""

from statistics import NormalDist

import numpy as np
import oracle_channels as literal
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle_cases import Standing, make

from benchmarks import calibration
from d2d_gym import Site
from d2d_gym.network import state
from d2d_gym.network.radio import math32, tr36843, tr38901

LAWS = {"uma": tr38901.URBAN_MACRO, "umi": tr38901.URBAN_MICRO}
# Law, ground distance, heights of mast and phone, GHz, line of sight, dB.
NS3 = [  # from ns-3's tests of its 3GPP propagation models
    ("uma", 100, 25, 1.5, 5, 1, 86.2362),
    ("uma", 1000, 25, 1.5, 5, 1, 109.7252),
    ("uma", 1000, 25, 1.5, 5, 0, 144.7641),
    ("umi", 100, 10, 1.5, 5, 1, 88.4122),
    ("umi", 10, 10, 1.5, 5, 0, 76.7563),
]
SIONNA = [  # computed with Sionna 2.2.0
    ("uma", 500, 25, 1.5, 2, 1, 96.8795),
    ("uma", 250, 25, 4.5, 2, 0, 111.5290),
    ("umi", 1000, 10, 1.5, 2, 1, 118.8905),
    ("umi", 500, 10, 1.5, 2, 0, 124.0878),
]


@pytest.mark.parametrize(("law", "r", "mast_m", "phone_m", "ghz", "los", "db"), NS3 + SIONNA)
def test_path_loss_agrees_with_ns3_and_sionna(law, r, mast_m, phone_m, ghz, los, db):
    ours = tr38901.path_loss_db(LAWS[law], *map(float, (r, mast_m, phone_m, 1, ghz, los)))
    assert ours == pytest.approx(db, abs=0.05)
    assert literal.path_losses_db(law, r, mast_m, phone_m, ghz)[1 - los] == pytest.approx(db, abs=0.05)


def test_the_chance_of_line_of_sight_agrees_with_ns3():
    for law, r, h, p in (
        ("uma", 50.0, 1.5, 0.649402),
        ("uma", 100.0, 15.0, 0.367628),
        ("umi", 100.0, 15.0, 0.230985),
    ):
        assert tr38901.los_probability(LAWS[law], r, h) == pytest.approx(p, abs=1e-5)


def test_d2d_and_walls_by_hand():
    # At 2 GHz: 40 lg 50 + 7.56 + 3.353 + 0.813, and 43.747 lg 50 + 1.027 + 14.78 + 10.527 − 5.
    assert [tr36843.path_loss_db(50.0, 2.0, los) for los in (1.0, 0.0)] == pytest.approx(
        [79.68, 95.66], abs=0.01
    )
    # At 6 GHz glass takes 3.2 or 24.8 dB, and concrete 29 dB.
    walls = [tr38901.wall_db(ghz, high) for ghz, high in ((5.9, True), (6, False), (6, True))]
    assert_allclose(walls, [(20, 0), (13.40, 4.4), (30.69, 6.5)], atol=0.01)


@pytest.mark.parametrize(
    ("name", "exact", "inputs", "rtol", "atol"),
    [
        ("lg", np.log10, np.geomspace(1e-30, 1e30, 1001), 3e-7, 2e-7),
        ("exp", np.exp, np.linspace(-50, 50, 1001), 1e-5, 0),
        ("from_db", lambda db: 10 ** (db / 10), np.linspace(-240, 240, 1001), 1e-5, 0),
        ("sin_turns", lambda t: np.sin(2 * np.pi * t), np.linspace(-30, 30, 1999), 0, 5e-7),
        ("off_whole", lambda x: x - np.rint(x), np.linspace(-4e5, 4e5, 998), 0, 0),
        ("normal_cdf", np.vectorize(NormalDist().cdf), np.linspace(-8, 8, 1001), 0, 2e-4),
    ],
)
def test_fastmath_agrees_with_numpy(name, exact, inputs, rtol, atol):
    inputs = inputs.astype(np.float32).astype(float)
    assert_allclose([getattr(math32, name)(x) for x in inputs], exact(inputs), rtol=rtol, atol=atol)


def test_so_does_its_angle():
    points = np.vstack(
        [np.random.default_rng(0).normal(0, 300, (1000, 2)), [(0, 1), (1, 0), (0, -1), (1, 1), (0, 0)]]
    )
    assert_allclose([math32.atan2_deg(y, x) for y, x in points], np.degrees(np.arctan2(*points.T)), atol=5e-5)


def gains_db(channel, positions_m, seeds, **changes):
    """(seeds, users) from one mast, and (seeds, users) from the first user."""
    placed = {"n_users": len(positions_m), "mobility": Standing(positions_m), "sites": [Site(0, 0)]}
    env, found = make(channel=channel, n_steps=1, **placed, **changes), []
    for seed in range(seeds):
        env.reset(seed=seed)
        found.append((env.snapshot().coupling_gain_db, env.snapshot().d2d_gain_db[0]))
    return np.swapaxes(found, 0, 1)


def ring(radius_m, angles):
    return radius_m * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize(
    ("channel", "mast_m", "sigma_db", "distance_m"), [("uma", 25, 6, 50), ("umi", 10, 7.82, 13)]
)
def test_shadowing_has_its_spread_and_decorrelates(channel, mast_m, sigma_db, distance_m):
    """So far out, fewer than 1 link in 1,000 has line of sight."""
    lags = np.array([0, 0.5, 1, 2, 6])
    angles = (np.arange(12)[:, None] / 2 + lags * distance_m / 2e4).ravel()
    shadow = gains_db(channel, ring(2e4, angles), 250, carrier_ghz=0.5)[0].reshape(-1, len(lags))
    shadow += literal.path_losses_db(channel, 2e4, mast_m, 1.5, 0.5)[1]
    shadow = shadow[(shadow < 4 * sigma_db).all(axis=1)]
    assert abs(shadow.mean()) < 0.3 and shadow.std() == pytest.approx(sigma_db, rel=0.04)
    assert_allclose(np.corrcoef(shadow.T)[0], np.exp(-lags), atol=0.06)


@pytest.mark.parametrize(("channel", "mast_m", "r"), [("uma", 25, 60), ("uma", 25, 300), ("umi", 10, 100)])
def test_the_share_of_line_of_sight(channel, mast_m, r):
    """The mean loss is that of both states, weighted by their chances. The same holds between phones."""
    cellular, d2d = gains_db(channel, np.vstack([(0, 0), ring(r, np.arange(30))]), 400)[:, :, 1:]
    for gain, (seen, hidden), law in (
        (cellular, literal.path_losses_db(channel, r, mast_m, 1.5, 2), channel),
        (d2d, literal.d2d_losses_db(r, 2), "umi"),
    ):
        assert (hidden + gain.mean()) / (hidden - seen) == pytest.approx(
            literal.los_probability(law, r), abs=0.03
        )


def test_d2d_shadowing_has_its_spread_and_decorrelates():
    """Up to 18 m there is always line of sight, so what varies is shadowing."""
    lags_m = np.array([0, 5, 10, 20, 34])
    d2d = gains_db("uma", np.vstack([(0, 0), ring(17, 2 * np.arcsin(lags_m / 34))]), 1500)[1, :, 1:]
    assert -d2d.mean() == pytest.approx(literal.d2d_losses_db(17, 2)[0], abs=0.4)
    assert d2d.std() == pytest.approx(7, rel=0.04)
    assert_allclose(np.corrcoef(d2d.T)[0], np.exp(-lags_m / 10), atol=0.07)


def test_channels_are_symmetric_and_do_not_jump():
    """A change of the line of sight alone is 20 dB or more."""
    path = np.column_stack([np.linspace(100, 130, 601), np.full(601, 40)])
    for gains in gains_db("uma", np.vstack([(0, 0), path]), 30)[:, :, 1:]:
        assert np.abs(np.diff(gains)).max() < 8 and np.ptp(gains, axis=1).max() > 25
        assert np.median(np.abs(np.diff(gains))) < 0.2
    d2d = make(preset="D2DUrban-v0", n_users=300, n_steps=1, indoor_share=0.3).snapshot().d2d_gain_db
    assert_array_equal(d2d, d2d.T)


@pytest.mark.parametrize(("ghz", "depth_m", "wall_db"), [(2, 12.5, 20), (6, 25 / 3, (13.40 + 30.69) / 2)])
def test_buildings(ghz, depth_m, wall_db):
    env = make(
        channel="uma",
        sites=[Site(0, 0)],
        carrier_ghz=ghz,
        indoor_share=0.8,
        n_users=2000,
        n_steps=1,
        d2d_range_m=0,
    )
    phone = env.simulator.worlds.surroundings.phone[0]
    inside, outside = (phone[:, phone[state.INDOOR] == flag] for flag in (1, 0))
    assert (
        inside.shape[1] == 1600 and (outside[state.HEIGHT] == 1.5).all() and not outside[state.WALL_DB].any()
    )
    assert set(inside[state.HEIGHT]) == {1.5 + 3 * floor for floor in range(8)}
    assert inside[state.HEIGHT].mean() == pytest.approx(1.5 + 3 * 2.5, abs=0.4)
    assert inside[state.DEPTH].mean() == pytest.approx(depth_m, abs=0.5)
    assert (inside[state.WALL_DB] - 0.5 * inside[state.DEPTH]).mean() == pytest.approx(wall_db, abs=0.4)


@pytest.mark.parametrize("channel", ["uma", "umi"])
def test_the_calibration_lies_in_the_companies_range_under_any_id(channel):
    for curve, values in calibration.sample(channel, 25).items():
        assert calibration.outside_db(values, calibration.COMPANIES[curve]) < 0.5
        assert calibration.outside_db(values + 4, calibration.COMPANIES[curve]) > 0.5
        assert_array_equal(calibration.sample(channel, 1, "D2DCluster-v0")[curve], values[:570])
