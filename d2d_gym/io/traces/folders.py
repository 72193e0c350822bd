"""Traces in several files: a folder, a glob pattern or a list, usually with a file for each person."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError
from d2d_gym.io.sheets import full_size
from d2d_gym.io.textfile import FilePath, error_at, over_limit
from d2d_gym.io.traces.formats import read_file
from d2d_gym.io.traces.samples import NODE, TIME, Samples

MAX_FILES = 100_000  # GeoLife has 18,670

# What data sets ship beside their traces: manuals, pictures, scripts, GeoLife's labels, Cabspotting's _cabs.txt.
_NOT_A_TRACE = re.compile(
    r"[._~].*|(readme|licen[cs]e|copying|changelog|labels|thumbs|desktop)(\..*)?|.*activity.*\.tcl(\.gz)?"
    r"|.*\.(md|rst|pdf|docx?|html?|png|jpe?g|gif|svg|mp4|avi|py|ipynb|m|r|sh|toml|ya?ml|params|zip|tar|tgz)",
    re.IGNORECASE,
)
_WILDCARD = re.compile(r"[*?\[]")
_Span = tuple[str, float, float, str]  # a node's id, its first and last time, and the file


def is_several(path: FilePath) -> bool:
    """Whether the path is a folder or a glob pattern."""
    path = os.path.expanduser(path)
    return os.path.isdir(path) or (bool(_WILDCARD.search(path)) and not os.path.lexists(path))


def _below(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise error_at(error.filename, None, f"cannot read the folder: {error.strerror}")

    seen = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:  # a link to a folder that was already read
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__")))
        yield from (Path(parent, name) for name in names if not _NOT_A_TRACE.fullmatch(name))


def _matching(pattern: Path) -> Iterator[Path]:
    base = next(parent for parent in pattern.absolute().parents if parent.is_dir())
    try:
        for match in base.glob(str(pattern.absolute().relative_to(base))):
            skipped = match.name[:1] == "." or (pattern.name == "*" and _NOT_A_TRACE.fullmatch(match.name))
            if match.is_dir():
                yield from () if pattern.name == "**" and match != base else _below(match)
            elif not skipped:
                yield match
    except ValueError as error:
        raise error_at(pattern, None, f"this is not a valid glob pattern: {error}") from None


def _expand(source: FilePath) -> Iterator[Path]:
    path = Path(source).expanduser()
    if not is_several(path):
        yield path
        return
    empty = True
    for file in _below(path) if path.is_dir() else _matching(path):
        empty = False
        yield file
    if empty:
        problem = "the folder holds no trace files" if path.is_dir() else "no file matches"
        raise error_at(source, None, problem)


def list_files(sources: Iterable[FilePath], label: FilePath) -> list[Path]:
    """The files that these paths, folders and patterns name, sorted, and within the limits as a whole."""
    found = list(islice((file for source in sources for file in _expand(source)), MAX_FILES + 1))
    if len(found) > MAX_FILES:
        raise error_at(label, None, f"there are more files than the limit of {MAX_FILES:,}: name fewer")
    files, total = [Path(name) for name in sorted({os.path.abspath(file) for file in found})], 0
    for file in files:
        if os.path.exists(file) and not os.path.isfile(file):
            raise error_at(file, None, "this is not a regular file")
        if (total := total + full_size(file)) > limits.MAX_FILE_BYTES:
            raise over_limit(label, unpacked=True, what="the files together are")
    return files


def _owners(files: Sequence[Path], by_folder: bool) -> list[str]:
    """The name of each file's person: as much of its path as tells them apart."""
    places = []
    for file in files:
        if file.parent.name.lower() == "trajectory":  # GeoLife: Data/PERSON/Trajectory/TRIP.plt
            file = file.parent.parent / ("" if by_folder else file.name)
        elif by_folder:
            file = file.parent
        places.append(file)
    root = os.path.commonpath({place.parent for place in places})
    names = [place.relative_to(root).as_posix() for place in places]
    stems = {name: name if by_folder else os.path.splitext(name.removesuffix(".gz"))[0] for name in names}
    uses = Counter(stems.values())
    return [stems[name] if uses[stems[name]] == 1 else name for name in names]


def _spans(part: Samples, names: list[str]) -> list[_Span]:
    """When each node of one file is first and last seen."""
    nodes, times = part.rows[:, NODE].astype(int), part.rows[:, TIME]
    first, last = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    np.fmin.at(first, nodes, times)
    np.fmax.at(last, nodes, times)
    spans = zip(names, first.tolist(), last.tolist(), strict=True)
    return [(name, a, b, os.fspath(part.path)) for name, a, b in spans if name and a <= b]


def _check_shared_ids(spans: list[_Span]) -> None:
    """Refuse an id that two files use at the same time, as when each counts its nodes from 1."""
    for (name, _, end, path), (other, start, _, other_path) in pairwise(sorted(spans)):
        if name == other and start < end:
            problem = f"node {name!r} is also in {path}, at the same time"
            own = 'if each file has nodes of its own set node_per="file"'
            shared = 'if an id is the same node in all files set node_per="id"'
            raise error_at(other_path, None, f"{problem}: {own}; {shared}")


def read_files(files: Sequence[Path], whole: Samples) -> None:
    """Fill the samples from several files. A node is a file, a folder or an id, as `node_per` says."""
    node_per = whole.options.node_per
    geolife = all(file.parent.name.lower() == "trajectory" and ".plt" in file.suffixes for file in files)
    by_folder = node_per == "folder" or (node_per is None and geolife)
    spans, empty = [], []
    for file, owner in zip(files, _owners(files, by_folder), strict=True):
        part = Samples(file, whole.options)
        part.whole, part.zoned = whole, whole.zoned
        try:
            if not os.path.isfile(file) or os.path.getsize(file):
                read_file(part)
        except InputError as error:
            if not whole.values or re.search(r"\bset \w+=", str(error)):
                raise
            remedy = "to leave files out, name the others by a pattern such as *.csv"
            raise InputError(f"{error}; {remedy}") from None
        if not part.values:
            empty.append(file.name)
            continue
        names = sorted(part.nodes, key=part.nodes.__getitem__)
        if by_folder and part.named and len(names) > 1:
            problem = "the file holds several nodes, so its folder is not one"
            raise part.error(None, f'{problem}: set node_per="file"')
        if by_folder or not part.named or (node_per == "file" and len(names) == 1):
            names = [owner] * len(names)
            part.end_at_latest()
        elif node_per == "file" or part.gps:
            names = [f"{owner}/{name}" for name in names]
        elif node_per is None:
            spans += _spans(part, names)
        whole.absorb(part, names)
    _check_shared_ids(spans)
    if empty:
        whole.remark(f"left out {len(empty):,} file(s) without positions, such as {empty[0]}")
