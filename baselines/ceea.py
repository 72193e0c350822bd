"""CEEa, the paper's Algorithm 3. docs/reference/corrections.md says where it departs from the printed text."""

import numpy as np

from d2d_gym.baselines.common.links import check_room
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.baselines.ecore import ecore
from d2d_gym.fields import check_choice, check_number
from d2d_gym.jit import loop
from d2d_gym.network import rows as R
from d2d_gym.network.rows import Users
from d2d_gym.network.snapshot import Snapshot

# Rows of the ledger: the overconsumption allowed (w_i), the energy used (E_i), that without clusters (Ẽ_i), the steps
# as a head less those as a member (τ^H − τ^M), and the simulator's two totals of energy when they were last read.
_LIMIT, _ENERGY, _DIRECT, _HEAD_SURPLUS, _READ_ENERGY, _READ_DIRECT = range(6)


@loop
def algorithm_3(users: Users, n_steps: int, literal: bool, ledger: np.ndarray, banned: np.ndarray) -> None:
    """Book the subperiod that has just ended, and update the set Z of users banned as heads."""
    for i in range(len(users.present)):
        used = users.energy_j[i] - ledger[_READ_ENERGY, i]
        direct = users.direct_energy_j[i] - ledger[_READ_DIRECT, i]
        ledger[_READ_ENERGY, i], ledger[_READ_DIRECT, i] = users.energy_j[i], users.direct_energy_j[i]
        clustered = users.role[i] != R.DIRECT
        if clustered or not literal:
            ledger[_ENERGY, i] += used
            ledger[_DIRECT, i] += direct
        if clustered:
            ledger[_HEAD_SURPLUS, i] += 1 if users.role[i] == R.HEAD else -1
            allowed = 1 + ledger[_LIMIT, i]
            over_in_total = ledger[_ENERGY, i] > allowed * ledger[_DIRECT, i]
            banned[i] = over_in_total and (used > allowed * direct or ledger[_HEAD_SURPLUS, i] > 0)
            ledger[_LIMIT, i] *= (n_steps - 1) / n_steps


class CEEa(Policy):
    """eCORE without the heads who have overconsumed by more than `w`. A step is one subperiod.

    Args:
        w: The overconsumption allowed, as a share of a user's energy without clusters. By default it is the
            scenario's `energy_budget`.
        ledger: `"period"` books the whole episode so far, `"literal"` only the time spent in clusters.

    Attributes:
        banned: (users,) who could not be a head in the last assignment.
    """

    def __init__(self, w: float | None = None, ledger: str = "period") -> None:
        check_choice("ledger", ledger, ("period", "literal"))
        self.w, self.ledger = None if w is None else check_number("w", w, 0), ledger
        self.reset()

    def reset(self) -> None:
        """Empty the ledger and lift all bans."""
        self.banned = np.zeros(0, bool)
        self._step = 0

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head, after booking the step that has just ended."""
        check_room(self, snapshot)
        if snapshot.step == 0 or snapshot.step < self._step or len(self.banned) != snapshot.n_users:
            self.banned, self._step = np.zeros(snapshot.n_users, bool), 0
            self._ledger = np.zeros((6, snapshot.n_users))
            self._ledger[_LIMIT] = snapshot.scenario.energy_budget if self.w is None else self.w
        if snapshot.step > self._step:
            literal = self.ledger == "literal"
            algorithm_3(snapshot.users, snapshot.scenario.n_steps, literal, self._ledger, self.banned)
            self._step = snapshot.step
        return ecore(*snapshot.model, snapshot.users, self.banned, False)
