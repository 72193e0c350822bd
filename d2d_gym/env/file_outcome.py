"""What a step reports of its files: `info["files"]`, the waiting time, and how busy the cells were."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.env import outcome as O
from d2d_gym.env.reward import UserOutcome, total
from d2d_gym.jit import loop
from d2d_gym.network.files.state import EndedFiles, FileResult
from d2d_gym.network.params import Params
from d2d_gym.network.rows import copy_row

RECORD = np.dtype(
    [
        ("user", "i8"),
        ("uplink", "?"),
        ("bits", "f8"),
        ("arrived_s", "f8"),
        ("ended_s", "f8"),
        ("dropped", "?"),
    ]
)
FILE_TOTALS = ("reward_waiting", "busy_share")
WAITS = ("waited_s", "direct_waited_s")


class Files:
    """The files that ended in a step, in that order. `files["bits"]` is a column, and `files[0]` one record.

    The columns are `user`, `uplink`, `bits` (those delivered), `arrived_s`, `ended_s` and `dropped`.
    `np.asarray(files)` is a structured array. This is no array itself, since Gymnasium's vector environments would
    then expect as many files from each environment.
    """

    def __init__(self, records: np.ndarray) -> None:
        self.records = records

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, key: Any) -> Any:
        return self.records[key]

    def __iter__(self) -> Iterator[np.void]:
        return iter(self.records)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.records, dtype, copy=bool(copy) or None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Files) and np.array_equal(self.records, other.records)

    def __repr__(self) -> str:
        return f"Files({self.records!r})"


class FileOutcome(NamedTuple):
    """An `Outcome` with the files."""

    head: np.ndarray
    counts: np.ndarray
    totals: np.ndarray
    per_user: np.ndarray
    load: np.ndarray
    file_totals: np.ndarray  # (B, FILE_TOTALS)
    waits: np.ndarray  # (B, WAITS, N)
    ended: EndedFiles
    n_ended: np.ndarray  # (B, 1)

    @property
    def users(self) -> UserOutcome:
        """`per_user` by name."""
        return UserOutcome(self.per_user)

    def files(self, b: int) -> Files:
        """Those that ended in network b."""
        ended = EndedFiles(self.ended.array[b, :, : self.n_ended[b, 0]])
        records = np.empty(len(ended.flow), RECORD)
        records["uplink"], records["user"] = np.divmod(ended.flow, self.head.shape[1])
        for name in ("bits", "arrived_s", "ended_s", "dropped"):
            records[name] = getattr(ended, name)
        return Files(records)

    def info(self, b: int) -> dict[str, Any]:
        """The `info` of one network."""
        info = O.Outcome(*self[:5]).info(b)
        info.update(zip(FILE_TOTALS, self.file_totals[b].tolist(), strict=True))
        info.update(zip(WAITS, self.waits[b], strict=True))
        return info | {"files": self.files(b)}

    def infos(self) -> dict[str, Any]:
        """The same keys, each with a leading batch axis."""
        infos = O.Outcome(*self[:5]).infos()
        infos.update(zip(FILE_TOTALS, self.file_totals.T, strict=True))
        infos.update(zip(WAITS, self.waits.swapaxes(0, 1), strict=True))
        infos["files"] = np.empty(len(self.head), object)
        for b in range(len(self.head)):
            infos["files"][b] = self.files(b)
        return infos

    def warn_if_unsettled(self) -> None:
        """Files are served without a fixed point."""


def empty_outcome(size: int, n: int, n_cells: int, most_ended: int) -> FileOutcome:
    """The zeros that a step adds its results to, for networks of n users."""
    return FileOutcome(
        *O.empty_outcome(size, n, n_cells),
        np.zeros((size, len(FILE_TOTALS))),
        np.zeros((size, len(WAITS), n)),
        EndedFiles(np.empty((size, EndedFiles.n_rows, most_ended))),
        np.zeros((size, 1), np.int64),
    )


@loop
def report(
    p: Params, served: FileResult, twin_waited_s: np.ndarray, waiting: float, outcome: FileOutcome
) -> None:
    """Add the files to the outcome of one network."""
    outcome.totals[O.REWARD] += waiting
    outcome.file_totals[0] = waiting
    outcome.file_totals[1] = total(served.cells.busy_s) / (p.step_s * len(served.cells.busy_s))
    copy_row(served.users.waited_s, outcome.waits[0])
    copy_row(twin_waited_s, outcome.waits[1])
    count = outcome.n_ended[0] = served.n_ended[0]
    for row in range(len(outcome.ended.array)):
        copy_row(served.ended.array[row], outcome.ended.array[row, :count])
