"""Files that could be misread: each gives its right values, or a message whose advice does."""

import warnings

import numpy as np
import pytest
from trace_cases import INPUTS, NOWHERE, QUIET, as_keywords, follow, proposals, write

from d2d_gym import InputError, load_scenario, load_trace
from d2d_gym.errors import InputWarning

pytestmark = QUIET


def facts(trace):
    """Nodes, duration, width and height."""
    return (trace.n_nodes, trace.duration_s, *np.ptp(trace.xy_m, axis=0))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("geolife_like.plt", (1, 60, 0, 111.2)),
        ("track.gpx", (1, 60, 0, 111.2)),
        ("wkt_point.txt", (1, 60, 0, 111.2)),
        ("ns3_ascii.mob", (1, 10, 10, 0)),
        ("static_users.csv", (2, 0, 0, 111.2)),
        ("one_movement.txt", (2, 20, 200, 100)),
        ("xml2csv_mixed.csv", (2, 1, 10, 5)),
        ("per_person", (2, 60, 60, 70)),
        ("small_crowd.csv", (20, 600, 17, 12)),
    ],
)
def test_an_ordinary_file_needs_no_option(name, expected):
    assert facts(load_trace(INPUTS / name)) == pytest.approx(expected, abs=0.05)


ASKED = [
    ("trace_xy_degrees_wide.csv", (2, 600, 43_044, 11_127)),
    ("id_is_row_number.csv", (2, 600, 143.4, 111.2)),
    ("bonn3d_no_marker.movements", (1, 100, 100, 100)),
    ("bonn3d_refused.movements", (1, 20, 100, 100)),
    ("per_person/p1.txt", (1, 60, 60, 0)),
    ("frames_no_header.txt", (1, 0.8, 1, 0)),
]


@pytest.mark.parametrize(("name", "expected"), ASKED)
def test_the_first_advice_gives_the_right_values_in_python_and_in_toml(tmp_path, name, expected):
    path = INPUTS / name
    assert facts(follow(load_trace, path)) == pytest.approx(expected, rel=5e-4)
    scenario = write(tmp_path, {"my.toml": f"[trace]\npath = '{path}'\n"})
    with pytest.raises(InputError) as refusal:
        load_scenario(scenario)
    assert repr(path.read_text().splitlines()[0].replace("\t", " ")) in str(refusal.value)
    scenario.write_text(scenario.read_text() + "\n".join(proposals(refusal.value)[0]))
    assert facts(load_scenario(scenario).mobility.trace) == pytest.approx(expected, rel=5e-4)


WALK = [(t, node, 200 + 50 * node + t * 1.25, 300.5 - t) for t in (0, 4, 8, 12) for node in (1, 2)]


def table(pattern, header="", rows=WALK):
    return header + "".join(
        pattern.format(t=t, n=n, x=x, y=y, k=k) + "\n" for k, (t, n, x, y) in enumerate(rows)
    )


BY_NODE = sorted(WALK, key=lambda row: row[1])
DISGUISES = {
    "time first": table("{t} {n} {x} {y}"),
    "id first": table("{n},{t},{x},{y}", rows=BY_NODE),
    "named nodes": table("car{n};{t};{x};{y}"),
    "a height between": table("{t:e} {n:e} {x:e} 0 {y:e} 1.2 0 -1"),
    "six columns": table("{t} {n} {x} {y} 1.25 -1"),
    "unknown positions": table("{t},{n},1.5,{x},{y}", "t,id,v,px,py\n"),
    "unknown time": table("{t},{n},{x},{y}", "when,id,x,y\n"),
    "unknown id": table("{t},walk,{n},{x},{y}", "t,mode,who,x,y\n"),
    "id counts rows": table("{k},{t},{n},{x},{y}", "id,t,walker,x,y\n"),
    "id counts rows beside a user": table("{k},{t},{n},{x},{y}", "id,t,user_id,x,y\n"),
    "id counts within tracks": "id,t,trip_id,x,y\n"
    + "".join(f"{t // 4},{t},{n},{x},{y}\n" for t, n, x, y in BY_NODE),
    "id names the scene": table("7,{t},{n},{x},{y}", "id,t,who,x,y\n"),
    "month first": table("1/13/24 0:00:{t:02},{n},{x},{y}", "t,id,x,y\n"),
    "half days": table("13-01-2024 9:00:{t:02} PM,{n},{x},{y}", "t,id,x,y\n"),
    "digits of a date": table("202403010900{t:02},{n},{x},{y}", "t,id,x,y\n"),
}


