"""eCORE, the paper's Algorithm 1. docs/reference/corrections.md says where it departs from the printed text."""

import numpy as np

from d2d_gym.baselines.common.links import check_room
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.jit import int64, kernel, loop
from d2d_gym.network.pairs import find_pairs
from d2d_gym.network.rows import Users
from d2d_gym.network.snapshot import Snapshot

Choices = tuple[np.ndarray, np.ndarray, np.ndarray]  # each user's possible heads Y_i: start, head, gain


@loop
def _best_head(
    choices: Choices, head: np.ndarray, is_head: np.ndarray, i: int, but: int
) -> tuple[int, float]:
    """The best head left in Y_i other than `but`, and its gain; (-1, 0) if there is none.

    A user who is already a head can join nobody, and nobody can join a member.
    """
    start, heads, gains = choices
    best, best_gain = -1, 0.0
    if not is_head[i]:
        for e in range(start[i], start[i + 1]):
            j = heads[e]
            if gains[e] > best_gain and head[j] == j and j != but:
                best, best_gain = j, gains[e]
    return best, best_gain


@kernel
def algorithm_1(choices: Choices) -> np.ndarray:
    """Each user's head. Pairs whose gain is not positive are ignored."""
    n = len(choices[0]) - 1
    head, is_head, nobody = np.arange(n), np.zeros(n, np.bool_), int64(-1)
    conflicts, conflict_gain, count = np.empty(n, np.int64), np.empty(n), 0  # the set A, kept sorted

    for i in range(n):
        j, gain = _best_head(choices, head, is_head, i, nobody)
        if j < 0:
            continue
        if _best_head(choices, head, is_head, j, nobody)[0] < 0:
            head[i], is_head[j] = j, True
            continue
        place, count = count, count + 1
        while place > 0 and conflict_gain[place - 1] < gain:
            conflicts[place], conflict_gain[place] = conflicts[place - 1], conflict_gain[place - 1]
            place -= 1
        conflicts[place], conflict_gain[place] = i, gain

    for i in conflicts[:count]:
        # i's best head j could itself join some n. So i joins j only if G_ij > G_jn + G_it, and else its second
        # best head t. No head but the best can pass that test (Lemma 2).
        j, gain = _best_head(choices, head, is_head, i, nobody)
        if j < 0:
            continue
        t, gain_with_t = _best_head(choices, head, is_head, i, j)
        gain_of_j = _best_head(choices, head, is_head, j, i)[1]
        if gain_of_j > 0 and gain - gain_of_j - gain_with_t <= 0:
            j = t
        if j >= 0:
            head[i], is_head[j] = j, True
    return head


@kernel
def ecore(
    params: np.ndarray, tables: np.ndarray, users: Users, banned: np.ndarray, one_cell: bool
) -> np.ndarray:
    """Algorithm 1 without the `banned` heads and, if `one_cell`, without pairs from different cells."""
    start, member, head, gain, _ = find_pairs(params, tables, users, np.float64(0))
    for e in range(len(head)):
        if banned[head[e]] or (one_cell and users.serving[member[e]] != users.serving[head[e]]):
            gain[e] = 0.0
    return algorithm_1((start, head, gain))


class ECORE(Policy):
    """Forms the clusters that save PRBs, whatever they cost in energy."""

    one_cell = False

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head under Algorithm 1."""
        check_room(self, snapshot)
        return ecore(*snapshot.model, snapshot.users, np.zeros(snapshot.n_users, bool), self.one_cell)
