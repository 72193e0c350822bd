"""Site lists as regulators publish them: a row for each carrier, their own headings, and "lat,lon" in one column."""

import json
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from trace_cases import QUIET, as_keywords, follow, metres, proposals, write

from d2d_gym import InputError, Site, limits, load_trace
from d2d_gym.cli import main
from d2d_gym.errors import InputWarning
from d2d_gym.io.scenario_file import scenario_from_dict, scenario_to_dict
from d2d_gym.io.sites.load import load_sites

pytestmark = QUIET

MASTS = ((0, 0), (500, 0), (250, 433), (750, 433))
OFFSETS = (0, 2, -5)  # of each carrier's antennas, in degrees


def network(offset=0, height=None):
    """The 12 sectors of one carrier."""
    return tuple(
        Site(*xy, azimuth_deg=(a + offset) % 360, height_m=height) for xy in MASTS for a in (0, 120, 240)
    )


def by_carrier(folder, heading, values, extra=""):
    rows = [
        f'{x};{y};"{value}";{(azimuth + offset) % 360}{extra}'
        for x, y in MASTS
        for value, offset in zip(values, OFFSETS, strict=True)
        for azimuth in (0, 120, 240)
    ]
    return write(folder, {"cells.csv": "\n".join([f"x;y;{heading};azimuth{extra and ';band'}", *rows])})


