"""Each trace format against hand arithmetic, and seeded random traces against plain oracles."""

import gzip
import math

import numpy as np
import pytest

from d2d_gym import InputError, load_trace

NOWHERE = [np.nan, np.nan]


def saved(tmp_path, text):
    (tmp_path / "trace").write_text(text, encoding="utf-8")
    return tmp_path / "trace"


def random_tracks(rng):
    """For each node, rows of (t, x, y) on a stretch of one uneven grid of times."""
    grid = np.cumsum(rng.integers(1, 40, 12)) / 4
    spans = [np.sort(rng.choice(13, 2, replace=False)) for _ in range(rng.integers(1, 14))]
    times = [grid[max(start - 1, 0) : max(end, 2)] for start, end in spans]
    return [np.column_stack([t, rng.uniform(-3000, 3000, (len(t), 2)).round(3)]).tolist() for t in times]


def as_csv(tracks, rng):
    delimiter, order = rng.choice(list(",;\t| ")), rng.permutation(4)
    rows = [[str(i), *map(str, row)] for i, track in enumerate(tracks) for row in track]
    lines = [
        delimiter.join(np.array(row)[order]) for row in [["ID", "Time", "x", "Y"], *rng.permutation(rows)]
    ]
    text = "A title\n" * rng.integers(2) + "\n\n"[rng.integers(2) :].join(lines)
    return text.replace(".", ",") if delimiter in ";\t" and rng.random() < 0.5 else text


def as_sumo(tracks, rng):
    steps = {}
    for i, track in enumerate(tracks):
        tag = rng.choice(["vehicle", "person"])
        for t, x, y in track:
            steps.setdefault(t, []).append(f'<{tag} id="{i}" x="{x}" y="{y}"/>')
    body = "\n".join(f'<timestep time="{t}">{"".join(steps[t])}</timestep>' for t in sorted(steps))
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- options -->\n<fcd-export>{body}</fcd-export>'


def as_bonnmotion(tracks, rng):
    return "\n".join(" ".join(map(str, np.ravel(track))) for track in tracks)


def as_bytes(text, rng):
    data = text.replace("\n", rng.choice(["\n", "\r\n"])).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(data) if rng.random() < 0.5 else data


@pytest.mark.parametrize("write", [as_csv, as_sumo, as_bonnmotion])
def test_random_traces_come_back_interpolated(tmp_path, write):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        tracks = random_tracks(rng)
        (tmp_path / "trace").write_bytes(as_bytes(write(tracks, rng), rng))
        times = np.append(rng.uniform(-5, 130, 50), [row[0] for track in tracks for row in track])
        expected = [
            [np.interp(times, t, values, np.nan, np.nan) for values in (x, y)]
            for t, x, y in map(np.transpose, tracks)
        ]
        found = load_trace(tmp_path / "trace").positions_at(times)
        np.testing.assert_allclose(
            found, np.transpose(expected, (2, 0, 1)), atol=1e-9, err_msg=f"seed {seed}"
        )


def random_script(rng):
    """An ns-2 script for one node, and its positions at each quarter second by moving it tick by tick."""
    at = goal = rng.uniform(0, 50, 2)
    lines, speed, positions = [f"$node_(0) set X_ {at[0]}", f"$node_(0) set Y_ {at[1]}"], 0, []
    for t in np.arange(200) / 4:
        if (draw := rng.random()) < 0.08:
            goal, speed = rng.uniform(0, 50, 2), rng.choice([0, 1, 5, 40])
            lines.append(f'$ns_ at {t} "$node_(0) setdest {goal[0]} {goal[1]} {speed}"')
        elif draw < 0.1:
            at, speed = np.array([rng.uniform(0, 50), at[1]]), 0
            lines.append(f'$ns_ at {t} "$node_(0) set X_ {at[0]}"')
        positions.append(at)
        at = at + (goal - at) * min(1, speed / 4 / max(math.dist(at, goal), 1e-12))
    return "\n".join(rng.permutation(lines)), positions


def test_random_ns2_scripts_match_a_simulation(tmp_path):
    for seed in range(60):
        script, expected = random_script(np.random.default_rng(seed))
        found = load_trace(saved(tmp_path, script)).positions_at(np.arange(200) / 4)[:, 0]
        np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=f"seed {seed}")


