"""Lets Gymnasium's vector `RecordVideo` film the rows of `PerUser` as it films the bare batch.

It insists on a picture for each row and tiles them all, which would show every network N times in a frame of
hundreds of megabytes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from d2d_gym.wrappers.callers import running


class _RowPictures(Sequence):
    """Each row has the picture of its network. As an array, which is what gets tiled, each network appears once."""

    def __init__(self, pictures: Sequence[np.ndarray], n_users: int) -> None:
        self._pictures, self._rows = pictures, [picture for picture in pictures for _ in range(n_users)]

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, row: Any) -> Any:
        return self._rows[row]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._pictures, dtype)


def for_recorder(pictures: Any, n_users: int) -> Any:
    """The networks' pictures as `RecordVideo` needs them if it is the caller, and otherwise as they are."""
    if (frame := running("_capture_frame", "gymnasium.wrappers.vector")) is None:
        return pictures
    recorder = frame.f_locals["self"]
    if not recorder.record_first_only:  # lay its grid out for the networks, before it does so for the rows
        recorder._get_concat_frame_shape(len(pictures), *pictures[0].shape[:2])
    return _RowPictures(pictures, n_users)
