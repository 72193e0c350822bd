"""Traces from folders, GPS logs, ns-3, sheets and memory: seeded random ones against plain oracles, and limits."""

import gzip
import json
import pickle
import struct
import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pytest
from trace_cases import INPUTS, QUIET, damaged, follow, gpx_text, metres, plt_text, write

from d2d_gym import InputError, Scenario, TraceMobility, limits, load_scenario, load_trace
from d2d_gym.errors import InputWarning
from d2d_gym.io.scenario_file import dump_scenario, scenario_from_dict, scenario_to_dict
from d2d_gym.io.traces import folders

pytestmark = QUIET

PLACE = (116.3, 39.9)


def random_trips(rng):
    """For each person, trips of rows of (second, longitude, latitude). The first person starts at 0."""
    people = []
    for _ in range(rng.integers(2, 5)):
        times = np.cumsum(rng.integers(20, 90, 12))
        places = (PLACE + rng.uniform(-0.002, 0.002, (12, 2))).round(6)
        rows = np.column_stack([times - (0 if people else times[0]), places]).tolist()
        people.append([rows[:5], rows[5:9], rows[9:]][: rng.integers(1, 4)])
    return people


def geolife(people):
    files = {
        "Geolife/User Guide-1.3.pdf": b"%PDF\0",
        "Geolife/Data/000/labels.txt": "Start Time\tEnd Time\tMode",
    }
    for i, trips in enumerate(people):
        files |= {f"Geolife/Data/{i:03}/Trajectory/{k}.plt": plt_text(trip) for k, trip in enumerate(trips)}
    return files


def gpx_segments(people):
    return {f"p{i}.gpx": gpx_text(trips) for i, trips in enumerate(people)}


def gpx_tracks(people):
    return {
        f"p{i}.gpx.gz": gzip.compress(gpx_text(*([t] for t in trips)).encode())
        for i, trips in enumerate(people)
    }


def cabspotting(people):
    files = {"_cabs.txt": '<cab id="a" updates="3"/>', "README": "Cabs"}
    for i, trips in enumerate(people):
        rows = [
            f"{lat} {lon} {int(t) % 2} {1_200_000_000 + int(t)}" for trip in trips for t, lon, lat in trip
        ]
        files[f"new_{i}.txt"] = "\n".join(reversed(rows))
    return files


def wkt(people):
    rows = [
        f"{i};{datetime(2020, 1, 1) + timedelta(seconds=t)}+01;POINT({lat} {lon})"
        for i, trips in enumerate(people)
        for trip in trips
        for t, lon, lat in trip
    ]
    return {"taxis.txt": "\n".join(rows)}


@pytest.mark.parametrize("form", [geolife, gpx_segments, gpx_tracks, cabspotting, wkt])
def test_random_gps_data_comes_back(tmp_path, form):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        people = random_trips(rng)
        write(tmp_path / str(seed), form(people))
        trace, times = load_trace(tmp_path / str(seed), origin=PLACE), rng.uniform(-10, 900, 200)
        expected = np.full((len(times), len(people), 2), np.nan)
        for i, trips in enumerate(people):
            for t, lon, lat in map(np.transpose, [sum(trips, [])] if form in (cabspotting, wkt) else trips):
                on = (t[0] <= times) & (times <= t[-1])
                expected[on, i] = metres(np.interp(times[on], t, lon), np.interp(times[on], t, lat), PLACE)
        np.testing.assert_allclose(trace.positions_at(trace.start_s + times), expected, atol=0.02)


def random_ns3(rng):
    """Course changes and jumps of three nodes, and their positions at each quarter second, tick by tick."""
    at, velocity, lines, positions = rng.uniform(0, 99, (3, 2)), np.zeros((3, 2)), [], []
    for tick in range(80):
        for node in np.flatnonzero(
            (rng.random(3) < 0.1) | (tick == 0) | ((tick == 79) & (np.arange(3) == 0))
        ):
            velocity[node] = rng.uniform(-3, 3, 2).round(3)
            at[node] += 20 * (rng.random() < 0.2)
            place, course = (":".join(f"{v:.3f}" for v in (*vector[node], 0)) for vector in (at, velocity))
            lines.append(f"now=+{tick * 2.5e8:g}ns node={node} pos={place} vel={course}")
        positions.append(at)
        at = at + velocity / 4
    return "\n".join(lines), positions


