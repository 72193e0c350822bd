"""Site lists: their formats, choosing and cropping, merging cells into masts, and one map with the trace."""

import gzip
import json
import math
import tracemalloc

import numpy as np
import pytest
from trace_cases import INPUTS, QUIET, as_keywords, damaged, follow, metres, proposals, write

from d2d_gym import InputError, Site, limits, load_scenario, load_trace
from d2d_gym.errors import InputWarning
from d2d_gym.io.scenario_file import dump_scenario, scenario_from_dict, scenario_to_dict
from d2d_gym.io.sites.load import load_sites

pytestmark = QUIET

HEADER = "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal\n"
GRID = "lon,lat\n" + "".join(f"{10 + i / 100:.2f},{50 + j / 100:.2f}\n" for j in range(42) for i in range(50))
NEAR = (INPUTS / "trace_near_first_site.csv").read_text()


def places(sites):
    return np.array([(site.x_m, site.y_m) for site in sites])


def cell(radio, net, number, lon, lat):
    return f"{radio},1,{net},7,{number},0,{lon},{lat},900,5,1,1500000000,1600000000,0\n"


def first_user_to_sites(scenario):
    return np.linalg.norm(
        places(scenario.sites) - scenario.mobility.paths(np.random.default_rng(0), scenario)[0, 0], axis=1
    )


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("towers.geojson", 2),
        ("cells_no_header.csv", 2),
        ("sites_type_column.csv", 2),
        ("sites_one_outlier.csv", 3),
    ],
)
def test_ordinary_lists(name, count):
    sites, _ = load_sites(INPUTS / name)
    assert len(sites) == count and math.dist(*places(sites)[:2]) == pytest.approx(1003.7, abs=0.1)


@pytest.mark.parametrize(
    "text",
    [
        (INPUTS / "sites_xy_degrees.csv").read_text(),
        "1,10.000,50.0001\n2,10.014,50.0001",
        "a,7,10.000,50.000,900,5\nb,7,10.014,50.000,900,5",
        "name,Site Lat,Site Long\na,50,10\nb,50,10.014",
    ],
)
def test_the_advice_on_degrees_gives_the_right_distance(tmp_path, text):
    sites, _ = follow(load_sites, write(tmp_path, {"sites.csv": text}))
    assert math.dist(*places(sites)[:2]) == pytest.approx(1003.7, abs=0.1)


def test_what_is_left_out_or_ignored_is_said():
    for name, message in [
        ("sites_one_outlier.csv", "1 site.*line 5"),
        ("sites_type_column.csv", "'Monopole'.*macros"),
    ]:
        with pytest.warns(InputWarning, match=message):
            load_sites(INPUTS / name)


def test_a_row_for_each_sector():
    with pytest.warns(InputWarning, match="9 rows, merged into 3 sites"):
        assert load_sites(INPUTS / "sectors_three_rows.csv") == load_sites(INPUTS / "sectors_one_row.csv")
    assert len(load_sites(INPUTS / "sectors_three_rows.csv", merge=False)[0]) == 9


def test_azimuths_keep_the_sectors_of_a_mast(tmp_path):
    rows = [
        "0,0,0,30",
        "3,0,120,30",
        "0,3,240°,30",
        "1,1,360,30",
        "1,1,,30",
        '500,0,"90;270",',
        "900,0,omni,0",
    ]
    path = write(tmp_path, {"sites.csv": "\n".join(["x,y,Azimuth (deg),height_m", *rows])})
    assert load_sites(path)[0] == (
        *(Site(1, 1, azimuth_deg=azimuth, height_m=30) for azimuth in (0, 120, 240)),
        *(Site(500, 0, azimuth_deg=azimuth) for azimuth in (90, 270)),
        Site(900, 0),
    )
    assert load_sites(path, sectors=False)[0] == (Site(1, 1, height_m=30), Site(500, 0), Site(900, 0))


def test_what_is_not_one_mast_stays_apart(tmp_path):
    path = write(tmp_path, {"sites.csv": "x,y,kind\n0,0,macro\n0,0,small\n8,0,macro\n16,0,macro"})
    assert len(load_sites(path)[0]) == 4
    assert load_sites(path, merge_m=10)[0] == (Site(4, 0), Site(0, 0, "small"), Site(16, 0))
    path = write(tmp_path, {"sites.csv": "site_id,x,y\na,0,0\na,30,0\nb,40,0\nc,500,0\nc,900,0"})
    assert places(load_sites(path)[0])[:, 0].tolist() == [15, 40, 500, 900]


