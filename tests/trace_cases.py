"""Shared by the tests of traces and sites: sample files, and a user who does what a message says."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

from d2d_gym import InputError

INPUTS = Path(__file__).parent / "inputs"
NOWHERE = [np.nan, np.nan]
QUIET = pytest.mark.filterwarnings("ignore::d2d_gym.errors.InputWarning")

_OPTION = r'\w+=(?:\{[^}]*\}|"[^"]*"|\[[^\]]*\]|[\w.+-]*\w)'


def proposals(message):
    """Each `set a=1 and b=2` of a message, as its texts `a=1` and `b=2`."""
    clauses = re.findall(rf"\bset ({_OPTION}(?: and {_OPTION})*)", str(message))
    return [re.findall(_OPTION, clause) for clause in clauses]


def as_keywords(proposal):
    return {name: ast.literal_eval(value) for name, _, value in (text.partition("=") for text in proposal)}


def follow(load, source, choice=0, **options):
    """Load a file that is refused, with one of the message's proposals copied letter by letter."""
    with pytest.raises(InputError) as refusal:
        load(source, **options)
    return load(source, **options | as_keywords(proposals(refusal.value)[choice]))


def write(folder, files):
    """Write {relative path: text or bytes}, and return the first path."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / next(iter(files))


def metres(lon, lat, origin):
    """East and north by the lengths of a degree on WGS 84; right to centimetres within a few hundred metres."""
    phi = np.radians(origin[1])
    per_lon = 111_412.84 * np.cos(phi) - 93.5 * np.cos(3 * phi)
    per_lat = 111_132.92 - 559.82 * np.cos(2 * phi) + 1.175 * np.cos(4 * phi)
    return np.stack([(np.asarray(lon) - origin[0]) * per_lon, (np.asarray(lat) - origin[1]) * per_lat], -1)


def damaged(data, rng):
    """The bytes with a few stretches replaced."""
    data = bytearray(data)
    for at in rng.integers(len(data), size=rng.integers(1, 4)):
        data[at : at + rng.integers(4)] = bytes(
            rng.choice(list(b'\n ",;.:-e9#<&([\0\xff'), rng.integers(3)).tolist()
        )
    return bytes(data)


def plt_text(rows):
    """A GeoLife file of rows of (second of 2020-01-01, longitude, latitude)."""
    lines = [
        f"{lat},{lon},0,100,{43831 + t / 86400},2020-01-01,{t // 3600:02.0f}:{t // 60 % 60:02.0f}:{t % 60:02.0f}"
        for t, lon, lat in rows
    ]
    head = [
        "Geolife trajectory",
        "WGS 84",
        "Altitude is in Feet",
        "Reserved 3",
        "0,2,255,My Track,0,0,2,8421376",
        "0",
    ]
    return "\r\n".join([*head, *lines, ""])


def gpx_text(*tracks):
    """A GPX file. A track is a list of segments, each of rows as for `plt_text`; a time may be None."""

    def point(t, lon, lat):
        time = "" if t is None else f"<time>{np.datetime64('2020-01-01T00:00:00') + int(t)}Z</time>"
        return f'<trkpt lat="{lat}" lon="{lon}"><ele>9</ele>{time}</trkpt>\n'

    body = "".join(
        "<trk>"
        + "".join(f"<trkseg>{''.join(point(*row) for row in rows)}</trkseg>" for rows in track)
        + "</trk>"
        for track in tracks
    )
    head = '<gpx xmlns="http://www.topografix.com/GPX/1/1"><metadata><time>1999-01-01T00:00:00Z</time></metadata>'
    return f"{head}{body}</gpx>"