def test_random_ns3_traces_match_a_simulation(tmp_path):
    for seed in range(30):
        text, expected = random_ns3(np.random.default_rng(seed))
        found = load_trace(write(tmp_path, {"a.mob": text})).positions_at(np.arange(80) / 4)
        np.testing.assert_allclose(found, expected, atol=0.002)


def the_one(xy):
    rows = (f"{t} p{i} {x} {y}\n" for t, step in enumerate(xy) for i, (x, y) in enumerate(step))
    return f"0 {len(xy)} 0 999 0 999 0 0\n" + "".join(rows)


def xml2csv(xy):
    cells = [[(f"{i};{x};{y}", ";;")[:: -1 if i % 2 else 1] for i, (x, y) in enumerate(step)] for step in xy]
    rows = (f"{t};{a};{b}\n" for t, step in enumerate(cells) for a, b in step)
    return "timestep_time;vehicle_id;vehicle_x;vehicle_y;person_id;person_x;person_y\n" + "".join(rows)


def with_heights(xy):
    return "\n".join(
        " ".join(f"{t} {x} {y} 1.5" for t, (x, y) in enumerate(track)) for track in xy.swapaxes(0, 1)
    )


@pytest.mark.parametrize("form", [the_one, xml2csv, with_heights, np.asarray])
def test_random_positions_come_back(tmp_path, form):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        xy = rng.uniform(0, 999, (rng.integers(2, 9), rng.integers(2, 6), 2))
        if form is np.asarray:
            trace = load_trace(xy, interval_s=1)
        else:
            path = write(tmp_path, {"a": form(xy)})
            trace = follow(load_trace, path) if form is with_heights else load_trace(path)
        np.testing.assert_array_equal(trace.positions_at(np.arange(len(xy))), xy)


@pytest.mark.parametrize(
    "name",
    [
        *(
            "track.gpx",
            "geolife_like.plt",
            "ns3_ascii.mob",
            "wkt_point.txt",
            "one_movement.txt",
            "towers.geojson",
        ),
        *("xml2csv_mixed.csv", "static_users.csv", "frames_no_header.txt", "id_is_row_number.csv"),
        *("bonn3d_refused.movements", "ns2_late_departure.tcl"),
    ],
)
def test_a_damaged_file_loads_or_is_refused_by_name(tmp_path, name):
    data, refusals = (INPUTS / name).read_bytes(), 0
    data += (INPUTS / "ns2_late_departure.activity.tcl").read_bytes() * name.endswith(".tcl")
    for seed in range(60):
        path = write(tmp_path, {name: damaged(data, np.random.default_rng(seed))})
        try:
            trace = load_trace(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            refusals += 1
        else:
            assert np.isfinite(trace.xy_m).all() and np.isfinite(trace.t_s).all()
    assert refusals


def test_a_folder_a_pattern_and_a_list_give_one_trace_and_can_be_stored(tmp_path):
    folder = tmp_path / "runs [1]"
    write(folder, {path.name: path.read_text() for path in (INPUTS / "per_person").iterdir()})
    for source in (folder, folder / "p?.txt", [folder / "p2.txt", str(folder / "p1.txt")], folder.glob("*")):
        scenario = Scenario(mobility=TraceMobility(source))
        assert scenario.mobility.trace.ids == ("p1", "p2")
        assert scenario.mobility.trace.positions_at(15).tolist() == [[20, 5], [5, 30]]
        assert scenario_from_dict(json.loads(json.dumps(scenario_to_dict(scenario)))) == scenario
        assert load_scenario(write(tmp_path, {"my.toml": dump_scenario(scenario)})) == scenario
    assert load_scenario(write(folder, {"my.toml": "trace = ['p1.txt', 'p2.txt']"})) == scenario


def test_ids_in_several_files(tmp_path):
    write(tmp_path, {"days/1.csv": "t,id,x,y\n0,a,0,0\n1,a,1,0", "days/2.csv": "t,id,x,y\n2,a,2,0\n3,a,3,0"})
    assert load_trace(tmp_path / "days").positions_at(1.5).tolist() == [[1.5, 0]]
    write(tmp_path, {"own/k.csv": "t,id,x,y\n0,1,0,0\n2,1,2,0", "own/m.csv": "t,id,x,y\n1,1,0,7\n3,1,2,7"})
    trace = follow(load_trace, tmp_path / "own")
    assert trace.ids == ("k", "m") and trace.positions_at(2).tolist() == [[2, 0], [1, 7]]
    write(tmp_path, {f"tree/{who}/{t}.csv": f"t,x,y\n{t},0,0\n{t + 1},1,0" for who in "ab" for t in (0, 5)})
    assert load_trace(tmp_path / "tree").ids == ("a/0", "a/5", "b/0", "b/5")
    trace = load_trace(tmp_path / "tree", node_per="folder")
    assert trace.ids == ("a", "b") and np.isnan(trace.positions_at(3)).all()


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("t,x,y\n0,0,0\n\n1,,3", r"b\.csv, line 4: one of the two"),
        ("t,lon,lat\n0,10,50", r"b\.csv: its coordinates are of another kind than those of .*a\.csv"),
        ("t,x,y\n2020-01-01,0,0", r"b\.csv: its times are of another kind"),
        ("Notes on the walks", r"b\.csv, line 1: found no columns .*; to leave files out"),
    ],
)
def test_the_file_at_fault_is_named(tmp_path, second, message):
    write(tmp_path, {"a.csv": "t,x,y\n0,0,0\n1,1,1", "b.csv": second, "c.csv": "t,x,y\n0,0,0"})
    with pytest.raises(InputError, match=message):
        load_trace(tmp_path)