@pytest.mark.parametrize("seed", range(10))
def test_random_exports_against_a_plain_count(tmp_path, seed):
    rng, origin, rows, expected = np.random.default_rng(seed), (10, 50), [], {}
    for mast, (i, j) in enumerate(rng.permutation(list(np.ndindex(6, 6))), 1):
        for radio, net in [("LTE", 1), ("LTE", 2), ("GSM", 1)]:
            cells = (origin + np.array([i - 2.5, j - 2.5]) / 500 + rng.uniform(-3e-4, 3e-4, (3, 2))).round(6)
            rows += [cell(radio, net, 256 * mast + k, *place) for k, place in enumerate(cells)]
            near = [xy for xy in metres(*cells.T, origin) if math.hypot(*xy) <= 400]
            if (radio, net) == ("LTE", 2) and near:
                expected[mast] = np.mean(near, axis=0)
    text = HEADER * (seed % 2) + "".join(rng.permutation(rows))
    path = write(tmp_path, {"001.csv.gz": gzip.compress(text.encode())})
    sites, _ = load_sites(path, operator=["001-02", 2][seed % 2], radio="4G", around=origin, radius_m=400)
    apart_m = np.linalg.norm(places(sites)[:, None] - np.array([*expected.values()]), axis=2)
    assert len(sites) == len(expected) and apart_m.min(axis=0).max() < 0.05


def test_mixed_networks_are_pointed_out_with_their_options(tmp_path):
    rows = [cell("LTE", 1, 257, 10, 50), cell("LTE", 1, 513, 10.01, 50), cell("GSM", 2, 5, 10.02, 50)]
    path = write(tmp_path, {"cells.csv": "".join(rows)})
    with pytest.warns(InputWarning, match="taken as one network") as caught:
        assert len(load_sites(path)[0]) == 3
    for warning in caught:
        assert [len(load_sites(path, **as_keywords(p))[0]) for p in proposals(warning.message)] == [2, 1]
    assert len(follow(load_sites, path, operator="1-9")[0]) == 2


@pytest.mark.parametrize("seed", range(5))
def test_random_geojson(tmp_path, seed):
    points = (np.random.default_rng(seed).uniform(-0.003, 0.003, (6, 2)) + (-70, -33)).tolist()
    geometries = [{"type": "Point", "coordinates": [*point, 12]} for point in points[:4]]
    geometries += [
        {"type": "MultiPoint", "coordinates": points[4:]},
        None,
        {"type": "Polygon", "coordinates": []},
    ]
    features = [
        {
            "type": "Feature",
            "geometry": geometry,
            "properties": {"lat": 0, "operator": "A" if k else "B", "x": {}},
        }
        for k, geometry in enumerate(geometries)
    ]
    path = write(tmp_path, {"a.json": json.dumps({"type": "FeatureCollection", "features": features})})
    sites, origin = load_sites(path, operator="a")
    np.testing.assert_allclose(places(sites), metres(*np.transpose(points[1:]), origin), atol=0.05)


@pytest.mark.parametrize(("code", "expected_m"), [(32632, 1000), (3857, 1000 * math.cos(math.radians(50)))])
def test_geojson_in_projected_metres(tmp_path, code, expected_m):
    points = {"type": "MultiPoint", "coordinates": [[500_000, 6_446_276], [501_000, 6_446_276]]}
    crs = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}
    document = {
        "type": "FeatureCollection",
        "crs": crs,
        "features": [{"type": "Feature", "geometry": points}],
    }
    sites, _ = load_sites(write(tmp_path, {"a.json": json.dumps(document)}))
    assert math.dist(*places(sites)) == pytest.approx(expected_m, rel=0.003)


@pytest.mark.parametrize("name", ["towers.geojson", "cells_no_header.csv", "sites_both_coordinates.csv"])
def test_a_damaged_list_loads_or_is_refused_by_name(tmp_path, name):
    refusals = 0
    for seed in range(60):
        path = write(tmp_path, {name: damaged((INPUTS / name).read_bytes(), np.random.default_rng(seed))})
        try:
            assert np.isfinite(places(load_sites(path)[0])).all()
        except InputError as error:
            assert str(error).startswith(str(path))
            refusals += 1
    assert refusals


