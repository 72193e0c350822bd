"""`rsrp`: 3GPP's relay selection (TS 36.331, 5.10.10 and 5.10.11; TS 38.331, 5.8.14 and 5.8.15)."""

import math

import numpy as np

from d2d_gym.baselines.common.offers import list_pairs
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.fields import check_number
from d2d_gym.network import rows as R
from d2d_gym.network.grants import assignment, grant_in_order
from d2d_gym.network.snapshot import Snapshot

_SUBCARRIERS = 12  # of a PRB. RSRP is the power received on one.


def _element_dbm(prb_w: np.ndarray) -> np.ndarray:
    return 10 * np.log10(prb_w / _SUBCARRIERS) + 30


class RSRP(Policy):
    """A user with traffic and a weak cell takes the best heard relay, and keeps it while it stays valid.

    3GPP leaves it to the upper layers whether a phone looks for a relay or offers to be one. Here its SINR and its
    energy decide that, since RSRP says little in an interference-limited network.
    The defaults come from `benchmarks/tune_urban.py`; other deployments need their own thresholds.

    Args:
        remote_dbm: A user looks for a relay once its cellular RSRP is `hysteresis_db` under this, and until it
            is above.
        relay_dbm: A user may relay once its cellular RSRP is `hysteresis_db` above this, and until it is under.
        sidelink_dbm: A relay is valid once it is heard `hysteresis_db` above this, and until it is heard under.
        hysteresis_db: Of all three thresholds.
        lead_db: How much stronger than its member a relay must hear its cell.
        remote_sinr_db: A user looks for a relay only while its downlink SINR is under this.
        relay_sinr_db: A user relays only while its downlink SINR is above this.
        max_members: The most users that one relay serves.
        credit: The share of its energy budget still to come that a relay may spend now.
        reserve: The share of its energy for the episode that a relay holds back from its budget.
    """

    def __init__(
        self,
        remote_dbm: float = -62.0,
        relay_dbm: float = -90.0,
        sidelink_dbm: float = -86.0,
        hysteresis_db: float = 0.0,
        lead_db: float = 0.0,
        remote_sinr_db: float = 6.0,
        relay_sinr_db: float = 8.0,
        max_members: int = 1,
        credit: float = 0.6,
        reserve: float = 0.04,
    ) -> None:
        self.remote_dbm = check_number("remote_dbm", remote_dbm, -200, 50)
        self.relay_dbm = check_number("relay_dbm", relay_dbm, -200, 50)
        self.sidelink_dbm = check_number("sidelink_dbm", sidelink_dbm, -200, 50)
        self.hysteresis_db = check_number("hysteresis_db", hysteresis_db, 0, 100)
        self.lead_db = check_number("lead_db", lead_db, -100, 100)
        self.remote_sinr_db = check_number("remote_sinr_db", remote_sinr_db, -200, 200)
        self.relay_sinr_db = check_number("relay_sinr_db", relay_sinr_db, -200, 200)
        self.max_members = int(check_number("max_members", max_members, 1, whole=True))
        self.credit, self.reserve = check_number("credit", credit, 0), check_number("reserve", reserve, -1, 1)
        self.reset()

    def reset(self) -> None:
        """Forget the users' relays, and on which side of each threshold they were."""
        self._remote = self._relay = np.zeros(0, bool)
        self._head = np.zeros(0, np.int64)

    def _has_energy(self, snapshot: Snapshot) -> np.ndarray:
        s, so_far = snapshot.scenario, snapshot.direct_energy_j
        mean_j = (so_far + snapshot.direct_power_w * s.step_s) / (snapshot.step + 1)
        to_come = mean_j * (s.n_steps - snapshot.step)
        allowed = so_far + s.energy_budget * (so_far + self.credit * to_come)
        allowed -= self.reserve * (so_far + to_come)
        return snapshot.energy_j < (allowed if s.energy_weight else math.inf)

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's relay."""
        n, p, extra_db = snapshot.n_users, snapshot.params[0], self.hysteresis_db
        if snapshot.step == 0 or len(self._remote) != n:
            self._remote = self._relay = np.zeros(n, bool)
            self._head = np.arange(n)
        site_w = p["site_w"][snapshot.cell[R.TIER].astype(int)[snapshot.serving_bs]]
        rsrp_dbm = _element_dbm(site_w) + snapshot.coupling_gain_db
        self._remote = rsrp_dbm < self.remote_dbm - extra_db * ~self._remote
        self._relay = rsrp_dbm > self.relay_dbm + extra_db * ~self._relay
        looking = self._remote & (snapshot.rate_dl_bps + snapshot.rate_ul_bps > 0)
        looking &= snapshot.sinr_dl < 10 ** (self.remote_sinr_db / 10)
        offering = self._relay & self._has_energy(snapshot)
        offering &= snapshot.sinr_dl > 10 ** (self.relay_sinr_db / 10)
        pairs = list_pairs(snapshot, every=True)
        valid = np.flatnonzero(looking[pairs.member] & offering[pairs.head])
        i, j = pairs.member[valid], pairs.head[valid]
        heard_dbm, kept = _element_dbm(p["d2d_w"]) + snapshot.link_gain_db(i, j), self._head[i] == j
        order = np.lexsort((-heard_dbm, ~kept))
        allowed = heard_dbm > self.sidelink_dbm + extra_db * ~kept
        allowed &= rsrp_dbm[j] > rsrp_dbm[i] + self.lead_db
        order = order[allowed[order]]
        granted = grant_in_order(order, i, j, np.ones((len(i), 1)), np.full((n, 1), float(self.max_members)))
        self._head = assignment(n, i, j, granted[granted >= 0])
        return self._head.copy()
