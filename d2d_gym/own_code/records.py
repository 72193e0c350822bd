"""Which code this user named for which run. The record is in the user's home, so no folder can bring one along."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path


def _record_of(folder: Path) -> Path:
    home = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state").expanduser()
    return home / "d2d-gym" / hashlib.sha256(os.fsencode(folder)).hexdigest()


def remember_code(folder: Path, place: str, name: str) -> None:
    """Note the `Identity.place` of the algorithm that the run in `folder` calls `name`, if the home is writable."""
    with suppress(OSError, RuntimeError):
        record = _record_of(folder.resolve())
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_bytes(os.fsencode(place if os.path.basename(place) == name else f"{place}\0{name}"))


def remembered_code(file: Path, name: str) -> str:
    """The place that was noted under this name for the run, or the group of runs, that holds a file; or ""."""
    for folder in file.resolve().parents[:2]:
        with suppress(OSError, RuntimeError):
            place, _, noted = os.fsdecode(_record_of(folder).read_bytes()).partition("\0")
            return place if name == (noted or os.path.basename(place)) else ""
    return ""