def said(path, **options):
    """The sites, and the warnings without the notes."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        sites, _ = load_sites(path, **options)
    return sites, [str(w.message) for w in caught if w.category is InputWarning]


@pytest.mark.parametrize(
    ("heading", "values", "third"),
    [
        ("EARFCN", (100, 1300, 6300), 6300),
        ("dl_earfcn", (100.0, 1300.0, 6300.0), "6300"),
        ("Channel", (100, 1300, 6300), np.int64(6300)),
        ("Band", ("B1", "B3", "B20"), 20),
        ("Carrier", (2100, 1800, 800), 800),
        ("Freqband", ("2100 MHz", "1.8 GHz", "0,8 GHz"), 800),
        ("Frequency (GHz)", (2.1, 1.8, 0.8), "800 MHz"),
        ("FREQUENCY", (2140000000, 1842500000, 806000000), 806),
        ("tx_frequency", (2140, 1842.5, 806.25), 806.25),
        ("FreqTxMHz", ("2140,00", "1842,50", "806,50"), 806.5),
        ("emr_lb_systeme", ("LTE 2100", "LTE 1800", "LTE 800"), "lte 800"),
        ("Fréquence", (2100, 1800, 800), 800),
        ("Frequenzband", (2100, 1800, 800), 800),
        ("Częstotliwość [MHz]", (2100, 1800, 800), 0.8),
        ("pasmo", (2100, 1800, 800), [800]),
    ],
)
def test_one_carrier_is_kept_and_any_can_be_chosen(tmp_path, heading, values, third):
    path = by_carrier(tmp_path, heading, values)
    sites, (warning,) = said(path)
    assert sites == network() and repr(heading) in warning
    for proposal, offset in zip(proposals(warning), OFFSETS, strict=True):
        assert said(path, **as_keywords(proposal)) == (network(offset), [])
    assert load_sites(path, carrier=third)[0] == network(OFFSETS[2])
    assert follow(load_sites, path, carrier=77)[0] == network()


def test_the_carrier_is_chosen_before_the_limit_and_by_any_column(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SITES", 12)
    path = by_carrier(tmp_path, "earfcn", (1300, 1400, 1500), extra=";B3")
    assert load_sites(path, area=(0, 0, 9, 9), margin_m=0)[0] == network()
    assert follow(load_sites, path, -1, carrier="B3", merge_deg=10)[0] == network()


def test_each_tier_keeps_its_carrier_and_a_cell_may_list_several(tmp_path):
    rows = ["0,0,macro,700,3", "0,0,macro,800/1800,0", "500,0,macro,1800;2100,9", "90,0,small,3500,"]
    sites, _ = load_sites(write(tmp_path, {"a.csv": "\n".join(["x,y,kind,bands,azimuth", *rows])}))
    assert sites == (Site(0, 0, azimuth_deg=0), Site(500, 0, azimuth_deg=9), Site(90, 0, "small"))


def test_carriers_that_do_not_jam_keep_every_mast_with_a_warning(tmp_path):
    sites, (warning,) = said(write(tmp_path, {"a.csv": "x,y,band\n0,0,3\n0,0,20\n500,0,20\n900,0,1"}))
    assert sites == (Site(0, 0), Site(500, 0), Site(900, 0)) and "taken as one network" in warning


def test_a_carrier_column_of_names_is_the_operator(tmp_path):
    path = write(tmp_path, {"a.csv": "x,y,carrier,bandwidth\n0,0,O2,10\n500,0,Three,20"})
    assert said(path, operator="o2") == ((Site(0, 0),), [])
    with pytest.raises(InputError, match="no column gives the carrier"):
        load_sites(path, carrier=10)


def test_an_operator_that_goes_with_its_carrier_is_offered(tmp_path):
    path = write(tmp_path, {"a.csv": "x,y,NomeEntidade,FreqTxMHz,Azimute\n0,0,A,778,10\n0,0,B,788,20"})
    (warning,) = said(path)[1]
    assert said(path, **as_keywords(proposals(warning)[-1])) == ((Site(0, 0, azimuth_deg=20),), [])


def test_geojson_properties(tmp_path):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [8, 47]},
            "properties": {"Frequenz": mhz, "Hauptstrahlrichtung": [k, 120 + k], "Antennenhöhe": 31.5},
        }
        for k, mhz in enumerate((800, 1800))
    ]
    path = write(tmp_path, {"a.geojson": json.dumps({"type": "FeatureCollection", "features": features})})
    sites, _ = load_sites(path, carrier=1800)
    assert [(site.azimuth_deg, site.height_m) for site in sites] == [(1, 31.5), (121, 31.5)]


@pytest.mark.parametrize("options", [{}, {"merge": False}])
def test_overlapping_sectors_are_questioned_and_the_advice_ends_it(tmp_path, options):
    path = by_carrier(tmp_path, "Schicht", "abc")
    sites, (warning,) = said(path, **options)
    assert len(sites) == 36 and "36 of 36 sites are sectors that overlap" in warning
    assert len(proposals(warning)) == 2
    named = options | as_keywords(proposals(warning)[0])
    assert said(path, **named | as_keywords(proposals(said(path, **named)[1][0])[0])) == (network(), [])
    assert said(path, **options | as_keywords(proposals(warning)[-1])) == (network(), [])


def test_check_questions_sectors_that_were_typed_in(tmp_path, capsys):
    sites = ", ".join(f"{{ x_m = 0, y_m = 0, azimuth_deg = {azimuth} }}" for azimuth in (358, 3, 120))
    main(["scenario", "--check", str(write(tmp_path, {"a.toml": f"n_steps = 2\nsites = [{sites}]"}))])
    assert "2 of 3 sites are sectors that overlap" in capsys.readouterr().out


def test_six_sectors_do_not_overlap(tmp_path):
    assert said(write(tmp_path, {"a.csv": "x,y,azimuth\n0,0,0;60;120;180;240;300"}))[1] == []


def test_the_overlap_warning_reaches_make_and_a_stored_scenario_stays(tmp_path):
    by_carrier(tmp_path, "earfcn", (1, 2, 3))
    path = write(tmp_path, {"a.toml": "sites = { path = 'cells.csv', carrier = [1, 2, 3] }"})
    with pytest.warns(InputWarning, match="overlap"):
        scenario = gym.make("D2DUrban-v0", scenario=path).unwrapped.scenario
    assert len(scenario.sites) == 36 and scenario_from_dict(scenario_to_dict(scenario)) == scenario


def by_sector(folder, headings, cells="{},40"):
    rows = [f"{x},{y},{cells.format(azimuth)}" for x, y in MASTS for azimuth in (0, 120, 240)]
    return write(folder, {"a.csv": "\n".join([f"x,y,{headings}", *rows])})


@pytest.mark.parametrize(
    "headings",
    [
        "tx_ant_azimuth,tx_ant_height",
        "TX_ANT_AZIM,TX_ANT_HT",
        "Azimute,AlturaAntena",
        "orientation,Antennaht",
        "AER_NB_AZIMUT,AER_NB_ALT_BAS",
        "Azymut [°],Wysokość anteny [m]",
        "Senderichtung,Höhe",
        "Antenna Direction,Height above ground (m)",
    ],
)
def test_regulators_headings(tmp_path, headings):
    decoys = "rx_ant_azimuth,azimuth_beamwidth,structure_height,height_amsl,"
    assert said(by_sector(tmp_path, decoys + headings, "7,65,55,300,{},40")) == (network(height=40), [])


def test_unread_columns_are_named_and_the_advice_reads_them(tmp_path):
    path = by_sector(tmp_path, "name,Yön,Yükseklik,town", "cell{0},{0},40,A")
    sites, (warning,) = said(path)
    assert len(sites) == 4 and "'name', 'Yön':" in warning
    results = [said(path, **as_keywords(proposal)) for proposal in proposals(warning)]
    assert results == [(network(), []), (network(height=40), [])]
    with pytest.warns(InputWarning, match="'name', 'Yön': the option columns"):
        load_sites(path, sectors=False, columns={"height": ""})


def test_a_structures_height_is_offered(tmp_path):
    path = by_sector(tmp_path, "azimut,sup_nm_haut")
    with pytest.warns(InputWarning, match="height of the structure") as caught:
        assert load_sites(path)[0] == network()
    assert load_sites(path, **as_keywords(proposals(caught[0].message)[0]))[0] == network(height=40)


LON_LAT = np.array([(2.351, -48.851), (2.356, -48.853), (2.353, -48.855)])


def assert_placed(sites, origin):
    np.testing.assert_allclose([(s.x_m, s.y_m) for s in sites], metres(*LON_LAT.T, origin), atol=0.05)


@pytest.mark.parametrize("line", ['a,"{}"', "1;{}", "{}\t7", '"{}"'])
@pytest.mark.parametrize("form", ["{},{}", "({}, {})", "[{} {}]", "{}; {}", "{}°, {}°"])
@pytest.mark.parametrize(
    ("heading", "step"), [("lat,lon", -1), ("Position (Lng/Lat)", 1), ("geo_point_2d", -1)]
)
@pytest.mark.parametrize("mark", ".,")
def test_both_coordinates_in_one_column(tmp_path, line, form, heading, step, mark):
    line = '1;"{}"' if ";" in line and ";" in form else line
    cells = [form.format(*(str(v).replace(".", mark) for v in place[::step])) for place in LON_LAT]
    header = line.replace("7", "n").replace("1", "id").format(heading)
    path = write(tmp_path, {"a.csv": "\n".join([header, *map(line.format, cells)])})
    assert said(path)[1] == []
    assert_placed(*load_sites(path))
    assert_placed(*load_sites(path, order="lon-lat" if step == 1 else "lat-lon"))


def test_an_order_that_is_not_stated_is_questioned(tmp_path):
    for step, choice in ((-1, 0), (1, 1)):
        rows = ["{};{} , {}".format(k, *place[::step]) for k, place in enumerate(LON_LAT)]
        path = write(tmp_path, {"a.csv": "\n".join(["id;coordonnees", *rows])})
        (warning,) = said(path)[1]
        assert_placed(*load_sites(path, **as_keywords(proposals(warning)[choice])))


def test_pairs_of_metres_and_pairs_under_any_heading(tmp_path):
    path = write(tmp_path, {"a.csv": "id;koord\n1;2600000,1200000\n2;2600300,1200400"})
    assert math.dist(*((s.x_m, s.y_m) for s in load_sites(path)[0])) == 500
    assert load_sites(write(tmp_path, {"a.csv": "id;y,x\n1;(0, 7)\n2;(900, 7)"}))[0] == (
        Site(7, 0),
        Site(7, 900),
    )
    rows = [f"a;{lat}, {lon}" for lon, lat in LON_LAT]
    assert_placed(*follow(load_sites, write(tmp_path, {"a.csv": "\n".join(["name;yer", *rows])})))
    with pytest.raises(InputError, match="line 5.*not like"):
        load_sites(write(tmp_path, {"a.csv": "\n".join(["name;latlon", *rows, "a;48.85"])}))


@pytest.mark.parametrize(("heading", "step"), [("lat,lon", -1), ("lng/lat", 1)])
def test_a_trace_with_both_coordinates_in_one_column(tmp_path, heading, step):
    rows = ["{};a;({}, {})".format(300 * k, *place[::step]) for k, place in enumerate(LON_LAT)]
    with warnings.catch_warnings(action="error"):
        trace = load_trace(write(tmp_path, {"a.csv": "\n".join([f"time;id;{heading}", *rows])}))
    np.testing.assert_allclose(trace.xy_m, metres(*LON_LAT.T, trace.origin), atol=0.05)
