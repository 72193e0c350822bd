"""`margin`: the largest measured gain first, with margins, hysteresis and a queue for each user's energy."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.common.conflicts import conflict_prbs, exposure_prbs
from d2d_gym.baselines.common.observed import USE_ASSIGN
from d2d_gym.baselines.common.offers import Margins, Offers, checked_options, find_offers
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.jit import formula, int64, kernel
from d2d_gym.network import energy
from d2d_gym.network.grants import LEADING, UNCLUSTERED, may_join
from d2d_gym.network.rows import Cells, Users
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario


class Queue(NamedTuple):
    """Drift plus penalty (Neely, 2010): a watt costs a user PRBs in proportion to its queue of overspent energy.

    The queue is the energy spent beyond the budget so far, less `credit` of the budget still to come, in units
    of the user's budget for the episode, plus `backlog`.
    """

    price: float = 0.5  # PRBs for a watt at an empty queue
    queue_price: float = 10.0  # added for each unit of the queue
    backlog: float = 0.5  # the queue of a user who is just on budget
    credit: float = 0.6  # the share of the budget still to come that may be spent now
    urgency: float = 0.5  # the unit shrinks with this power of the share of the episode left
    guard: float = 0.0  # a head may exceed its budget and credit by at most this share of its energy
    member_credit: float = 1.0  # weight of the energy that a member saves
    prior_steps: float = 5.0  # weight, in steps, of the network's mean power in the estimate of a user's


class Exposure(NamedTuple):
    """How `margin` weighs the uplinks of direct users that are new since the last step. It needs `conflict`."""

    exposure: float = 0.0  # weight of the PRBs that they would cost a link
    former_members: float = 0.5  # weight of the uplink of a user who was a member, and may stay one


class _Tuning(NamedTuple):
    margins: Margins
    queue: Queue
    conflict: float
    exposure: Exposure


# Found by `benchmarks/tune_rules.py`. The key of `TUNED` is the option `side_effects`.
_MARGINS = Margins(crossing_margin=-0.014, uplink_margin=0.24)
_SIDE_EFFECTS = {"new_harm": 0.719, "kept_harm": 1.862, "relief": 0.6, "harm_cap": 3.367, "relief_cap": 0.6}
_QUEUE = Queue(backlog=0.71, credit=0.405, urgency=0.345, guard=0.005, member_credit=0.932, prior_steps=7.529)
TUNED = {
    True: (
        _MARGINS._replace(kept_margin=-0.08, d2d_margin=0.05, setup=1.2, **_SIDE_EFFECTS),
        _QUEUE._replace(price=0.201, queue_price=12.0),
    ),
    False: (
        _MARGINS._replace(new_margin=0.054, kept_margin=0.008, d2d_margin=0.214, setup=1.722),
        _QUEUE._replace(price=0.201, queue_price=15.442),
    ),
}
TUNED_CONFLICT = 3.0
# The same under `phone_limits`, found on D2DUrban-v1.
LIMITED = {
    True: (
        Margins(
            new_margin=-0.294,
            kept_margin=-0.375,
            crossing_margin=-0.091,
            d2d_margin=-0.072,
            setup=0.287,
            uplink_margin=2.991,
            harm_cap=7.717,
            relief_cap=0.345,
            new_harm=3.537,
            kept_harm=2.918,
            relief=1.254,
            service=0.581,
            air_margin=3.494,
            download_margin=0.762,
            crowding=-0.724,
            crowding_from=0.294,
        ),
        Queue(
            price=1.471,
            queue_price=27.902,
            backlog=2.209,
            credit=0.824,
            urgency=-1.034,
            guard=-0.003,
            member_credit=0.723,
            prior_steps=0.237,
        ),
    ),
    False: (
        Margins(
            new_margin=0.107,
            kept_margin=0.002,
            crossing_margin=0.012,
            d2d_margin=0.175,
            setup=1.841,
            uplink_margin=0.946,
            service=0.085,
            air_margin=-0.923,
            download_margin=0.829,
            crowding=0.11,
            crowding_from=0.236,
        ),
        Queue(
            price=0.346,
            queue_price=27.066,
            backlog=0.379,
            credit=0.425,
            urgency=0.415,
            guard=0.002,
            member_credit=0.814,
            prior_steps=10.384,
        ),
    ),
}
LIMITED_CONFLICT, LIMITED_EXPOSURE = 2.24, Exposure(exposure=2.852, former_members=0.455)
_KEPT_SHARES = (0.7, 0.0)  # In each round of granting, an offer must keep this share of its gain on its own.
_NO_GAINS = np.zeros((0, 0), np.float32)
# Rows of `queues`: the queue's length, the watts (for one step) that add 1 to it, and the most that a head may add.
_LENGTH, _UNIT, _ROOM = range(3)


@kernel
def _queues(params: np.ndarray, users: Users, step: int, q: Queue) -> np.ndarray:
    p, queues = params[0], np.empty((3, len(users.present)))
    left, prior = p.n_steps - step - 1, abs(q.prior_steps)
    usual_w = users.direct_power_w.sum() / max(users.present.sum(), 1.0)
    for i in range(len(users.present)):
        so_far = users.direct_energy_j[i] / p.step_s + users.direct_power_w[i]
        to_come = left * (so_far + prior * usual_w) / (step + 1 + prior)
        spare = energy.allowance_j(p, users, i) / p.step_s
        spare += p.energy_budget * (users.direct_power_w[i] + q.credit * to_come)
        # The floor of 0.05 keeps the unit from vanishing when the budget is near 0.
        unit = max(p.energy_budget, 0.05) * (so_far + to_come) * ((left + 1) / p.n_steps) ** q.urgency + 1e-12
        queues[_LENGTH, i], queues[_UNIT, i] = q.backlog - spare / unit, unit
        queues[_ROOM, i] = spare + q.guard * (so_far + to_come) if p.energy_weight else math.inf
    return queues


@formula
def _drift(q: Queue, queues: np.ndarray, i: int, extra_w: float) -> float:
    """What drawing `extra_w` more watts costs user i in PRBs, up to a constant: the integral of its price."""
    length = max(queues[_LENGTH, i] + extra_w / queues[_UNIT, i], 0.0)
    return q.price * extra_w + 0.5 * q.queue_price * queues[_UNIT, i] * length * length


@kernel
def _form(
    params: np.ndarray,
    users: Users,
    cells: Cells,
    d2d_gain: np.ndarray,
    offers: Offers,
    queues: np.ndarray,
    q: Queue,
    conflict: float,
) -> np.ndarray:
    """Each user's head. The first pass ranks the offers by what each gains on its own.

    Later passes grant them from the top, if they keep one of `_KEPT_SHARES` of that gain given the earlier grants.
    """
    p, n, direct_w = params[0], len(users.present), users.direct_power_w
    granted, draw = np.full(n, UNCLUSTERED), np.empty((n, 3))
    for i in range(n):
        draw[i, 0], draw[i, 1], draw[i, 2] = energy.cellular_draw(p, users, i, i)
    loss, order = np.zeros(len(offers.head)), np.arange(len(offers.head))
    formed, count = np.empty(n, np.int64), 0
    for granting in range(1 + len(_KEPT_SHARES)):
        for e in order:
            i, j = offers.member[e], offers.head[e]
            if not may_join(granted, i, j):
                continue
            old = (draw[j, 0], draw[j, 1], draw[j, 2])
            new = energy.add(old, (offers.relay[e, 0], offers.relay[e, 1], offers.relay[e, 2]))
            old_w, new_w = energy.power_w(p, old) - direct_w[j], energy.power_w(p, new) - direct_w[j]
            own_w = energy.power_w(p, (draw[i, 0], draw[i, 1], draw[i, 2])) - direct_w[i]
            saved = _drift(q, queues, i, own_w) - _drift(q, queues, i, offers.member_w[e] - direct_w[i])
            spent = _drift(q, queues, j, new_w) - _drift(q, queues, j, old_w)
            gain = offers.prbs[e] + (q.member_credit * saved - spent) * (p.energy_weight > 0)
            if gain <= 0 or new_w > max(queues[_ROOM, j], old_w):
                continue
            if not granting:
                loss[e] = -gain
                continue
            if conflict:
                gain -= conflict * conflict_prbs(p, users, cells, d2d_gain, offers, int64(e), formed[:count])
            if gain > -loss[e] * _KEPT_SHARES[granting - 1]:
                granted[i], granted[j], formed[count] = e, LEADING, e
                draw[j, 0], draw[j, 1], draw[j, 2] = new
                count += 1
        if not granting:
            order = np.argsort(loss, kind="mergesort")[: np.count_nonzero(loss)]
    head = np.arange(n)
    for e in formed[:count]:
        head[offers.member[e]] = offers.head[e]
    return head


class Margin(Policy):
    """Grants the links of largest measured gain first, once each has paid its margins and its energy.

    It acts on measurements alone. It is tuned for `D2DUrban-v1` under `phone_limits`, and for `D2DUrban-v0`
    otherwise. Under fixed interference measured gains are true, so it keeps no margin for them. It ignores
    throughput and role changes.

    Args:
        side_effects: Whether to start from the tuning that weighs `harm_prbs` and `relief_prbs`.
        conflict: The weight of what a link and those already granted would cost each other, by the measured gains
            between their phones. An observation lacks those, so `predict` needs 0. Without `side_effects` it is 0.
        **options: Fields of `Margins`, `Queue` and `Exposure` to replace.
    """

    def __init__(self, side_effects: bool = True, conflict: float | None = None, **options: float) -> None:
        if not isinstance(side_effects, bool):
            raise InputError(f"side_effects must be true or false, got {side_effects!r}")
        own = None if conflict is None else float(check_number("conflict", conflict, 0, 100))
        own_margins, own_queue, own_exposure = checked_options("margin", options, Margins, Queue, Exposure)

        def with_own(margins: Margins, queue: Queue, usual: float, exposure: Exposure) -> _Tuning:
            return _Tuning(
                margins._replace(**own_margins),
                queue._replace(**own_queue),
                usual * side_effects if own is None else own,
                exposure._replace(**own_exposure),
            )

        unlimited = with_own(*TUNED[side_effects], TUNED_CONFLICT, Exposure())
        self.margins, self.queue, self.conflict, self._exposure = unlimited
        self._limited = with_own(*LIMITED[side_effects], LIMITED_CONFLICT, LIMITED_EXPOSURE)
        self._own_margins = own_margins

    def _tuning(self, scenario: Scenario) -> _Tuning:
        unlimited = _Tuning(self.margins, self.queue, self.conflict, self._exposure)
        tuning = self._limited if scenario.phone_limits else unlimited
        if scenario.interference == "load":
            return tuning
        exact = Margins(setup=tuning.margins.setup, service=float(scenario.service_weight > 0))
        return tuning._replace(margins=exact._replace(**self._own_margins), conflict=0.0)

    def options_in(self, scenario: Scenario) -> dict[str, float]:
        """The value that each numeric option has in this scenario."""
        margins, queue, conflict, exposure = self._tuning(scenario)
        return margins._asdict() | queue._asdict() | exposure._asdict() | {"conflict": conflict}

    def reads_last_links(self, scenario: Scenario) -> bool:
        """Whether a kept link is worth more than a new one."""
        return self._tuning(scenario).margins.favour_kept(scenario)

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head."""
        margins, queue, conflict, (weight, former) = self._tuning(snapshot.scenario)
        offers, gain = find_offers(snapshot, margins), _NO_GAINS
        queues = _queues(snapshot.params, snapshot.users, snapshot.step, queue)
        if conflict:
            if snapshot.radio is None:
                raise InputError(
                    f"an observation lacks the gains that margin weighs: set conflict=0, or {USE_ASSIGN}"
                )
            gain = snapshot.radio.d2d_gain
            if weight:
                network = snapshot.params, snapshot.users, snapshot.cells, snapshot.radio
                offers.prbs[:] -= weight * exposure_prbs(*network, offers, abs(former))
        return _form(snapshot.params, snapshot.users, snapshot.cells, gain, offers, queues, queue, conflict)
