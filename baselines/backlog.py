"""`backlog`: drift plus penalty for file traffic. It weighs queues and recent traffic against a price on energy."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.common.observed import USE_ASSIGN
from d2d_gym.baselines.common.offers import checked_options, list_pairs
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.baselines.margin import Margin
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.jit import int64, kernel
from d2d_gym.network.grants import LEADING, UNCLUSTERED, assignment, may_join
from d2d_gym.network.pairs import Pairs
from d2d_gym.network.rows import Cells, Users, was_link
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario

_PRIOR_S = 10.0  # A mean so far starts as if so many seconds at a typical value had gone before.
_TYPICAL_WAIT_S = 0.6  # of a file


class Weights(NamedTuple):
    """The options of `backlog`. `benchmarks/tune_rules.py` found the defaults on `D2DFiles-v0`."""

    memory: float = 0.722  # the share of recent traffic that is still expected after a step without a file
    smoothing: float = 0.374  # the weight of the earlier reports in a cellular link's cost and a cell's load
    idle: float = 0.04  # the traffic expected of any user, as a share of a session's
    queue: float = 0.057  # the files per second that each waiting file counts for
    exponent: float = 1.882  # A file's cost is its time to this power, since slow files hold up others.
    crowding: float = 1.063  # how much longer a file takes in a cell that is always busy
    d2d: float = 1.139  # The D2D hop is taken to be so many times slower than reported.
    new_margin: float = 0.354  # the share of the direct cost that a new link must save
    kept_margin: float = 0.217
    credit: float = 0.564  # the share of its energy budget still to come that a head may spend now
    level: float = -2.606  # the logit of the price, as a share of the penalty, at no energy to spare
    width: float = 0.924  # the energy to spare that lowers that logit by 1, as a share of the budget to come
    least_width_j: float = 0.213  # and this much more
    member_credit: float = 1.04  # the weight of the energy that a member saves
    sharing: float = 0.399  # the share of the standby power that a head's further members are spared


def energy_prices(snapshot: Snapshot, w: Weights) -> np.ndarray:
    """(N,) the seconds of waiting that a joule is worth: the penalty's slope, less the more a user has to spare."""
    s = snapshot.scenario
    so_far_s, left_s = snapshot.step * s.step_s, (s.n_steps - snapshot.step) * s.step_s
    counted = max(int(np.count_nonzero(snapshot.present | (snapshot.direct_energy_j > 0))), 1)
    typical_w = snapshot.direct_power_w.sum() / counted or s.idle_power_w
    to_come_j = left_s * (snapshot.direct_energy_j + 4 * _PRIOR_S * typical_w) / (so_far_s + 4 * _PRIOR_S)
    typical_s = _PRIOR_S * counted * s.files_per_s * _TYPICAL_WAIT_S
    waiting = (snapshot.files.history.waits.direct_waited_s.sum() + typical_s) / (so_far_s + _PRIOR_S)
    slope = s.energy_weight * waiting * (so_far_s + left_s) / ((s.waiting_weight or 1.0) * counted)
    slope /= np.maximum(snapshot.direct_energy_j + to_come_j, 1e-12)
    spare_j = (1 + s.energy_budget) * snapshot.direct_energy_j - snapshot.energy_j
    spare_j += w.credit * s.energy_budget * to_come_j
    logit = w.level - spare_j / (abs(w.least_width_j) + abs(w.width) * s.energy_budget * to_come_j + 1e-9)
    return slope * (0.5 + 0.5 * np.tanh(logit / 2))


@kernel
def link_worths(
    params: np.ndarray,
    users: Users,
    cells: Cells,
    pairs: Pairs,
    files_per_s: np.ndarray,
    phi: np.ndarray,
    busy_share: np.ndarray,
    price: np.ndarray,
    w: Weights,
) -> np.ndarray:
    """(pairs,) the waiting that each link saves in a second, less the price of its energy but for standby power."""
    p, worth = params[0], np.empty(len(pairs.head))
    per_phi = np.empty(len(phi))  # the seconds that a file takes through each user, for each unit of φ
    for i in range(len(phi)):
        k = int64(users.serving[i])
        per_phi[i] = p.file_bits / min(cells.prbs[k], p.max_prbs_dl) * (1 + w.crowding * busy_share[k])
    last, direct = -1, 0.0
    for e in range(len(worth)):
        i, j = pairs.member[e], pairs.head[e]
        if i != last:
            last = i
            direct = (per_phi[i] * phi[i]) ** w.exponent
        relayed_s = per_phi[j] * max(phi[j], w.d2d * pairs.phi[e])
        if relayed_s >= per_phi[i] * phi[i]:
            worth[e] = -math.inf
            continue
        margin = w.kept_margin if was_link(users, i, j) else w.new_margin
        bps = files_per_s[i] * p.file_bits
        d2d_w = bps * pairs.phi[e] * p.to_member_prb_w
        head_w = max(bps * phi[j] * p.head_dl_prb_w, d2d_w)
        saved_w = bps * phi[i] * p.dl_prb_w - d2d_w
        worth[e] = files_per_s[i] * ((1 - margin) * direct - relayed_s**w.exponent)
        worth[e] += w.member_credit * price[i] * saved_w - price[j] * head_w
    return worth