@pytest.mark.parametrize("write", [as_csv, as_sumo, as_bonnmotion, lambda _, rng: random_script(rng)[0]])
def test_a_damaged_file_loads_or_is_refused_by_name(tmp_path, write):
    outcomes = set()
    for seed in range(150):
        rng = np.random.default_rng(seed)
        data = bytearray(write(random_tracks(rng)[:3], rng).encode())
        for at in rng.integers(len(data), size=rng.integers(1, 4)):
            data[at : at + rng.integers(4)] = bytes(
                rng.choice(list(b'\n ",;.:-e9#<&\0\xff'), rng.integers(3)).tolist()
            )
        (tmp_path / "trace").write_bytes(data)
        try:
            trace = load_trace(tmp_path / "trace")
        except InputError as error:
            assert str(error).startswith(str(tmp_path / "trace"))
            outcomes.add("refused")
        else:
            assert np.isfinite(trace.positions_at(trace.start_s)).any() and np.isfinite(trace.xy_m).all()
            outcomes.add("loaded")
    assert outcomes == {"loaded", "refused"}


def test_ns2_moves_end_at_the_goal_or_at_the_next_command(tmp_path):
    script = """
        # made by hand
        $node_(0) set X_ 0
        $node_(0) set Y_ 0
        $node_(0) set Z_ 9
        $ns_ at 2.0 "$node_(0) setdest 100 0 2"
        # $ns_ at 3.0 "$node_(0) setdest 0 0 0"
        $ns_ at 7.0 "$node_(0) setdest 13 4 1"
        $ns_ at 8.0 "$god_ set-dist 0 1 2"
        $node_(1) set X_ 5
        $node_(1) set Y_ 6
    """
    positions = load_trace(saved(tmp_path, script)).positions_at([1, 4, 9.5, 12, 500])
    np.testing.assert_allclose(positions[:, 0], [[0, 0], [4, 0], [11.5, 2], [13, 4], [13, 4]])
    assert (positions[:, 1] == [5, 6]).all()


def test_sumo_nodes_arrive_leave_and_teleport(tmp_path):
    car = '<vehicle id="r1#1" x="{}" y="-1"/>'.format
    walker = '<person id="r1#1" x="{}" y="5"/><container id="c" x="0" y="0"/>'.format
    steps = ["", car(0) + walker(0), car(10), walker(2), car(90), car(95) + walker(4)]
    body = "".join(f'<timestep time="0:1:{t}.00">{step}</timestep>' for t, step in enumerate(steps))
    trace = load_trace(saved(tmp_path, f"<fcd-export>{body}</fcd-export>"))
    assert trace.ids == ("r1#1", "r1#1 (person)")
    np.testing.assert_array_equal(
        trace.positions_at([60.5, 61.5, 62, 62.5, 64]),
        [
            [NOWHERE, NOWHERE],
            [[5, -1], [0.5, 5]],
            [[10, -1], [1, 5]],
            [NOWHERE, [1.5, 5]],
            [[90, -1], [3, 5]],
        ],
    )


def test_bonnmotion_heights_and_standing_nodes(tmp_path):
    trace = load_trace(saved(tmp_path, "#3D\n2 0 0 9 6 8 4 9\n0 5 5 9\n"))
    np.testing.assert_array_equal(trace.positions_at([1, 4]), [[NOWHERE, [5, 5]], [[4, 2], [5, 5]]])


GEO_SUMO = """<!-- <fcd-output.geo value="true"/> --><fcd-export><timestep time="0">
<vehicle id="a" x="{0}" y="60"/><vehicle id="b" x="{1}" y="60"/><vehicle id="c" x="{0}" y="60.002"/>
</timestep></fcd-export>"""
GEO_CSV = "id,Latitude,Longitude,t\na,60,{0},0\nb,60,{1},0\nc,60.002,{0},0"


@pytest.mark.parametrize("text", [GEO_SUMO, GEO_CSV])
@pytest.mark.parametrize("longitudes", [(10, 10.002), (-0.001, 0.001), (179.999, -179.999)])
def test_degrees_become_metres(tmp_path, text, longitudes):
    path = saved(tmp_path, text.format(*longitudes))
    a, b, c = load_trace(path).positions_at(0)
    # At 60° north a degree of longitude is 55,800 m long, and one of latitude 111,412 m.
    np.testing.assert_allclose([b - a, c - a, b + c], [[111.6, 0], [0, 222.824], [0, 0]], atol=0.02)
    np.testing.assert_allclose(load_trace(path, origin=(longitudes[0], 60)).positions_at(0)[0], 0, atol=1e-6)


def test_gaps_and_holding(tmp_path):
    path = saved(tmp_path, "t,x,y\n0,0,0\n1,1,0\n2,,\n3,3,0\n13,13,0")
    times, nan = [-1, 0.5, 1, 1.5, 3, 8, 20], np.nan
    for options, expected in [
        ({}, [nan, 0.5, 1, nan, 3, 8, nan]),
        ({"max_gap_s": 5}, [nan, 0.5, 1, nan, 3, nan, nan]),
        ({"hold": True}, [0, 0.5, 1, nan, 3, 8, 13]),
    ]:
        np.testing.assert_array_equal(load_trace(path, **options).positions_at(times)[:, 0, 0], expected)