@pytest.mark.parametrize("form", DISGUISES)
def test_the_advice_fits_the_file(tmp_path, form):
    clean = load_trace(write(tmp_path, {"clean.csv": table("{t},{n},{x},{y}", "t,id,x,y\n")}))
    assert follow(load_trace, write(tmp_path, {"odd.txt": DISGUISES[form]})).digest == clean.digest


@pytest.mark.parametrize(
    ("text", "choice", "expected"),
    [
        ("t,x,y\n0,10.01,50.00\n600,10.01,50.01", 0, (1, 600, 0, 1112.3)),
        ("t,x,y\n0,50.0,10.0\n60,50.001,10.0", 1, (1, 60, 0, 111.2)),
        ("t,x,y\n0,37.7,-122.4\n60,37.701,-122.4", 0, (1, 60, 0, 111.0)),
        ("x,y\n10.0001,50\n10.0001,50.6", 0, (2, 0, 0, 66_741)),
        ("t,lon,lat\n0,37.7,-122.4\n60,37.701,-122.4", 0, (1, 60, 0, 111.0)),
        ("t,lon,lat\n0,10,50\n1,0,0\n60,10,50.001", 0, (1, 60, 0, 111.2)),
        ("t,gps_lat,gps_lon\n0,50,10\n60,50.001,10", 0, (1, 60, 0, 111.2)),
        ("50.0 10.0 1600000000\n50.001 10.0 1600000060", 1, (1, 60, 0, 111.2)),
        ("t,x,y\n1600000000000000,0,0\n1600000060000000,0,9", 0, (1, 60, 0, 9)),
        ("id,x,y\na,0,0\na,3,0\nb,0,4\nb,0,5", 0, (2, 1, 3, 5)),
        ("1,2020-01-01 00:00,POINT(10 50)\n1,2020-01-01 00:01,POINT(10 50.001)", 0, (1, 60, 0, 111.2)),
        ("0.5,2\n7.5,9\n3.5,4", 0, (3, 0, 7, 7)),
    ],
)
def test_advice_on_degrees_units_and_missing_times(tmp_path, text, choice, expected):
    trace = follow(load_trace, write(tmp_path, {"odd.csv": text}), choice)
    assert facts(trace) == pytest.approx(expected, rel=1e-3, abs=0.01)


def test_degrees_with_dropouts_or_over_a_continent_are_not_taken_for_metres_silently(tmp_path):
    rows = "".join(f"{t},{10 + t / 1e5:.5f},50.12345\n" for t in range(20))
    with pytest.raises(InputError, match="look like degrees"):
        load_trace(write(tmp_path, {"a.csv": f"t,x,y\n{rows}20,0,0"}))
    with pytest.warns(InputWarning, match="read as metres"):
        load_trace(write(tmp_path, {"a.csv": f"t,x,y\n{rows}20,-70.5,40"}))


@pytest.mark.parametrize(
    "text",
    [
        "t,x,y\n0,18.1015,10.1817\n1,18.9256,9.3414",
        "t,id,x,y\n0,a,10.125,20.375\n0,b,14.625,22.125",
        "t,id,x,y\n0,a,3,4\n600,a,4,4",
        "0 5 5 10 20 20 20 30 47 30 50 50",
    ],
)
def test_small_files_in_metres_raise_no_question(tmp_path, text):
    with warnings.catch_warnings(action="error"):
        assert load_trace(write(tmp_path, {"a": text})).origin is None