def test_a_long_list_is_cropped_before_the_limit(tmp_path, monkeypatch):
    path = write(tmp_path, {"grid.csv": GRID, "walk.csv": NEAR})
    by_area = load_scenario(write(tmp_path, {"a.toml": "sites = 'grid.csv'\narea = [-500, -500, 500, 500]"}))
    # Columns are 714 m apart and rows 1,112 m; the middle lies between four sites, 56 m outside the area.
    assert np.unique(np.abs(places(by_area.sites)).round(-1), axis=0).tolist() == [[360, 560], [1070, 560]]
    by_trace = load_scenario(write(tmp_path, {"a.toml": "sites = 'grid.csv'\ntrace = 'walk.csv'"}))
    assert first_user_to_sites(by_trace) == pytest.approx([13.2, 709.9], abs=0.1)
    assert scenario_from_dict(scenario_to_dict(by_trace)) == by_trace
    assert load_scenario(write(tmp_path, {"b.toml": dump_scenario(by_trace)})) == by_trace
    assert load_sites(path, trace=load_trace(tmp_path / "walk.csv"))[0] == by_trace.sites

    sites, origin = follow(load_sites, path)
    lon, lat = np.loadtxt(path, delimiter=",", skiprows=1).T
    assert len(sites) == (np.linalg.norm(metres(lon, lat, origin), axis=1) <= 2000).sum() > 10
    monkeypatch.setattr(limits, "MAX_SITES", 3000)
    assert len(load_sites(path, area=(-500, -500, 500, 500))[0]) == 2100
    assert load_sites(path, area=(-500, -500, 500, 500), crop="area")[0] == by_area.sites


def test_a_list_that_spans_the_world(tmp_path):
    path = write(
        tmp_path, {"all.csv": "lon,lat\n10,50\n10.001,50\n-70,-33\n-70.01,-33\n140,35", "walk.csv": NEAR}
    )
    assert len(follow(load_sites, path)[0]) == 2
    scenario = load_scenario(write(tmp_path, {"a.toml": "sites = 'all.csv'\ntrace = 'walk.csv'"}))
    assert first_user_to_sites(scenario) == pytest.approx([13.2, 65.5], abs=0.1)


def test_memory_is_a_few_numbers_a_row(tmp_path):
    rows = [cell("LTE", 1, 256 * k, 10 + k % 100 / 100, 50 + k // 100 / 100) for k in range(1, 10_001)]
    path = write(tmp_path, {"cells.csv": "".join(rows)})
    tracemalloc.start()
    try:
        sites, peak = (
            load_sites(path, around=(10.5, 50.5), radius_m=800)[0],
            tracemalloc.get_traced_memory()[1],
        )
    finally:
        tracemalloc.stop()
    assert len(sites) == 3 and peak < 300 * len(rows)


BOTH = "time,id,x,y,lon,lat\n0,a,7,9,10.0001,50.0001\n600,a,14,9,10.0002,50.0001"


@pytest.mark.parametrize(
    ("sites", "trace"),
    [
        ("sites_both_coordinates.csv", NEAR),
        ("sites_both_coordinates.csv", BOTH),
        ("sites_both_coordinates.csv", "time,x,y\n0,571673,5539121.2\n600,571680,5539121"),
        ("towers.geojson", BOTH),
    ],
)
def test_sites_and_trace_use_the_coordinates_that_both_have(tmp_path, sites, trace):
    path = write(tmp_path, {"a.toml": f"sites = '{INPUTS / sites}'\ntrace = 'walk.csv'", "walk.csv": trace})
    assert first_user_to_sites(load_scenario(path))[0] == pytest.approx(13.2, abs=0.05)


def test_the_traces_origin_holds_for_the_sites_and_two_systems_are_pointed_out(tmp_path):
    text = "sites = '{}'\ntrace = {{ path = 'walk.csv'{} }}"
    path = write(
        tmp_path,
        {"a.toml": text.format(INPUTS / "towers.geojson", ", origin = [10, 50.01]"), "walk.csv": NEAR},
    )
    assert first_user_to_sites(load_scenario(path))[0] == pytest.approx(13.2, abs=0.05)
    with pytest.warns(InputWarning, match="no common map"):
        load_scenario(write(tmp_path, {"a.toml": text.format(INPUTS / "sectors_one_row.csv", "")}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"operater": 1}, "did you mean 'operator'"),
        ({"operator": 1.5}, "operator must be like"),
        ({"radio": "LTE"}, "no column gives the radio"),
        ({"radius_m": 5}, "needs around"),
        ({"crop": "trace"}, "needs a trace"),
        ({"around": (50, 10)}, r"longitude first.*set around=\[10"),
        ({"merge": "no"}, "true or false"),
    ],
)
def test_a_wrong_option_gets_a_clear_message(options, message):
    with pytest.raises(InputError, match=message):
        load_sites(INPUTS / "towers.geojson", **options)