def test_nothing_to_read(tmp_path):
    for source, message in [
        (tmp_path, "no trace files"),
        (tmp_path / "*.gpx", "no file matches"),
        ([], "expected"),
    ]:
        with pytest.raises(InputError, match=message):
            load_trace(source)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_limits_cover_a_folder_as_a_whole(tmp_path, monkeypatch, pack):
    write(tmp_path, {f"{k}.csv": pack(b"t,x,y\n0,0,0" + b"\n" * 3000) for k in range(4)})
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    assert load_trace(tmp_path / "[012].csv").n_nodes == 3
    with pytest.raises(InputError, match="together are over the limit"):
        load_trace(tmp_path)
    monkeypatch.setattr(folders, "MAX_FILES", 2)
    with pytest.raises(InputError, match="more files than the limit of 2"):
        load_trace(tmp_path / "[012].csv")


def test_a_folder_takes_little_memory_for_each_file(tmp_path):
    write(tmp_path, {f"{k}.txt": f"0 {k} 0\n30 {k} 45\n" for k in range(100)})
    tracemalloc.start()
    try:
        trace, peak = load_trace(tmp_path), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert trace.positions_at(10)[99].tolist() == [99, 15] and peak < 1_500_000


@pytest.mark.parametrize("source", ['"50"', 'SYSTEM "number.txt"'])
def test_entities_in_gpx_are_not_expanded(tmp_path, source):
    text = f"<!DOCTYPE gpx [<!ENTITY n {source}>]>" + gpx_text([[(0, 10, "&n;")]])
    with pytest.raises(InputError, match="entities, which are not expanded"):
        load_trace(write(tmp_path, {"a.gpx": text, "number.txt": "50"}))


def test_a_gps_log_loses_strays_and_repeats_with_a_word(tmp_path):
    rows = [(0, 10, 50), (0, 10.1, 50), (10, 10, 400.2), (20, -122, 47), (30, 10, 50), (90, 10, 50.001)]
    with pytest.warns(InputWarning) as caught:
        trace = load_trace(write(tmp_path, {"a.plt": plt_text(rows)}))
    assert "2 of 5 were left out" in str(caught[0].message) and "first fix" in str(caught[1].message)
    np.testing.assert_allclose(trace.positions_at([0, 15, 60])[:, 0, 1], [-55.6, np.nan, 0], atol=0.05)


def test_gpx_without_times_with_several_people_or_with_waypoints(tmp_path):
    untimed = write(tmp_path, {"a.gpx": gpx_text([[(None, 10, 50), (None, 10, 50.001), (None, 10, 50.002)]])})
    assert follow(load_trace, untimed).t_s.tolist() == [0, 1, 2]
    with pytest.warns(InputWarning, match="left out 1 of 3 points"):
        partly = load_trace(
            write(tmp_path, {"a.gpx": gpx_text([[(0, 10, 50), (None, 11, 50), (9, 10, 50)]])})
        )
    assert partly.positions_at(4).tolist() == [[0, 0]]
    both = gpx_text([[(0, 10, 50), (9, 10, 50)]], [[(5, 10, 50.001), (20, 10, 50.001)]])
    assert load_trace(write(tmp_path, {"a.gpx": both})).n_nodes == 2
    marks = load_trace(
        write(tmp_path, {"a.gpx": '<gpx><wpt lat="50" lon="10"/><wpt lat="50.001" lon="10"/></gpx>'})
    )
    assert marks.positions_at(99)[:, 1] == pytest.approx([-55.6, 55.6], abs=0.05)


