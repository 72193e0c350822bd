"""Which column of a trace table has which role, and what to propose where that is not clear."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from d2d_gym.io.coordinates import POSITION_NAMES, position_advice, position_columns
from d2d_gym.io.numerals import as_numbers
from d2d_gym.io.tables import Table
from d2d_gym.io.traces import headerless
from d2d_gym.io.traces.samples import Samples
from d2d_gym.io.traces.times import is_clock, is_date

Cells = Sequence[Sequence[str]]  # the first cells of each column, from `Table.sample`

_THINGS = "node user ue vehicle veh person ped pedestrian agent track device object taxi car"
NAMES = POSITION_NAMES | {
    "time": "t time timestamp datetime ts seconds sec simtime timesteptime unixtime epoch",
    "date": "date",
    "frame": "frame frames frameid frameno framenum framenumber frameindex step timestep tick",
    "id": f"id uid {_THINGS} " + " ".join(f"{thing}id" for thing in _THINGS.split()),
}
_OTHER_IDS = re.compile(
    rf"({_THINGS.replace(' ', '|')}|trajectory|traj|trip|driver|cab|bus|individual|tag)(id|no|name)?"
)
_TIMELIKE = re.compile(r"time|date|frame|stamp|clock|elapsed|zeit|temps|tiempo|hour|minute|second|^(ms|min)$")
_NEVER_IDS = {"z", "alt", "altitude", "ele", "elevation", "speed", "heading", "vx", "vy", ""}
SAMPLE_ROWS = 5000  # for guessing: enough to see most nodes twice in a table sorted by time


def _spare(table: Table, found: dict[str, int]) -> list[int]:
    return [k for k in range(len(table.header)) if k not in found.values()]


def row_keys(sample: Cells, found: dict[str, int], roles: Sequence[str]) -> list[tuple[str, ...]]:
    """For each row, its cells in those of the `roles` that the table has."""
    return list(zip(*(sample[found[role]] for role in roles if role in found), strict=True))


def id_advice(table: Table, found: dict[str, int], sample: Cells) -> str:
    """Proposed options for the id, from columns whose values repeat but not at one time; "" if there are none."""
    times = row_keys(sample, found, ("date", "time", "frame"))
    fitting = []
    for k in _spare(table, found):
        cells, values = sample[k], as_numbers(sample[k])
        named = k in table.fits("id") or bool(_OTHER_IDS.fullmatch(table.names[k]))
        measured = table.names[k] in _NEVER_IDS or (values is not None and (values % 1).any())
        apart = len(set(zip(cells, times, strict=False))) >= 0.9 * len(times)
        distinct = len(set(cells))
        if not measured and all(cells) and apart and (named or distinct < len(cells)):
            fitting.append((distinct == len(cells), not named, distinct == 1, distinct, k))
    fitting = [entry for entry in fitting if not entry[0]] or fitting  # all-distinct values are row numbers
    choices = [
        f"if {table.header[k] or k + 1!r} tells the nodes apart {table.proposal({'id': k})}"
        for *_, k in sorted(fitting)[:3]
    ]
    if len(set(times)) >= 0.9 * len(times):
        choices.append(f"if all rows are one node {table.proposal({'id': None})}")
    return "; ".join(choices)


def _other_ids(table: Table, found: dict[str, int]) -> list[int]:
    """The unused columns whose heading may name a node, such as `trip` or `driver_id`."""
    return [k for k in _spare(table, found) if _OTHER_IDS.fullmatch(table.names[k])]


def _counts_within(table: Table, found: dict[str, int]) -> bool:
    """Whether the column named `id` counts the rows of each track, which another column names."""
    others = _other_ids(table, found)
    if not others or table.names[found["id"]] != "id" or table.chose("id"):
        return False
    sample = table.sample(SAMPLE_ROWS)
    if (ids := as_numbers(sample[found["id"]])) is None:
        return False
    times = sample[found.get("time", found.get("frame", 0))]
    for k in others:
        pairs = [(a, b) for a, b in pairwise(range(len(ids))) if sample[k][a] == sample[k][b]]
        several = len(set(sample[k])) > 1 and len(pairs) >= len(ids) / 2
        if several and all(ids[b] == ids[a] + 1 and times[a] != times[b] for a, b in pairs):
            return True
    return False


def _without_time(table: Table, found: dict[str, int], samples: Samples) -> None:
    """Handle a table with no time heading: use its one column of dates, take rows as standing nodes, or raise."""
    sample, spare = table.sample(SAMPLE_ROWS), _spare(table, found)
    ids = table.fits("id")
    filled = [k for k in spare if k not in ids and sample[k] and all(sample[k])]
    dated = [k for k in filled if is_date(sample[k][0]) or is_clock(sample[k][0])]
    if len(dated) == 1 and table.names[dated[0]] in ("trackedat", "recordedat", "gpstime", "utctime", "utc"):
        found["time"] = dated[0]
        return
    nodes = [sample[k] for k in ids or _other_ids(table, found)]
    repeated = bool(nodes) and all(len(set(cells)) < len(cells) for cells in nodes)
    likely = dated + [k for k in filled if k not in dated and _TIMELIKE.search(table.names[k])]
    for k in filled:
        values = as_numbers(sample[k])
        if k not in likely and values is not None and np.ptp(values) and table.names[k] not in _NEVER_IDS:
            rises = np.diff(values) >= 0
            mostly_rises = rises.all() or (len(rises) > 3 and rises.mean() >= 0.75)
            if mostly_rises and not table.names[k].endswith("id"):
                likely.append(k)
    if not (likely or repeated or samples.whole):
        samples.remark("there is no time column, so each row is a standing node; for a track set interval_s")
        return
    choices = [f"if {table.header[k]!r} is the time {table.proposal({'time': k})}" for k in likely[:3]]
    choices.append("if a node's rows follow each other in time set interval_s=1 (the seconds between them)")
    choices.append(f"if each row is a standing node {table.proposal({'time': None, 'id': None})}")
    raise table.error(f"found no column for time among {table.headings}: {'; '.join(choices)}")


def _number_columns(table: Table, samples: Samples) -> None:
    """Guess the columns of a table without a header. If unsure, raise an error that proposes options."""
    whole = samples.whole or samples
    if not whole.layout or whole.layout_width != len(table.header):
        guess = headerless.guess(table.sample(SAMPLE_ROWS), samples.whole is not None)
        if not guess.sure or whole.layout:
            raise table.error(f"the table has no header: {guess.advice}")
        whole.layout, whole.layout_width = guess.columns, len(table.header)
        roles = ", ".join(f"{column} as {role}" for role, column in guess.columns.items() if column)
        samples.remark(f"there is no header: read column {roles}; the option columns changes that")
    table.choose(whole.layout)


def _time_columns(table: Table, samples: Samples) -> dict[str, int]:
    options = samples.options
    by_frame = table.chose("frame") or (options.fps and not table.chose("time"))
    for role in ("frame", "time") if by_frame else ("time", "frame", "date"):
        if (column := table.find(role)) is not None:
            if role == "frame" or options.fps:
                return {"frame": column}
            date = table.find("date")
            return {"time": column} | ({} if date is None or date == column else {"date": date})
    return {}


def _positions(table: Table, samples: Samples) -> dict[str, int]:
    """The position columns. Degrees are preferred if the options imply them, or if x and y only repeat them."""
    options = samples.options
    on_globe = options.geographic if options.geographic is not None else bool(options.origin)
    found = position_columns(table, on_globe)
    if "x" in found and options.geographic is None and table.fits("lon") and table.fits("lat"):
        sample, columns = table.sample(), (found["x"], table.fits("lon")[0], table.fits("lat")[0])
        x, lon, lat = (as_numbers(sample[k]) for k in columns)
        if x is not None and any(v is not None and np.allclose(x, v, 0, 1e-4) for v in (lon, lat)):
            return position_columns(table, True)
    return found


def find_columns(table: Table, samples: Samples) -> dict[str, int]:
    """The position columns first; then the time or frame, the date and the id, where there are any."""
    options = samples.options
    if not any(table.header) and not any(map(table.chose, NAMES)):
        _number_columns(table, samples)
    if not (found := _positions(table, samples)):
        taken = [k for role in ("time", "date", "frame", "id") for k in table.fits(role)]
        raise table.error(position_advice(table, taken))
    found |= (when := _time_columns(table, samples))
    if when and options.interval_s:
        raise table.error(f"interval_s is for rows without times: also {table.proposal(dict.fromkeys(when))}")
    if not when and not table.chose("time") and not options.interval_s:
        _without_time(table, found, samples)
    if "frame" in found and not options.fps:
        problem = f"the column {table.header[found['frame']] or found['frame'] + 1!r} counts frames"
        raise table.error(f"{problem}, and the file gives no rate: set fps, the frames per second")

    timed = "time" in found or "frame" in found
    if timed and not table.chose("id") and len(table.fits("id")) > 1:
        names = " and ".join(repr(table.header[k]) for k in table.fits("id"))
        if advice := id_advice(table, found, table.sample(SAMPLE_ROWS)):
            raise table.error(f"{names} could each be id: {advice}")
    if (column := table.find("id")) is not None:
        found["id"] = column
        if timed and _counts_within(table, found):
            raise table.error(counter_question(table, found, table.sample(SAMPLE_ROWS)))
    elif (timed or options.interval_s) and not table.chose("id"):
        spare = [table.header[k].lower() for k in _spare(table, found)]
        may_hold_id = not any(table.header) or not set(spare) <= _NEVER_IDS
        named_by_file = samples.whole and not _other_ids(table, found)
        if spare and may_hold_id and not named_by_file:
            advice = id_advice(table, found, table.sample(SAMPLE_ROWS)) or "add one, or set columns"
            raise table.error(f"found no column for id among {table.headings}: {advice}")
    return found


def counter_question(table: Table, found: dict[str, int], sample: Cells) -> str:
    """The message for an id that only counts rows."""
    confirm = f"if it does name the nodes {table.proposal({'id': found['id']})}"
    choices = [id_advice(table, found, sample), confirm]
    return f"the column {table.header[found['id']]!r} seems to count rows: {'; '.join(filter(None, choices))}"
