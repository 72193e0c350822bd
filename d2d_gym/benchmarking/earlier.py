"""The rows that earlier commands left in a benchmark's folder, and whether a new row is the same policy."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.benchmarking.facts import Entry, Method
from d2d_gym.benchmarking.folder import read_record, stored_tasks
from d2d_gym.evaluation.folder.manifest import package_versions, same_fingerprints
from d2d_gym.evaluation.folder.reading import labels_of, read_journal, read_manifest

Policies = list[Mapping[str, Any]]  # a row's runs, as a comparison's manifest describes them


class EarlierRow(NamedTuple):
    """One of the user's rows on one task."""

    task: str
    label: str
    policies: Policies
    comparable: bool  # whether its fingerprints can be compared with those of this process
    played: bool  # whether it has any episode
    method: Method
    entry: Entry

    def holds(self, policies: Policies) -> bool:
        """Whether its runs are among these. Without fingerprints to go by, their specs must do."""
        keys = ("fingerprint", "lazy_code") if self.comparable else ("spec",)
        stored = [key for key in keys if all(key in policy for policy in self.policies)]
        return _values(self.policies, stored) <= _values(policies, stored)

    def is_trained_like(self, policies: Policies) -> bool:
        """Whether this learner and that one may be one algorithm, trained anew for each task."""
        if not (self.method.steps or self.entry.trained):
            return False
        files = [
            {p["spec"] for p in runs if not p["spec"].startswith("<")} for runs in (self.policies, policies)
        ]
        algorithms = {
            p["trained_with"].get("algo") for p in (*self.policies, *policies) if "trained_with" in p
        }
        return not files[0] & files[1] and len(algorithms) <= 1


def _values(policies: Policies, keys: Iterable[str]) -> set[str]:
    return {repr([policy.get(key) for key in keys]) for policy in policies}


def earlier_rows(folder: Path | None) -> list[EarlierRow]:
    """Each of the user's rows in each task of the folder."""
    if folder is None:
        return []
    rows = []
    for task in stored_tasks(folder):
        manifest, record = read_manifest(folder / task), read_record(folder, task)
        comparable = same_fingerprints(manifest, {"versions": package_versions()})
        played = {run for run, _ in read_journal(folder / task, manifest)[0]}
        for label in labels_of(manifest | {"bound": False}):
            runs = manifest["groups"].get(label, [label])
            policies = [manifest["policies"][run] for run in runs]
            known = record.methods.get(label, Method()), record.entries.get(label, Entry())
            rows.append(EarlierRow(task, label, policies, comparable, not played.isdisjoint(runs), *known))
    return rows