def test_around_keeps_one_place(tmp_path):
    path = write(tmp_path, {"a.csv": "t,id,x,y\n0,a,0,0\n1,a,9,0\n2,a,500,0\n3,a,9,0\n0,b,900,0"})
    trace = load_trace(path, around=(0, 0), radius_m=100)
    assert trace.ids == ("a",)
    np.testing.assert_array_equal(trace.positions_at([0.5, 1.5, 3])[:, 0, 0], [4.5, np.nan, 9])


def random_columns(seed):
    rng = np.random.default_rng(seed)
    times = [
        datetime(2024, 3, 1) + timedelta(seconds=0.25 * int(k)) for k in np.cumsum(rng.integers(1, 99, 12))
    ]
    x, y = rng.uniform(-900, 900, (2, 12)).round(9).tolist()
    return {"time": times, "id": ['a "1"', "b,2", "3"] * 4, "x": x, "y": y}


def assert_same(trace, columns):
    assert trace.ids == ("3", 'a "1"', "b,2") and len(trace.t_s) == 12
    for time, name, x, y in zip(*columns.values(), strict=True):
        t_s = (time - columns["time"][0]).total_seconds()
        assert trace.positions_at(t_s)[trace.ids.index(name)].tolist() == [x, y]


@pytest.mark.parametrize("seed", range(3))
def test_tables_in_memory(seed):
    pandas = pytest.importorskip("pandas")
    columns = random_columns(seed)
    frame = pandas.DataFrame(columns)
    elapsed = frame.assign(time=frame.time - frame.time[0])
    zoned = frame.assign(time=frame.time.dt.tz_localize("UTC"))
    for data in (
        columns,
        frame,
        frame.set_index(["id", "time"]),
        frame.to_records(index=False),
        elapsed,
        zoned,
    ):
        assert_same(load_trace(data), columns)


def test_arrays_and_what_is_stored_of_them():
    rows = np.array([[0, 7, 0, 0], [2, 7, 8, 0], [0, 8, 5, 5], [2, 8, 5, 9.5]])
    trace = follow(load_trace, rows)
    assert pickle.loads(pickle.dumps(trace)).positions_at(1).tolist() == [[4, 0], [5, 7.25]]
    with pytest.raises(InputError, match="<ndarray>.*pass it from Python"):
        scenario_from_dict(scenario_to_dict(Scenario(mobility=TraceMobility(trace))))
    for data, message in [
        (np.zeros((2, 2, 2)), "interval_s"),
        (np.zeros(3), "must be"),
        ({"x": [1], "y": []}, "length"),
    ]:
        with pytest.raises(InputError, match=message):
            load_trace(data)


@pytest.mark.parametrize("seed", range(3))
def test_parquet(tmp_path, monkeypatch, seed):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    columns, path = random_columns(seed), tmp_path / "a.parquet"
    points = [struct.pack("<BIdd", 1, 1, *xy) for xy in zip(columns["x"], columns["y"], strict=True)]
    nanoseconds = arrow.array(columns["time"], arrow.timestamp("ns", "UTC"))
    for data in (columns, {"time": nanoseconds, "id": columns["id"], "geometry": points}):
        parquet.write_table(arrow.table(data), path)
        assert_same(load_trace(path), columns)
    assert_same(load_trace(arrow.table(columns)), columns)
    with pytest.raises(InputError, match="Parquet file is damaged"):
        load_trace(write(tmp_path, {"cut.parquet": path.read_bytes()[:-20]}))
    parquet.write_table(arrow.table(dict.fromkeys("txy", [0] * 5000)), path)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="over the limit"):
        load_trace(path)


@pytest.mark.parametrize("seed", range(3))
def test_a_workbook(tmp_path, monkeypatch, seed):
    columns, book, path = (
        random_columns(seed),
        pytest.importorskip("openpyxl").Workbook(),
        tmp_path / "a.xlsx",
    )
    for row in [["Walks"], [], list(columns), *zip(*columns.values(), strict=True)]:
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path)
    assert_same(load_trace(path), columns)
    book.create_sheet("notes").append(["by hand"])
    book.save(path)
    assert_same(follow(load_trace, path), columns)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", path.stat().st_size + 1)
    with pytest.raises(InputError, match="over the limit"):
        load_trace(path)
