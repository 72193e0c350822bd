"""A comparison's folder. Each finished episode is one line of episodes.jsonl; the other files derive from it."""

import csv
import io
import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from d2d_gym.errors import InputError
from d2d_gym.evaluation.episode import METRICS, Episode
from d2d_gym.evaluation.job import Task
from d2d_gym.evaluation.manifest import FORMAT, FORMAT_VERSION, Manifest, conflict
from d2d_gym.io.files import write_text

MANIFEST, JOURNAL, EPISODES = "manifest.json", "episodes.jsonl", "episodes.csv"
REPORT, SUMMARY, MARKDOWN, LATEX = "report.html", "summary.csv", "table.md", "table.tex"
FAILURES, FIGURES = "failures.txt", "figures"
_DERIVED = (REPORT, SUMMARY, MARKDOWN, LATEX, FAILURES)
_OURS = (MANIFEST, JOURNAL, EPISODES, FIGURES, *_DERIVED)
_COLUMNS = ("policy", "seed", *METRICS)


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = list(row)
        # Spreadsheets that split at semicolons must not find a formula inside a label either.
        quoting = any(isinstance(cell, str) and ";" in cell for cell in cells)
        safe = [f"'{c}" if isinstance(c, str) and c.lstrip().startswith(tuple("=+-@")) else c for c in cells]
        (csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC) if quoting else writer).writerow(
            safe
        )
    return text.getvalue()


@contextmanager
def open_store(folder: Path, manifest: Manifest, tell: Callable[[str], None]) -> Iterator["Store"]:
    """Lock the folder, and check that whatever it holds belongs to the run that `manifest` describes."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder for the results")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".compare.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"another run is writing to {folder}: wait for it, or choose another folder"
        ) from None
    try:
        yield Store(folder, manifest, tell)
    finally:
        lock.release()


class Store:
    def __init__(self, folder: Path, manifest: Manifest, tell: Callable[[str], None]) -> None:
        self.folder = folder
        old = self._read_manifest(tell)
        self.done, intact_bytes = self._read_journal()
        try:
            reason = old and conflict(old, manifest, self.done)
        except (AttributeError, KeyError, TypeError):
            reason = f"their {MANIFEST} is damaged"
        if reason:
            raise self._refusal(f"holds the results of another run: {reason}")
        write_text(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")
        with (folder / JOURNAL).open("ab") as journal:
            journal.truncate(intact_bytes)
        self.write_episodes({"policy": e.policy, "seed": e.seed, **e.metrics} for e in self.done.values())
        for name in _DERIVED:  # they would describe the folder as it was
            (folder / name).unlink(missing_ok=True)

    def add(self, episode: Episode) -> None:
        line = json.dumps(episode._asdict()) + "\n"
        row = csv_text([[episode.policy, episode.seed, *map(episode.metrics.get, METRICS)]])
        for name, text in ((JOURNAL, line), (EPISODES, row)):
            with (self.folder / name).open("a", encoding="utf-8", newline="") as file:
                file.write(text)

    def write_episodes(self, rows: Iterable[dict[str, Any]]) -> None:
        write_text(self.folder / EPISODES, csv_text([_COLUMNS, *(map(row.get, _COLUMNS) for row in rows)]))

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"{self.folder} {problem}. Nothing was changed; choose another folder")

    def _read_manifest(self, tell: Callable[[str], None]) -> Manifest | None:
        names = sorted(name for name in os.listdir(self.folder) if not name.startswith("."))
        if MANIFEST not in names:
            if taken := [name for name in names if name.lower() in _OURS]:
                raise self._refusal(
                    f"already holds {', '.join(taken)}, but no {MANIFEST} to say from which run"
                )
            if names:
                tell(f"{self.folder} holds other files, such as {names[0]}; they are left alone.")
            return None
        try:
            manifest = json.loads((self.folder / MANIFEST).read_bytes())
        except ValueError:
            manifest = None
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise self._refusal(f"holds a {MANIFEST} that is damaged or not from a comparison")
        if (version := manifest.get("format_version")) != FORMAT_VERSION:
            raise self._refusal(
                f"holds results in format {version}, and this d2d-gym reads format {FORMAT_VERSION}"
            )
        if JOURNAL not in names and EPISODES in names:
            raise self._refusal(f"holds {EPISODES} without the {JOURNAL} that is needed to resume")
        return manifest

    def _read_journal(self) -> tuple[dict[Task, Episode], int]:
        """The finished episodes and the bytes they take. A last line without its end was cut off by a kill."""
        path, done = self.folder / JOURNAL, {}
        content = path.read_bytes() if path.exists() else b""
        content = content[: content.rfind(b"\n") + 1]
        for number, line in enumerate(content.splitlines(), 1):
            try:
                episode = Episode(**json.loads(line))
                float(episode.metrics["score"])
                done[episode.policy, episode.seed] = episode
            except (KeyError, TypeError, ValueError):
                raise InputError(
                    f"{path}, line {number} is damaged: delete it to run that episode again"
                ) from None
        return done, len(content)
