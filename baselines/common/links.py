"""Counting pairs and costing single links without listing every pair, and the limit on a baseline's memory."""

import math

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.jit import kernel
from d2d_gym.network.pairs import d2d_row, row_buffers, scan_pairs
from d2d_gym.network.rows import Users
from d2d_gym.network.snapshot import Snapshot, memory_for

MAX_BYTES = 2 * 2**30  # for the pairs of one decision, which leaves room for the rest on a 4 GB machine
LISTED_PAIR_BYTES = 72  # `find_pairs` at its peak: three 8-byte arrays and their copies of twice the size
_CHECKED_BYTES = 2**28  # Smaller tables are not worth the time that asking for the free memory takes.
FEWER_PAIRS = "use fewer users, a larger area or a shorter d2d_range_m"


def count_pairs(params: np.ndarray, tables: np.ndarray, users: Users, min_gain: float) -> np.ndarray:
    """(users,) how many heads `find_pairs` would list for each user."""
    return np.diff(scan_pairs(params, tables, users, min_gain, False, 0)[0])


@kernel
def link_phi(
    params: np.ndarray, tables: np.ndarray, users: Users, member: np.ndarray, head: np.ndarray
) -> np.ndarray:
    """The cost φ of each link; inf where the head is the member or -1. It is quickest if sorted by member."""
    found, (spare, phi), read = np.empty(len(head)), row_buffers(len(users.present)), -1
    for e in range(len(head)):
        found[e] = math.inf
        if head[e] >= 0 and head[e] != member[e]:
            if member[e] != read:
                read = member[e]
                d2d_row(params[0], tables, users, member[e], spare, phi)
            found[e] = phi[head[e]]
    return found


def check_table_fits(n_users: int) -> None:
    """Refuse a table of link costs that exceeds the free memory: the system might grant it, then kill the process."""
    if (size := 8 * n_users**2) > _CHECKED_BYTES:
        from d2d_gym.parallel.memory import available_memory

        with memory_for("the table of D2D link costs", n_users, 8):
            if (free := available_memory()) is not None and size > free:
                raise MemoryError(f"{free:,} bytes are free")


def check_room(policy: object, snapshot: Snapshot, pair_bytes: int = LISTED_PAIR_BYTES) -> None:
    """Raise `InputError` if the pairs that save PRBs, at `pair_bytes` each, would take over `MAX_BYTES`."""
    if snapshot.n_users**2 * pair_bytes <= MAX_BYTES:
        return
    n_pairs = int(count_pairs(*snapshot.model, snapshot.users, 0.0).sum())
    if n_pairs * pair_bytes > MAX_BYTES:
        raise InputError(
            f"{type(policy).__name__} would need {n_pairs * pair_bytes / 2**30:.1f} GiB for the {n_pairs:,} pairs "
            f"that save PRBs, and may take {MAX_BYTES / 2**30:g}: {FEWER_PAIRS}"
        )
