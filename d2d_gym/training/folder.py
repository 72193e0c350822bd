"""A run's folder: claiming it, locking it, and keeping what is in it."""

import itertools
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from d2d_gym.agents.storage import BEST, LAST, UNTRAINED
from d2d_gym.errors import InputError
from d2d_gym.training.progress import CSV, CURVE, EVENTS

DESCRIPTION, SEEDS, COMPARISON = "run.json", "seeds.json", "comparison"
_RESULTS = (BEST, LAST, UNTRAINED, COMPARISON, CURVE)


@contextmanager
def new_folder(stem: Path) -> Iterator[Path]:
    """A folder that is this caller's alone: `stem`, or else `stem-2` and so on. It is removed if it stays empty."""
    had_parent = stem.parent.exists()
    stem.parent.mkdir(parents=True, exist_ok=True)
    for folder in _numbered(stem):
        with suppress(FileExistsError):
            folder.mkdir(parents=True)  # of several processes, exactly one succeeds
            break
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()
            if not had_parent:
                stem.parent.rmdir()


def _numbered(stem: Path) -> Iterator[Path]:
    yield stem
    for number in itertools.count(2):
        yield stem.with_name(f"{stem.name}-{number}")


def check_free(folder: Path) -> None:
    """Refuse a folder in which a new run would replace anything. What a failed start left holds no result."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder for the run")
    taken = [name for name in (*_RESULTS, SEEDS) if (folder / name).exists()]
    if (folder / CSV).exists() and not _is_bare_heading(folder / CSV):
        taken.append(CSV)
    if (folder / DESCRIPTION).exists() and not _is_ours(folder / DESCRIPTION):
        taken.append(DESCRIPTION)
    if (folder / EVENTS).exists() and not (folder / CSV).exists():
        taken.append(EVENTS)
    if taken:
        resumable = _is_ours(folder / DESCRIPTION) or SEEDS in taken
        hint = "go on with --resume, or " if resumable else ""
        raise InputError(f"{folder} already holds {taken[0]}: {hint}choose another folder")


def _is_bare_heading(path: Path) -> bool:
    content = path.read_bytes()
    return content.startswith(b"iteration,steps,") and content.count(b"\n") <= 1


def _is_ours(path: Path) -> bool:
    try:
        return {"format_version", "settings", "scenario"} <= set(json.loads(path.read_bytes()))
    except (OSError, TypeError, ValueError):
        return False


@contextmanager
def _held(path: Path, refusal: str) -> Iterator[None]:
    try:
        held = filelock.FileLock(path).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(refusal) from None
    with held:
        yield


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other training processes out of it."""
    folder.mkdir(parents=True, exist_ok=True)
    with _held(folder / ".train.lock", f"another process is training in {folder}"):
        yield


def remove_scratch(folder: Path) -> None:
    """Remove the half-written checkpoints of a killed process. The caller holds the lock."""
    for name in (BEST, LAST, UNTRAINED):
        for scratch in folder.glob(f".{Path(name).stem}.*.tmp.safetensors"):
            scratch.unlink(missing_ok=True)


def set_comparison_aside(folder: Path, name: str) -> Path | None:
    """Rename the folder's comparison, if it has one, to `name` or a free name like it, and return that.

    Raises:
        InputError: If a process is still writing there.
    """
    earlier = folder / COMPARISON
    if not earlier.is_dir():
        return None
    refusal = f"another process is still writing {earlier}: wait for it, or stop it. Nothing was changed"
    with ExitStack() as stack:
        stack.enter_context(_held(earlier / ".compare.lock", refusal))
        if os.name == "nt":  # Windows renames no folder with an open file in it: neither ours nor a writer's
            stack.close()
        return earlier.rename(next(path for path in _numbered(folder / name) if not path.exists()))
