"""A comparison's folder. Each finished episode is one line of episodes.jsonl; the other files derive from it."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from d2d_gym.errors import InputError
from d2d_gym.evaluation.episode import Episode, metrics_of
from d2d_gym.evaluation.folder import reading
from d2d_gym.evaluation.folder.manifest import conflict, same_fingerprints
from d2d_gym.evaluation.folder.reading import FAILURES, JOURNAL, MANIFEST, Manifest, refusal
from d2d_gym.evaluation.folder.replay import Play, replay_conflict
from d2d_gym.evaluation.report.formats import csv_text
from d2d_gym.io.files import write_text

EPISODES, FIGURES = "episodes.csv", "figures"
REPORT, SUMMARY, MARKDOWN, LATEX = "report.html", "summary.csv", "table.md", "table.tex"
RUN_SETTINGS = "run_settings.csv"
ANOTHER_RUN = "holds the results of another run"
_DERIVED = (REPORT, SUMMARY, MARKDOWN, LATEX, RUN_SETTINGS, FAILURES)
_ALL_NAMES = (MANIFEST, JOURNAL, EPISODES, FIGURES, *_DERIVED)


def _columns(file_traffic: bool) -> tuple[str, ...]:
    return ("policy", "seed", *metrics_of(file_traffic), "group")


def episodes_text(rows: Iterable[dict[str, Any]], file_traffic: bool = False) -> str:
    """The content of episodes.csv."""
    columns = _columns(file_traffic)
    return csv_text([columns, *(map(row.get, columns) for row in rows)])


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs from writing to the folder."""
    lock = filelock.FileLock(folder / ".compare.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        message = f"another run is writing to {folder}: wait for it, or choose another folder"
        raise InputError(message) from None
    try:
        yield
    except OSError as error:
        error.add_note(f"Finished episodes are kept in {folder}: the same command goes on from there.")
        raise
    finally:
        lock.release()


@contextmanager
def open_store(
    folder: Path, manifest: Manifest, tell: Callable[[str], None], play: Play | None = None
) -> Iterator["Store"]:
    """Lock the folder, and check that whatever it holds belongs to the run that `manifest` describes."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder for the results")
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        yield Store(folder, manifest, tell, play)


class Store:
    """A locked folder that takes episodes. `done` holds those that it had, by policy and seed.

    All that the folder holds is checked before anything is changed. `play` replays some stored episodes; without
    it, only episodes of this version of d2d-gym are accepted.
    """

    def __init__(
        self, folder: Path, manifest: Manifest, tell: Callable[[str], None], play: Play | None = None
    ) -> None:
        self.folder, self.manifest = folder, manifest
        self._files = bool(manifest["scenario"].get("file_traffic"))
        old = self._read_manifest(tell)
        self.done, intact_bytes = reading.read_journal(folder, old) if old else ({}, 0)
        if old and self.done:
            self._check(old, tell, play)
            versions = dict.fromkeys([*old["earlier_versions"], old["versions"]["d2d-gym"]])
            versions.pop(manifest["versions"]["d2d-gym"], None)
            self.manifest = manifest | {"earlier_versions": list(versions), "warnings": old["warnings"]}
        self.record()
        with (folder / JOURNAL).open("ab") as journal:
            journal.truncate(intact_bytes)
        self._group_of = {run: group for group, runs in manifest.get("groups", {}).items() for run in runs}
        self.write_episodes(map(self._row, self.done.values()))
        for name in _DERIVED:  # they would describe the folder as it was
            (folder / name).unlink(missing_ok=True)

    def record(self, **entries: Any) -> None:
        """Write the manifest, with these entries changed."""
        self.manifest = self.manifest | entries
        write_text(self.folder / MANIFEST, json.dumps(self.manifest, indent=1) + "\n")

    def add(self, episode: Episode) -> None:
        """Append a finished episode."""
        line = {key: value for key, value in episode._asdict().items() if key != "upt_bps" or value}
        self._append(JOURNAL, json.dumps(line) + "\n")
        with suppress(PermissionError):  # on Windows a spreadsheet locks it; it is written anew at the end
            self._append(EPISODES, csv_text([map(self._row(episode).get, _columns(self._files))]))

    def write_episodes(self, rows: Iterable[dict[str, Any]]) -> None:
        """Replace episodes.csv."""
        write_text(self.folder / EPISODES, episodes_text(rows, self._files))

    def _row(self, e: Episode) -> dict[str, Any]:
        return {"policy": e.policy, "seed": e.seed, **e.metrics, "group": self._group_of.get(e.policy)}

    def _append(self, name: str, text: str) -> None:
        with (self.folder / name).open("a", encoding="utf-8", newline="") as file:
            file.write(text)

    def _check(self, old: Manifest, tell: Callable[[str], None], play: Play | None) -> None:
        reason, comparable = conflict(old, self.manifest, self.done), same_fingerprints(old, self.manifest)
        if not reason and play:
            reason = replay_conflict(self.done.values(), play, comparable, tell)
        elif not reason and not comparable:
            reason = "they are from d2d-gym {d2d-gym} on Python {python}".format_map(old["versions"])
        if reason:
            raise refusal(self.folder, f"{ANOTHER_RUN}: {reason}")

    def _read_manifest(self, tell: Callable[[str], None]) -> Manifest | None:
        names = sorted(name for name in os.listdir(self.folder) if not name.startswith("."))
        if MANIFEST not in names:
            if taken := [name for name in names if name.lower() in _ALL_NAMES]:
                problem = f"already holds {', '.join(taken)}, but no {MANIFEST} to say from which run"
                raise refusal(self.folder, problem)
            if names:
                tell(f"{self.folder} holds other files, such as {names[0]}; they are left alone.")
            return None
        manifest = reading.read_manifest(self.folder)
        if JOURNAL not in names and EPISODES in names:
            raise refusal(self.folder, f"holds {EPISODES} without the {JOURNAL} that is needed to resume")
        return manifest