@kernel
def _grant(
    pairs: Pairs, order: np.ndarray, worth: np.ndarray, standby: np.ndarray, sharing: float
) -> np.ndarray:
    granted = np.full(len(standby), UNCLUSTERED)
    for e in order:
        i, j = pairs.member[e], pairs.head[e]
        if may_join(granted, i, j) and worth[e] > standby[j] * (1 - sharing * (granted[j] == LEADING)):
            granted[i], granted[j] = e, LEADING
    return granted


def check_queues_known(snapshot: Snapshot, name: str) -> None:
    """Refuse a snapshot that was rebuilt from an observation."""
    if snapshot.files is None:
        raise InputError(f"an observation lacks the waiting times that {name} weighs: {USE_ASSIGN}")


class Backlog(Policy):
    """Links a user while it has, or lately had, files that a head would deliver enough faster to pay for the energy.

    It reads only the reports. Without `file_traffic` it plays as `margin`, the same idea for steady traffic.

    Args:
        **weights: Fields of `Weights` to replace. `memory=0, smoothing=0` takes away all that it remembers.
    """

    def __init__(self, **weights: float) -> None:
        (given,) = checked_options("backlog", weights, Weights)
        self.weights = Weights()._replace(**given)
        for name in ("memory", "smoothing", "sharing"):
            check_number(name, getattr(self.weights, name), 0, 1)
        self._steady = Margin()
        self.reset()

    def reset(self) -> None:
        """Forget the users' traffic and the earlier reports."""
        self._recent = self._log_phi = self._busy_share = np.zeros(0)
        self._steady.reset()

    def options_in(self, scenario: Scenario) -> dict[str, float]:
        """The value that each option has."""
        return self.weights._asdict()

    def reads_last_links(self, scenario: Scenario) -> bool:
        """A kept link has a margin of its own."""
        return scenario.file_traffic or self._steady.reads_last_links(scenario)

    def _remember(self, snapshot: Snapshot) -> None:
        w, backlog = self.weights, snapshot.files.backlog
        log_phi, busy_share = np.log(snapshot.users.phi_dl), snapshot.files.history.busy_share
        if snapshot.step == 0 or len(self._recent) != snapshot.n_users:
            self._recent, self._log_phi, self._busy_share = np.zeros(snapshot.n_users), log_phi, busy_share
        self._recent = np.maximum(w.memory * self._recent, backlog.arrived_bits.any(axis=0))
        self._log_phi = w.smoothing * self._log_phi + (1 - w.smoothing) * log_phi
        self._busy_share = w.smoothing * self._busy_share + (1 - w.smoothing) * busy_share

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head."""
        s, w = snapshot.scenario, self.weights
        if not s.file_traffic:
            return self._steady.assign(snapshot)
        check_queues_known(snapshot, "backlog")
        self._remember(snapshot)
        files_per_s = s.files_per_s / s.session_share * (self._recent + w.idle)
        files_per_s += w.queue * snapshot.files.backlog.queued_dl_bits / (8e6 * s.file_mbyte)
        pairs, price = list_pairs(snapshot), energy_prices(snapshot, w)
        remembered = files_per_s, np.exp(self._log_phi), self._busy_share
        worth = link_worths(snapshot.params, snapshot.users, snapshot.cells, pairs, *remembered, price, w)
        standby = price * s.head_standby_w
        order = np.flatnonzero(worth > 0)
        order = order[np.argsort(standby[pairs.head[order]] - worth[order], kind="stable")]
        granted = _grant(pairs, order, worth, standby, w.sharing)
        return assignment(snapshot.n_users, pairs.member, pairs.head, granted[granted >= 0])
