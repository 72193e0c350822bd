"""Regulators' layouts: split degrees, lists of azimuths, rows without a position, odd headers and indoor stations."""

import pytest
from trace_cases import follow, proposals, write

from d2d_gym import InputError
from d2d_gym.errors import InputWarning
from d2d_gym.io.advice import InputNote
from d2d_gym.io.sites.load import load_sites

pytestmark = pytest.mark.filterwarnings("error", "ignore::d2d_gym.io.advice.InputNote")

CELLS = "lon,lat,operator,radio,band\n10.000,50.0,A,LTE,800\n,,B,GSM,900\n10.008,50.0,A,LTE,800\n"


@pytest.fixture
def load(tmp_path):
    return lambda text, **options: load_sites(write(tmp_path, {"sites.csv": text}), **options)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "A_LAT_DEG,A_LAT_MIN,A_LAT_SEC,A_LAT_DIR,A_LONG_DEG,A_LONG_MIN,A_LONG_SEC,A_LONG_DIR",
            "40,4,{},N,74,9,5,W",
        ),
        ("lat_deg,lat_min,lat_sec,lon_deg,lon_min,lon_sec", "40,4,{}.5,74,9,5.5"),
        ("lat,lon,lat_minutes,lon_minutes", "40,34,{}.5,9.5"),
        ("NB_DG_LAT,NB_MN_LAT,NB_SC_LAT,NB_DG_LON,NB_MN_LON,NB_SC_LON", "48,4,{},2,9,5"),
        ("G1,M1,S1,G2,M2,S2", "48,4,{}.25,2,9,5.25"),
    ],
)
def test_split_degrees_are_refused_without_a_proposal(load, header, row):
    text = "\n".join([header, row.format(10), row.format(30)])
    with pytest.raises(InputError, match="minutes / 60") as refusal:
        load(text)
    assert not proposals(refusal.value)


def test_whole_degrees_cannot_be_chosen_but_decimal_ones_beside_them_can(load):
    text = "LatD,LatM,LatS,LonD,LonM,LonS,dec_lat,dec_lon\n40,7,30,8,22,30,40.125,8.375\n"
    with pytest.raises(InputError, match="minutes / 60"):
        load(text, columns={"lon": "LonD", "lat": "LatD"})
    assert follow(load, text)[1] == pytest.approx((8.375, 40.125))


@pytest.mark.parametrize(
    ("text", "origin"),
    [
        ("lat,a,lon,b\n33.5,S,70.5,W\n", (-70.5, -33.5)),
        ("lat,lon,lon_dir\n33.5,-70.5,West\n", (-70.5, 33.5)),
        ("lat,NS,lon,EW\n33.5,N,70.5,E\n", (70.5, 33.5)),
        ("lat,lon,power,unit\n33.5,70.5,20,W\n", (70.5, 33.5)),
    ],
)
def test_hemispheres_give_the_sign(load, text, origin):
    assert load(text)[1] == pytest.approx(origin)


def test_o_is_neither_east_nor_west(load):
    with pytest.warns(InputWarning, match="'O': those sites keep the sign"):
        assert load("lat,NS,lon,EO\n48.5,N,2.5,O\n")[1] == pytest.approx((2.5, 48.5))


@pytest.mark.parametrize(
    ("cell", "angles"),
    [
        *((cell, [30, 150, 270]) for cell in ("30|150|270|", ";30;;150;270", "30 150 270", "30,150,270,")),
        ("(30° , 150° , 270°)", [30, 150, 270]),
        ("0,90, 180", [0, 90, 180]),
        ("30,5;150,5;270,5", [30.5, 150.5, 270.5]),
    ],
)
def test_lists_of_azimuths(load, cell, angles):
    sites, _ = load(f'lon,lat,list_azimut\n4.5,45.5,"{cell}"\n')
    assert [site.azimuth_deg for site in sites] == angles


@pytest.mark.parametrize("cell", ["0-120-240", "0#120#240", "N;SE;SW", "120° 30'"])
def test_unreadable_azimuths_give_a_warning(load, cell):
    with pytest.warns(InputWarning, match="'list_azimut' was not read.*all round"):
        sites, _ = load(f'lon,lat,list_azimut\n4.5,45.5,"{cell}"\n')
    assert [site.azimuth_deg for site in sites] == [None]


@pytest.mark.parametrize("options", [{"operator": "A"}, {"radio": "LTE"}, {"carrier": 800}])
def test_an_unplaced_row_that_is_not_chosen_is_ignored(load, options):
    sites, origin = load(CELLS, **options)
    assert len(sites) == 2
    assert origin == pytest.approx((10.004, 50))


@pytest.mark.parametrize("options", [{"around": [10, 50]}, {"crop": "area", "area": (0, 0, 500, 500)}])
def test_an_unplaced_row_is_left_out_of_a_place(load, options):
    with pytest.warns(InputWarning, match=r"1 row\(s\) without a position, first on line 3"):
        assert len(load(CELLS, **options)[0]) == 2


@pytest.mark.parametrize("options", [{}, {"operator": "B"}, {"operator": "B", "around": [10, 50]}])
def test_a_chosen_unplaced_row_is_refused(load, options):
    with pytest.raises(InputError, match="line 3: the site has no position"):
        load(CELLS, **options)


@pytest.mark.parametrize(
    "rows",
    [
        "A,1,{'lon': 2.1}\nB,2,{'lon': 2.2}\n7,3,{'lon': 2.3}\n",
        "A,1,here\nTower,2,there\nC,3,here\n",
        "A,1,Gate 4 5 West\nB,2,Gate 6 7 East\n",
    ],
)
def test_a_row_of_values_is_not_the_header(load, rows):
    with pytest.raises(InputError, match=r"line 1: .* among \['code', 'ward', 'where'\]"):
        load("code,ward,where\n" + rows)


@pytest.mark.parametrize(
    ("heading", "outside", "inside"),
    [("class", "Outdoor", "Indoor < 6 W"), ("lieu", "toit", "Intérieur"), ("is_indoor", "no", "yes")],
)
def test_indoor_stations_get_a_note_if_they_are_kept(load, recwarn, heading, outside, inside):
    text = f"x,y,operator,{heading}\n0,0,A,{outside}\n500,0,B,{inside}\n"
    with pytest.warns(InputNote, match=f"'{heading}' holds '{inside}', which may mean indoors"):
        assert len(load(text, operator=["A", "B"])[0]) == 2
    load(text, operator="A")
    assert not any("indoors" in str(warning.message) for warning in recwarn)
