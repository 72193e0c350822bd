"""Trace files as people save them, the ambiguous ones, and the limits."""

import gzip
import re
import tracemalloc

import numpy as np
import pytest

from d2d_gym import InputError, limits, load_trace

CLEAN = "time,id,x,y\n0,José,1200.5,20\n0,Ana,-3.5,7\n2,José,1210.5,30\n2,Ana,-5.5,8\n4.5,Ana,-5.5,13\n"
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def stamped(pattern, header=HEADER):
    """The clean file with its times put into `pattern`."""
    rows = [row.split(",", 1) for row in ROWS]
    return "\n".join([header, *(f"{pattern.format(float(t))},{rest}" for t, rest in rows)])


@pytest.fixture
def load(tmp_path):
    def load(content, name="walk.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_trace(tmp_path / name, **options)

    return load


MESSY = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace(";12", ";1.2"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "header case": " Time (s) , Node ID,X [m] , Y_M\n" + BODY.replace(",", " , "),
    "title": "Positions by time, x and y, 2024\nrate,1\n\n" + CLEAN,
    "title of keywords": "time id x y\n" + CLEAN,
    "excel title": "sep=;\nWalk;;;\n;;;\n" + EUROPEAN + ";;;\n",
    "units row": f"{HEADER}\ns,,m,m\n{BODY}",
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n \n# a remark\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "unsorted": "\n".join([HEADER, *reversed(ROWS)]),
    "joined twice": CLEAN + CLEAN,
    "iso": stamped("2024-03-01T09:00:{:04.1f}Z"),
    "iso with offset": stamped("2024-03-01 09:00:{:06.3f}+01:00"),
    "dotted date": stamped("1.3.2024 9:00:{:04.1f}"),
    "date and time": stamped("2024-03-01,09:00:{:04.1f}", "date," + HEADER),
    "clock": stamped("0:0:{:.2f}"),
    "milliseconds": stamped("{}e3", "time_ms,id,x,y"),
    "empty steps": CLEAN + "7,,,\n",
}


@pytest.mark.parametrize("form", MESSY)
def test_a_messy_file_gives_the_clean_result(load, form):
    trace = load(MESSY[form])
    assert trace.ids == ("Ana", "José")
    np.testing.assert_array_equal(
        trace.positions_at([1, 3.25]), [[[-4.5, 7.5], [1205.5, 25]], [[-5.5, 10.5], [np.nan, np.nan]]]
    )
    assert trace.digest == load(CLEAN).digest


AMBIGUOUS = [  # the file, the line, the option, and node 0's x at 1 s under it
    ("\nframe,id,x,y\n0,a,0,0\n50,a,8,0", 2, {"fps": 25}, 4),
    ("t,id,p,q\n0,a,0,0\n2,a,8,0", 1, {"columns": {"x": "p", "y": "Q"}}, 4),
    ("t,who,x,y\n0,a,0,0\n2,a,8,0\n3,b,0,0", 1, {"columns": {"id": "who"}}, 4),
    ("t,id,user,x,y\n0,1,a,0,0\n2,2,a,8,0", 1, {"columns": {"id": "user"}}, 4),
    ("0 7 0 0\n2 7 8 0", 1, {"columns": {"time": 1, "id": 2, "x": 3, "y": 4}}, 4),
    ("t,id,x,y\n1,a,2,0\n0,a,0,0\n\n1,a,6,0", 5, {"duplicates": "first"}, 2),
    ("t,id,x,y\n1,a,2,0\n0,a,0,0\n\n1,a,6,0", 5, {"duplicates": "last"}, 6),
    ("t,id,x,y\n1,a,2,0\n0,a,0,0\n\n1,a,6,0", 5, {"duplicates": "mean"}, 4),
    ("t\tx\ty\n0\t0\t0\n1\t1,250\t0", 3, {"decimal": ","}, 1.25),
    ("t;x;y\n0;0;0\n1;1.250;0", 3, {"decimal": ","}, 1250),
    ("t,x,y\n01/02/2024 0:00,0,0\n02/02/2024 0:00,86400,0", 2, {"time_format": "%d/%m/%Y %H:%M"}, 1),
    ("t,x,y\n2024-03-01T09:00:00Z,0,0\n2024-03-01T10:00:02,8,0", 3, {"utc_offset_h": 1}, 4),
    ("t,x (px),y (px)\n0,0,0\n2,800,0", 1, {"length_unit": "cm"}, 4),
    ("t,x,y\n0,13.404,52.52\n2,13.406,52.52", 2, {"geographic": False}, 13.405),
]


@pytest.mark.parametrize(("text", "line", "options", "x_m"), AMBIGUOUS)
def test_an_ambiguity_names_file_line_and_the_option_that_settles_it(load, text, line, options, x_m):
    with pytest.raises(InputError, match=rf"walk\.csv, line {line}: .*{next(iter(options))}"):
        load(text)
    assert load(text, **options).positions_at(1)[0, 0] == pytest.approx(x_m)


@pytest.mark.parametrize(
    ("times", "unit", "duration_s"),
    [((1709283600000, 1709283602500), "ms", 2.5), ((45352.25, 45352.5), "d", 21600)],
)
def test_times_that_cannot_be_seconds_need_their_unit(load, times, unit, duration_s):
    text = "t,x,y\n{},0,0\n{},9,9".format(*times)
    with pytest.raises(InputError, match="line 2: .*time_unit"):
        load(text)
    assert load(text, time_unit=unit).duration_s == duration_s


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no positions"),
        (CLEAN + "5,Ana,far,3", "line 7: x 'far' is not a number"),
        (CLEAN + "5,Ana,inf,3", "line 7: x 'inf' is not finite"),
        (CLEAN + "5,Ana,,3", "line 7: one of the two coordinates"),
        (CLEAN + ",Ana,1,3", "line 7: the time is missing"),
        (CLEAN + "#REF!,Ana,1,3", "line 7: time '#REF!'"),
        (CLEAN + "5,,1,3", "line 7: id '' is empty"),
        (CLEAN + "5,Ana", "line 7: .* 2 cell"),
        (CLEAN + "5,Ana,1,5,3,5", "line 7: .*decimal commas"),
        ('t,x,y,z\n0,1,1,"a\n1,2,2,b\n', "line 2: a quote is never closed"),
        ("id,t,x,y\na,1,2,3\nTotal,1,2,3", "line 3: .*totals"),
        ("t,lon,lat\n0,37.7,-122.4\n1,37.8,-122.4", "line 2: .*swapped"),
        ("t,lon,lat\n0,13.4,52.5\n1,0,0\n2,13.4,52.5", "line 3: .*km from the other positions"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (b"PK\x03\x04", "workbook"),
        (bytes(range(256)), "not a text file"),
        ("<routes/>", "line 1: expected <fcd-export>"),
        ('\n<fcd-export>\n<timestep time="0">', "line 3: .*cut short"),
        ('<fcd-export><timestep time="0">\n<person id="a" y="1"/>', "line 2: .*attribute 'x'"),
        ('$node_(0) set X_ 1\n$ns_ at 1 "$node_(0) setdest 5 5"', "line 2: cannot read"),
        ('$ns_ at 1 "$node_(0) setdest 5 5 1', "line 1: cannot read"),
        ('$ns_ at 1 "$node_(0) setdest 5 5 -1"', "line 1: .*not negative"),
        ("0 1 1 5 2 2\n0 1 1 5 2", "line 2: 5 numbers"),
        ("5 1 1 0 2 2", "line 1: .*must rise"),
    ],
)
def test_a_wrong_file_gets_a_clear_message(load, content, message):
    with pytest.raises(InputError, match=rf"walk\.csv.*{message}"):
        load(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duplicate": "first"}, "did you mean 'duplicates'"),
        ({"format": "ns-2"}, "did you mean 'ns2'"),
        ({"fps": 0}, "fps must be at least"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"columns": {"x": "east"}}, "columns names 'east'"),
        ({"columns": {"x": 9}}, "1 to 4"),
        ({"columns": {"x": 3, "y": 3}}, "two roles"),
        ({"columns": ["x"]}, "columns must be"),
        ({"origin": 5}, "longitude, latitude"),
        ({"format": "ns2", "fps": 5}, "for CSV files"),
    ],
)
def test_a_wrong_option_gets_a_clear_message(load, options, message):
    with pytest.raises(InputError, match=message):
        load(CLEAN, **options)