def test_known_layouts_without_a_header(tmp_path):
    cabs = "37.701 -122.4 1 1213084747\n37.7 -122.4 0 1213084687"
    beijing = "7,2008-02-02 15:36:08,116.5,39.9\n7,2008-02-02 15:37:08,116.5,39.901"
    for text in (cabs, beijing):
        with pytest.warns(InputWarning, match="no header: read column"):
            assert facts(load_trace(write(tmp_path, {"a": text}))) == pytest.approx(
                (1, 60, 0, 111.0), abs=0.05
            )


def test_the_order_in_a_wkt_point(tmp_path):
    path = write(tmp_path, {"a.csv": "t,geom\n0,POINT (10 50)\n60,POINT Z (10 50.001 3)"})
    with pytest.warns(InputWarning, match="longitude first") as caught:
        assert facts(load_trace(path))[2:] == pytest.approx((0, 111.2), abs=0.05)
    swapped = load_trace(path, **as_keywords(proposals(caught[0].message)[1]))
    assert facts(swapped)[2:] == pytest.approx((109.6, 0), abs=0.05)
    in_metres = write(tmp_path, {"a.csv": "t,geom\n0,POINT(571666 5539110)\n60,POINT(571669 5539114)"})
    assert facts(load_trace(in_metres)) == (1, 60, 3, 4)


@pytest.mark.parametrize("options", [{}, {"format": "csv", "columns": {"time": 1, "id": 2, "x": 3, "y": 4}}])
def test_the_bounds_of_the_one_are_no_node(options):
    trace = load_trace(INPUTS / "one_movement.txt", **options)
    assert trace.ids == ("1", "2")
    np.testing.assert_array_equal(trace.positions_at(15), [[115, 100], [285, 200]])


def test_xml2csv_keeps_a_person_with_a_vehicles_id(tmp_path):
    path = write(
        tmp_path, {"a.csv": (INPUTS / "xml2csv_mixed.csv").read_text().replace(";p;", ";v;") + "2;;;;;;\n"}
    )
    trace = load_trace(path)
    assert trace.ids == ("v", "v (person)")
    np.testing.assert_array_equal(trace.positions_at(0.5), [[5, 0], [5.5, 5]])
    with pytest.warns(InputWarning, match="only vehicles"):
        load_trace(path, columns={"id": "vehicle_id", "x": "vehicle_x", "y": "vehicle_y"})


@pytest.mark.parametrize("how", ["beside", "by name", "appended", "option", "advice"])
def test_sumos_vehicles_are_absent_before_and_after_their_trips(tmp_path, how):
    moves, activity = ((INPUTS / f"ns2_late_departure{end}").read_text() for end in (".tcl", ".activity.tcl"))
    files = {
        "beside": {"a.tcl": moves, "a.activity.tcl": activity},
        "by name": {"ns2mobility.tcl": moves, "ns2activity.tcl": activity},
        "appended": {"a.tcl": moves + activity},
    }
    path, options = write(tmp_path, files.get(how, {"a.tcl": moves, "b.tcl": activity})), {}
    if how == "option":
        options = {"activity": tmp_path / "b.tcl"}
    elif how == "advice":
        with pytest.warns(InputWarning, match="option activity") as caught:
            assert np.isfinite(load_trace(path).positions_at(50)).all()
        options = as_keywords(proposals(caught[0].message)[0])
    np.testing.assert_array_equal(
        load_trace(path, **options).positions_at([1.5, 50, 101.5, 103]),
        [[[5, 0], NOWHERE], [NOWHERE, NOWHERE], [NOWHERE, [5, 0]], [NOWHERE, NOWHERE]],
    )


def test_an_ns2_traffic_source_is_no_activity(tmp_path):
    script = '$node_(0) set X_ 3\n$node_(0) set Y_ 4\n$ns_ at 9 "$cbr_(0) start"\n'
    assert load_trace(write(tmp_path, {"a.tcl": script})).positions_at(0).tolist() == [[3, 4]]
