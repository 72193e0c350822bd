"""`rsrp`: 3GPP's relay selection (TS 36.331, 5.10.10 and 5.10.11; TS 38.331, 5.8.14 and 5.8.15)."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.common.offers import list_pairs
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.fields import check_number
from d2d_gym.network.grants import assignment, grant_in_order
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario

_SAMPLE_S = 0.2  # the period of the samples for which the layer-3 filter's coefficient is defined
_SUBCARRIERS = 12  # of a PRB. RSRP is the power received on one.


class _Options(NamedTuple):
    remote_dbm: float
    relay_dbm: float
    sidelink_dbm: float
    hysteresis_db: float
    lead_db: float
    remote_sinr_db: float
    relay_sinr_db: float
    max_members: int
    credit: float
    reserve: float
    filter_k: float = 0.0
    idle_s: float = 0.0


# Found by `benchmarks/tune_rules.py`. The key is `phone_limits`: D2DUrban-v0 has none, and D2DUrban-v1 has them.
_TUNED = {
    False: _Options(-62.0, -90.0, -86.0, 0.0, 0.0, 6.0, 8.0, 1, 0.6, 0.04),
    True: _Options(-65.981, -99.257, -88.706, 2.282, -7.235, 7.184, 9.169, 3, 0.921, 0.078),
}
# The same on D2DFiles-v0.
_FOR_FILES = _Options(-56.957, -123.296, -105.448, 0.903, -5.347, 8.469, 4.808, 6, 0.732, 0.008, 6.554, 5.79)
_RANGES = {
    "remote_dbm": (-200, 50),
    "relay_dbm": (-200, 50),
    "sidelink_dbm": (-200, 50),
    "hysteresis_db": (0, 100),
    "lead_db": (-100, 100),
    "remote_sinr_db": (-200, 200),
    "relay_sinr_db": (-200, 200),
    "max_members": (1, math.inf),
    "credit": (0, math.inf),
    "reserve": (-1, 1),
    "filter_k": (0, 19),
    "idle_s": (0, math.inf),
}


def _element_dbm(prb_w: np.ndarray) -> np.ndarray:
    return 10 * np.log10(prb_w / _SUBCARRIERS) + 30


class RSRP(Policy):
    """A user with traffic and a weak cell takes the best heard relay, and keeps it while it stays valid.

    3GPP leaves it to the upper layers whether a phone looks for a relay or offers to be one. Here its SINR and its
    energy decide that, since RSRP says little in an interference-limited network.
    The defaults are tuned for `D2DFiles-v0` under `file_traffic`, for `D2DUrban-v1` under `phone_limits`, and for
    `D2DUrban-v0` otherwise. Other deployments need their own thresholds.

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
        filter_k: The layer-3 filter's coefficient (TS 36.331, 5.5.3.2), for all that the rule measures. A sample
            every 200 ms has the weight 2^(−k/4), so 0 turns the filter off.
        idle_s: Under `file_traffic`, a user looks for a relay until this long after its last file.
    """

    filter_k, idle_s, _for_files = 0.0, 0.0, _FOR_FILES  # for the pickles of releases that lacked them

    def __init__(
        self,
        remote_dbm: float | None = None,
        relay_dbm: float | None = None,
        sidelink_dbm: float | None = None,
        hysteresis_db: float | None = None,
        lead_db: float | None = None,
        remote_sinr_db: float | None = None,
        relay_sinr_db: float | None = None,
        max_members: int | None = None,
        credit: float | None = None,
        reserve: float | None = None,
        filter_k: float | None = None,
        idle_s: float | None = None,
    ) -> None:
        given = locals()
        own = {
            name: check_number(name, given[name], *limits, whole=name == "max_members")
            for name, limits in _RANGES.items()
            if given[name] is not None
        }
        vars(self).update(_TUNED[False]._replace(**own)._asdict())
        self._limited = _TUNED[True]._replace(**own)
        self._for_files = _FOR_FILES._replace(**own)
        self.reset()

    def reset(self) -> None:
        """Forget the users' relays, and on which side of each threshold they were."""
        self._remote = self._relay = np.zeros(0, bool)
        self._head = np.zeros(0, np.int64)
        self._filtered_db: dict[str, np.ndarray] = {}
        self._silent_s = np.zeros(0)

    def _tuning(self, scenario: Scenario) -> _Options:
        if scenario.file_traffic:
            return self._for_files
        if scenario.phone_limits:
            return self._limited
        return _Options._make(getattr(self, name) for name in _Options._fields)

    def options_in(self, scenario: Scenario) -> dict[str, float]:
        """The value that each option has in this scenario."""
        return self._tuning(scenario)._asdict()

    def _has_energy(self, snapshot: Snapshot, o: _Options) -> np.ndarray:
        s, so_far = snapshot.scenario, snapshot.direct_energy_j
        mean_j = (so_far + snapshot.direct_power_w * s.step_s) / (snapshot.step + 1)
        to_come = mean_j * (s.n_steps - snapshot.step)
        allowed = so_far + s.energy_budget * (so_far + o.credit * to_come)
        allowed -= o.reserve * (so_far + to_come)
        return snapshot.energy_j < (allowed if s.energy_weight else math.inf)

    def _filtered(self, name: str, measured_db: np.ndarray, kept: float) -> np.ndarray:
        """The layer-3 filter. It starts anew where nothing was heard."""
        if kept:
            before_db = self._filtered_db.get(name, measured_db)
            with np.errstate(invalid="ignore"):
                mixed_db = kept * before_db + (1 - kept) * measured_db
            measured_db = self._filtered_db[name] = np.where(np.isfinite(mixed_db), mixed_db, measured_db)
        return measured_db

    def _has_traffic(self, snapshot: Snapshot, o: _Options) -> np.ndarray:
        if not snapshot.scenario.file_traffic:
            return snapshot.rate_dl_bps + snapshot.rate_ul_bps > 0
        backlog = snapshot.files.backlog
        active = backlog.arrived_bits.any(axis=0) | backlog.queued_bits.any(axis=0)
        self._silent_s = np.where(active, 0.0, self._silent_s + snapshot.scenario.step_s)
        return self._silent_s <= o.idle_s

    def _link_gain_db(self, snapshot: Snapshot, i: np.ndarray, j: np.ndarray, kept: float) -> np.ndarray:
        if not kept:
            return snapshot.link_gain_db(i, j)
        if snapshot.radio is None:
            return self._filtered("sidelink", snapshot.d2d_gain_db, kept)[i, j]
        with np.errstate(divide="ignore"):
            return self._filtered("sidelink", 10 * np.log10(snapshot.radio.d2d_gain), kept)[i, j]

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's relay."""
        o = self._tuning(snapshot.scenario)
        n, p, extra_db = snapshot.n_users, snapshot.params[0], o.hysteresis_db
        if snapshot.step == 0 or len(self._remote) != n:
            self._remote = self._relay = np.zeros(n, bool)
            self._head = np.arange(n)
            self._filtered_db, self._silent_s = {}, np.full(n, math.inf)
        filter_kept = (1 - 2 ** (-o.filter_k / 4)) ** (snapshot.scenario.step_s / _SAMPLE_S)
        site_w = p["site_w"][snapshot.cells.tier.astype(int)[snapshot.serving_bs]]
        rsrp_dbm = _element_dbm(site_w) + self._filtered("cellular", snapshot.coupling_gain_db, filter_kept)
        with np.errstate(divide="ignore"):
            sinr_db = self._filtered("sinr", 10 * np.log10(snapshot.sinr_dl), filter_kept)
        self._remote = rsrp_dbm < o.remote_dbm - extra_db * ~self._remote
        self._relay = rsrp_dbm > o.relay_dbm + extra_db * ~self._relay
        looking = self._remote & self._has_traffic(snapshot, o)
        looking &= sinr_db < o.remote_sinr_db
        offering = self._relay & self._has_energy(snapshot, o)
        offering &= sinr_db > o.relay_sinr_db
        pairs = list_pairs(snapshot, every=True)
        valid = np.flatnonzero(looking[pairs.member] & offering[pairs.head])
        i, j = pairs.member[valid], pairs.head[valid]
        heard_dbm = _element_dbm(p["d2d_w"]) + self._link_gain_db(snapshot, i, j, filter_kept)
        kept = self._head[i] == j
        order = np.lexsort((-heard_dbm, ~kept))
        allowed = heard_dbm > o.sidelink_dbm + extra_db * ~kept
        allowed &= rsrp_dbm[j] > rsrp_dbm[i] + o.lead_db
        order = order[allowed[order]]
        granted = grant_in_order(order, i, j, np.ones((len(i), 1)), np.full((n, 1), float(o.max_members)))
        self._head = assignment(n, i, j, granted[granted >= 0])
        return self._head.copy()
