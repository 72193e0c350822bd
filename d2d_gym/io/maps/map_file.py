"""The file of a radio map: a NumPy `.npz` archive of plain arrays. docs/how-to/channels.md describes the format."""

import dataclasses
import json
import math
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from d2d_gym import limits
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.io.files import atomic_path
from d2d_gym.scenario import Site

FORMAT_VERSION = 1
ARRAYS = ("gain_db", "x_m", "y_m", "streets", "buildings")  # the last two may be missing
_MOST_FACT_BYTES = 2**22  # the most sites allowed take a quarter of this


def too_large(values: int) -> str:
    """The message for a map over the limit."""
    return (
        f"a radio map may hold at most {limits.MAX_MAP_VALUES:,} gains (sites × cells), got {values:,}: "
        "use larger cells, a smaller area or fewer sites"
    )


def facts_of(sites: Sequence[Site], carrier_ghz: float | None) -> dict[str, Any]:
    """What a map holds besides its arrays, as JSON values."""
    names = [field.name for field in dataclasses.fields(Site)]
    return {
        "sites": [{name: getattr(site, name) for name in names} for site in sites],
        "carrier_ghz": carrier_ghz,
    }


def write(path: Path, arrays: dict[str, np.ndarray], facts: dict[str, Any]) -> None:
    """Replace `path` atomically."""
    entries: dict[str, Any] = {"format_version": FORMAT_VERSION, "facts": json.dumps(facts), **arrays}
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **entries)


def _check_headers(archive: zipfile.ZipFile) -> None:
    """Refuse pickles and huge arrays before anything is unpacked."""
    for name in archive.namelist():
        with archive.open(name) as file:
            read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            shape, _, dtype = read(file)
        if dtype.hasobject:
            raise InputError(f"{name} holds pickled Python objects, which could run code: save plain arrays")
        if math.prod(shape) > limits.MAX_MAP_VALUES:
            raise InputError(too_large(math.prod(shape)))
        if dtype.kind not in "fiub" and math.prod(shape) * dtype.itemsize > _MOST_FACT_BYTES:
            raise InputError(f"{name} is neither numbers nor a short text")


def _entry(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as file:
        return npy.read_array(file, allow_pickle=False)


def read(path: Path) -> dict[str, Any]:
    """The arguments of `RadioMap` that the file holds."""
    try:
        with zipfile.ZipFile(path) as archive:
            _check_headers(archive)
            names = {name.removesuffix(".npy") for name in archive.namelist()}
            if "format_version" not in names:
                raise InputError("RadioMap.save did not write this file: give its arrays to RadioMap(...)")
            version = check_number("format_version", _entry(archive, "format_version").item(), 1, whole=True)
            if version > FORMAT_VERSION:
                raise InputError(
                    f"the map has format version {version}, newer than {FORMAT_VERSION}: upgrade d2d-gym"
                )
            if missing := {"facts", *ARRAYS[:3]} - names:
                raise InputError(f"the map lacks {', '.join(sorted(missing))}")
            facts = json.loads(_entry(archive, "facts").item())
            arrays = {name: _entry(archive, name) for name in ARRAYS if name in names}
            return arrays | {"sites": facts["sites"], "carrier_ghz": facts.get("carrier_ghz")}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read the radio map: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"this is damaged, or is no .npz file of a radio map: {error}") from None
