"""`RadioMap`: its gains, holes, streets and lines of sight against plain geometry, and its file."""

import io
import pickle
import types
import zipfile

import gymnasium as gym
import made_up_town as T
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle_cases import Standing
from places import STORED

from d2d_gym import Hotspot, InputError, InputWarning, RadioMap, Scenario, Site, limits
from d2d_gym.io.maps import sionna_rt
from d2d_gym.network.radio.map_channel import filled_db

TOWN = T.town()


def begun(radio_map=TOWN, seed=0, **changes):
    env = gym.make("D2DUrban-v1", radio_map=radio_map, **{"n_users": 60, "n_steps": 5} | changes).unwrapped
    env.reset(seed=seed)
    return env


def site_db(env):
    return 10 * np.log10(env.snapshot().air.site_gain[:, : env.scenario.n_users])


def test_a_phone_has_the_gains_of_its_cell_with_the_serving_sites_first():
    env = begun()
    for _ in range(3):
        x, y = (env.snapshot().position_m // 5 * 5 + 2.5).T
        assert_allclose(site_db(env), T.gain_db(x, y)[[1, 2, 0]], atol=1e-3)
        env.step(np.zeros(60, int))
    assert (
        env.scenario.sites == T.SITES
        and env.scenario.bounds_m == (0, 0, 500, 320)
        and env.scenario.n_cells == 2
    )


def test_an_indoor_phone_adds_its_wall():
    wall_db = site_db(begun()) - site_db(begun(indoor_share=0.5))
    assert np.count_nonzero(wall_db[0] > 1e-3) == 30 and (wall_db[wall_db > 1e-3] > 19.99).all()


@pytest.mark.filterwarnings("ignore:the radio map makes links")
def test_a_hole_gets_the_lesser_of_its_nearest_gain_and_the_law_without_line_of_sight():
    gain_db = np.array([[[-60, np.nan, -np.inf, -150]] * 2], float)
    gain_db[0, 1, 1:3] = np.nan
    holed = RadioMap(gain_db, [100, 200, 300, 400], [0, 500], [Site(0, 0)])
    law_db = -(13.54 + 39.08 * np.log10(np.hypot(200, 23.5)) + 20 * np.log10(3.5))
    assert_allclose(filled_db(holed, 0, 3.5)[0], [-60, law_db, -150, -150], atol=1e-4)
    for azimuth_deg, antenna_db in ((90, 8), (25, -4), (270, -22)):
        sector = RadioMap(gain_db, holed.x_m, holed.y_m, [Site(0, 0, azimuth_deg=azimuth_deg)])
        assert_allclose(filled_db(sector, 0, 3.5)[0, 1], law_db + antenna_db, atol=1e-4)
    env = begun(holed, n_users=1, mobility=Standing([(210, 5)]), carrier_ghz=3.5)
    assert_allclose(site_db(env), law_db, atol=1e-3)


@pytest.mark.parametrize("changes", [{}, {"speed_kmh": 60}, {"area": (90, 70, 330, 260)}], ids=str)
def test_users_start_and_walk_on_the_streets(changes):
    env = begun(n_steps=100, n_users=200, **changes)
    paths, low_high = env.simulator.worlds.paths[0], np.reshape(env.scenario.bounds_m, (2, 2))
    assert not T.built_on(*paths.T).any() and ((paths >= low_high[0]) & (paths <= low_high[1])).all()
    strides, stride_m = np.linalg.norm(np.diff(paths, axis=0), axis=2), env.scenario.speed_kmh / 3.6 * 5
    assert strides.max() < stride_m + 1e-9 and np.median(strides) > 0.7 * stride_m
    assert np.median(np.linalg.norm(paths[-1] - paths[0], axis=1)) > 60  # they get somewhere
    if not changes:  # Of 64,000 m² of street, 32,000 run from south to north, crossings included.
        assert_allclose((paths[[0, -1], :, 0] % 100 < 20).mean(axis=1), 0.5, atol=0.1)


def test_a_hotspot_keeps_its_users_on_its_streets():
    paths = begun(hotspots=[Hotspot(210, 170, 40, 1)], n_steps=50).simulator.worlds.paths[0]
    assert np.linalg.norm(paths - (210, 170), axis=2).max() <= 40 and not T.built_on(*paths.T).any()
    with pytest.raises(InputError, match="next to no street"):
        begun(hotspots=[Hotspot(60, 50, 10, 1)])


@pytest.mark.parametrize("cell_m", [5.0, 2.0])
def test_phones_see_each_other_unless_a_building_lies_between(cell_m):
    n, open_field = 260, T.town(cell_m, buildings=np.zeros_like(T.arrays(cell_m)["buildings"]))
    env = begun(T.town(cell_m), n_users=n)
    position_m = env.snapshot().position_m
    in_the_open = begun(open_field, n_users=n, mobility=Standing(position_m)).snapshot().d2d_gain_db
    i, j = np.triu_indices(n, 1)
    length_m = np.linalg.norm(position_m[i] - position_m[j], axis=1)
    i, j, length_m = (values[(length_m > 30) & (length_m < 499)] for values in (i, j, length_m))
    lost_db = in_the_open[i, j] - env.snapshot().d2d_gain_db[i, j]
    points = position_m[i] + np.linspace(0, 1, 500)[:, None, None] * (position_m[j] - position_m[i])
    indoors_m = T.built_on(points[..., 0], points[..., 1]).mean(axis=0) * length_m
    assert (lost_db[indoors_m > 9] > 10).all() and (indoors_m > 9).sum() > 10_000
    assert (abs(lost_db[indoors_m == 0]) < 0.01).mean() > 0.995 and (indoors_m == 0).sum() > 3000


def test_a_map_without_masks_leaves_walking_and_the_phones_channel_as_they_are():
    plain = T.town(buildings=None)
    same = gym.make("D2DUrban-v1", n_users=60, n_steps=5, sites=T.SITES[1:], area=plain.bounds_m).unwrapped
    same.reset(seed=0)
    assert_array_equal(begun(plain).snapshot().d2d_gain_db, same.snapshot().d2d_gain_db)


def test_a_file_holds_the_whole_map(tmp_path):
    holed = T.arrays()["gain_db"]
    holed[0, :9] = np.nan
    town = T.town(gain_db=holed, carrier_ghz=2)
    town.save(tmp_path / "maps" / "town.npz")
    for copy in (RadioMap.load(town.path), pickle.loads(pickle.dumps(town))):
        assert copy == town != TOWN and (copy.sites, copy.carrier_ghz) == (T.SITES, 2)
        assert_array_equal(copy.gain_db, town.gain_db), assert_array_equal(copy.streets, ~town.buildings)
    assert_array_equal(site_db(begun(str(town.path))), site_db(begun(town)))
    assert np.load(town.path)["format_version"] == 1
    with pytest.raises(ValueError, match="read-only"):
        town.gain_db[0] = 0


def test_a_stored_map_of_format_1_opens():
    assert RadioMap.load(STORED / "radio-map-v1.npz") == T.town(20.0, carrier_ghz=2)


GAINS = T.arrays()["gain_db"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gain_db": GAINS.transpose(0, 2, 1)}, r"\(sites, y, x\) = \(3, 64, 100\), got \(3, 100, 64\)"),
        ({"gain_db": 10 ** (GAINS / 10)}, "look linear"),
        ({"gain_db": -GAINS}, "look like losses"),
        ({"gain_db": np.where(GAINS < -150, 0, GAINS)}, "below 0 dB"),
        ({"gain_db": GAINS * [[[1]], [[np.nan]], [[1]]]}, "site 1 has no gain"),
        ({"gain_db": GAINS.astype(complex)}, "real numbers"),
        ({"y_m": T.arrays()["y_m"][::-1]}, "y_m must ascend"),
        ({"x_m": np.geomspace(1, 500, 100)}, "x_m must ascend in equal steps"),
        ({"sites": T.SITES[:2]}, "must have the shape"),
        ({"buildings": np.zeros((64, 100))}, "buildings must be booleans"),
        ({"streets": np.ones((64, 100), bool)}, "both streets and buildings"),
        ({"buildings": np.ones((64, 100), bool)}, "no street"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_arrays_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        T.town(**changes)


def test_wrong_files_are_refused(tmp_path, monkeypatch):
    T.town().save(path := tmp_path / "town.npz")
    whole, entries = path.read_bytes(), dict(np.load(path))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": (10**5, 10**5)}
    )

    def huge():
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("gain_db.npy", header.getvalue())

    for write, message in (
        (lambda: np.savez(path, **entries | {"facts": np.array([{}], object)}), "pickled Python objects"),
        (lambda: np.savez(path, **entries | {"format_version": 2}), "format version 2.*upgrade"),
        (lambda: np.savez(path, gain_db=GAINS), "RadioMap.save did not write"),
        (lambda: np.savez(path, format_version=1, gain_db=GAINS), "lacks facts, x_m, y_m"),
        (lambda: np.savez(path, **entries | {"facts": "[1]"}), "damaged"),
        (lambda: path.write_bytes(whole[:500]), "damaged"),
        (huge, "at most 100,000,000 gains"),
        (path.unlink, "cannot read"),
    ):
        write()
        with pytest.raises(InputError, match=f"town.npz.*{message}"):
            RadioMap.load(path)
    monkeypatch.setattr(limits, "MAX_MAP_VALUES", 1000)
    with pytest.raises(InputError, match="at most 1,000 gains"):
        T.town()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sites": [Site(0, 0)]}, "brings its own sites"),
        ({"area": (0, 0, 600, 300)}, "rectangle within"),
        ({"area": "all"}, "rectangle within"),
        ({"mobility": "random-waypoint"}, "through the buildings"),
        ({"site_gains": np.negative}, "keep one"),
        ({"mobility": Standing([(-5, 0)] * 60)}, "leave the radio map"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_scenario_that_contradicts_its_map_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        begun(**changes)


def test_a_doubtful_scenario_gets_a_warning():
    for radio_map, changes, message in (
        (T.town(carrier_ghz=3.5), {}, "set carrier_ghz=3.5"),
        (TOWN, {"channel": "paper"}, "block no link"),
        (TOWN, {"mobility": Standing([(60, 50)] * 60)}, "100% of the users' positions lie in buildings"),
    ):
        with pytest.warns(InputWarning, match=message):
            begun(radio_map, **changes)


def test_another_map_brings_other_sites():
    other = T.town(gain_db=GAINS[1:], sites=T.SITES[1:])
    assert Scenario(radio_map=TOWN).replace(radio_map=other).sites == T.SITES[1:]
    assert Scenario(radio_map=TOWN).replace(radio_map=None) == Scenario()


@pytest.mark.filterwarnings("ignore:the radio map")  # whose gains are not those of these transmitters
def test_sionnas_result_becomes_a_map(monkeypatch):
    """Stand-ins with the attributes that are read. examples/munich.py meets the real library."""
    given = T.arrays()
    x, y = np.meshgrid(given["x_m"], given["y_m"])
    heights_m = np.where(given["buildings"], 18.5, -1.5)
    heights_m[10, 10], heights_m[0, 0] = -1.5, np.nan  # a closed courtyard, and a place beyond the ground
    monkeypatch.setattr(sionna_rt, "_heights_m", lambda *_: heights_m)
    linear = np.where(GAINS < -150, 0, 10 ** (GAINS / 10))
    traced = types.SimpleNamespace(path_gain=linear, cell_centers=np.stack([x, y, 0 * x + 1.5], axis=-1))
    places = [([5, 6, 30], 0), ([5, 6, 30], np.pi), ([70, 80, 25], 1)]
    transmitters = {
        k: types.SimpleNamespace(position=p, orientation=[a, 0, 0]) for k, (p, a) in enumerate(places)
    }
    scene = types.SimpleNamespace(mi_scene=None, transmitters=transmitters, frequency=[2.6e9])
    town = RadioMap.from_sionna(traced, scene)
    assert town.sites == (
        Site(5, 6, "macro", True, 90, 30),
        Site(5, 6, "macro", True, 270, 30),
        Site(70, 80, height_m=25),
    )
    assert_allclose(town.gain_db, np.where(GAINS < -150, -np.inf, GAINS), atol=1e-4)
    assert (
        np.argwhere(town.streets == town.buildings).tolist() == [[0, 0], [10, 10]] and town.carrier_ghz == 2.6
    )
    traced.cell_centers = traced.cell_centers[..., [1, 0, 2]]
    with pytest.raises(InputError, match="level map along the axes"):
        RadioMap.from_sionna(traced, scene)


def from_stand_ins(monkeypatch, heights_m=None, places=None, dbm=(44, 44, 44), plane_m=1.5, **noted):
    """The town as Sionna RT would give it. `noted` is what the solver kept of the scene."""
    given = T.arrays()
    x, y = np.meshgrid(given["x_m"], given["y_m"])
    heights_m = np.where(given["buildings"], 18.5, -1.5) if heights_m is None else heights_m(x)
    monkeypatch.setattr(sionna_rt, "_heights_m", lambda *_: heights_m)
    places = places or [(site.x_m, site.y_m, 30) for site in T.SITES]
    linear = np.array([1e-4 * (np.hypot(x - east, y - north) + 10) ** -3 for east, north, _ in places])
    centres_m = np.stack([x, y, 0 * x + plane_m], axis=-1)
    transmitters = {
        f"t{k}": types.SimpleNamespace(position=place, orientation=[k * np.pi / 2, 0, 0], power_dbm=[dbm[k]])
        for k, place in enumerate(places)
    }
    return RadioMap.from_sionna(
        types.SimpleNamespace(path_gain=linear, cell_centers=centres_m, **noted),
        types.SimpleNamespace(mi_scene=None, transmitters=transmitters, frequency=[2e9]),
    )


@pytest.mark.filterwarnings("error")
def test_panels_beside_a_mast_are_sectors_at_their_height_above_the_ground(monkeypatch):
    places = [(100.5, 50, 230), (100, 50.5, 230), (300, 250, 225)]
    noted = {"_tx_positions": np.transpose(places), "_wavelength": [0.149896]}
    sites = from_stand_ins(monkeypatch, places=places, plane_m=201.5, **noted).sites
    assert [(site.azimuth_deg, site.height_m) for site in sites] == [(90, 30), (0, 30), (None, 25)]


def test_what_a_map_cannot_hold_of_a_scene_is_named(monkeypatch):
    for changes, message in (
        ({"dbm": (46, 24, 46)}, "from 24 to 46 dBm"),
        ({"heights_m": lambda x: np.maximum(0.1 * (x - 300), -1.5)}, "flat ground: 40%"),
        ({"heights_m": lambda x: np.where(x < 20, -1.5, 60)}, "flat ground: 96%"),
        ({"heights_m": lambda x: np.where(x < 200, -1.5, -12)}, "up to 12.0 m below"),
    ):
        with pytest.warns(InputWarning, match=message):
            from_stand_ins(monkeypatch, **changes)
    with pytest.raises(InputError, match=r"'t0' is at \[420.0, 130.0, 30.0\].*from \[0.0, 0.0, 0.0\]"):
        from_stand_ins(monkeypatch, _tx_positions=np.zeros((3, 3)))
    with pytest.raises(InputError, match="traced at 2.998 GHz.*now 2 GHz"):
        from_stand_ins(monkeypatch, _wavelength=[0.1])