@pytest.mark.parametrize("rows", [0, 509, 510, 511, 512, 1500])
def test_lines_are_counted_through_long_files_and_quoted_line_breaks(load, rows):
    text = 't,id,x,y,note\n0,a,0,0,"two\nlines"\n' + "".join(f"{t},b,1,1,\n" for t in range(rows))
    assert len(load(text).t_s) == rows + 1
    with pytest.raises(InputError, match=f"line {rows + 4}: x 'far'"):
        load(text + "1,a,far,0,\n")
    for tail in ("", "2,a,0,0,\n" * 20_000):
        with pytest.raises(InputError, match=f"line {rows + 4}: a quote is never closed"):
            load(text + '1,a,0,0,"open\n' + tail)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="nowhere.csv: cannot read"):
        load_trace(tmp_path / "nowhere.csv")


def test_another_code_page_can_be_named(load):
    assert load("t,id,x,y\n0,Аня,1,2".encode("cp1251"), encoding="cp1251").ids == ("Аня",)


@pytest.mark.parametrize("source", ['"7"', 'SYSTEM "number.txt"'])
def test_xml_entities_are_not_expanded(load, tmp_path, source):
    (tmp_path / "number.txt").write_text("7")
    body = '<fcd-export><timestep time="0"><vehicle id="a" x="&n;" y="0"/></timestep></fcd-export>'
    with pytest.raises(InputError, match="entities, which are not expanded"):
        load(f"<!DOCTYPE fcd-export [<!ENTITY n {source}>]>{body}")


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, lambda data: gzip.compress(data) + gzip.compress(b"\n")]
)
def test_the_size_limit_counts_unpacked_bytes(load, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    assert load(pack(CLEAN.encode() + b"\n" * 9000)).n_nodes == 2
    with pytest.raises(InputError, match="over the limit"):
        load(pack(CLEAN.encode() + b"\n" * 10_000))


def test_memory_is_a_few_numbers_a_row(tmp_path):
    rows, path = 30_000, tmp_path / "long.csv"
    path.write_text("t,id,x,y\n" + "".join(f"{k // 100},{k % 100},{k}.25,1.5\n" for k in range(rows)))
    tracemalloc.start()
    try:
        trace, peak = load_trace(path), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert trace.positions_at(299)[99, 0] == rows - 0.75
    assert peak < 200 * rows
