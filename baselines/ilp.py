"""Optimal clustering, the paper's problem (7), reduced to the pairs that are in conflict."""

import math
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pulp

from d2d_gym.baselines.common.greedy import largest_first
from d2d_gym.baselines.common.links import check_room
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.baselines.common.solver import TOLERANCE, solve_binary
from d2d_gym.fields import check_number
from d2d_gym.network.grants import assignment
from d2d_gym.network.pairs import Pairs
from d2d_gym.network.snapshot import Snapshot

MAX_OPEN_PAIRS = 400_000  # PuLP and HiGHS together take about 4 kB for each
# Handing a model to HiGHS and reading the answer cannot be interrupted, and takes up to twice as long as building
# it. So building may use a third of the time left.
_HANDOVER = 3


class Limits(NamedTuple):
    """Limits on each head: in every row, the loads of its pairs must add up to at most its room."""

    load: np.ndarray  # (pairs, rows), never negative
    room: np.ndarray  # (users, rows)

    def fits(self, pairs: Pairs, chosen: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """(users,) whether each has room for all of its pairs among `chosen`."""
        used = np.zeros_like(self.room)
        np.add.at(used, pairs.head[chosen], self.load[chosen])
        return (used <= self.room + slack).all(axis=1)


def _largest(users: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    largest = np.zeros(n)
    np.maximum.at(largest, users, values)
    return largest


def reduce_pairs(
    pairs: Pairs, live: np.ndarray, roomy: np.ndarray, deadline: float = math.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Drop pairs that no optimum needs; return each user's fallback pair (or -1) and the pairs still open.

    `roomy` marks the heads whose limits cannot bind. A fallback is a pair with such a head that will never be a
    member. A user takes it unless it ends up a head or in an open pair. At `deadline`, on the clock of
    `time.monotonic`, all that is left stays open.
    """
    n = len(roomy)
    fallback, floor = np.full(n, -1), np.zeros(n)
    while len(live) and time.monotonic() < deadline:
        member, head, gain = pairs.member[live], pairs.head[live], pairs.gain[live]
        best = np.maximum(floor, _largest(member, gain, n))
        safe = (best[head] == 0) & roomy[head]
        if safe.any():
            floor = np.maximum(floor, _largest(member[safe], gain[safe], n))
            taken = safe & (gain == floor[member])
            fallback[member[taken]] = live[taken]
            live = live[gain > floor[member]]
            continue
        # A user is never a head if all who could join it would gain less in total than its own fallback does.
        most = np.bincount(head, gain - floor[member], n)
        never_head = most < floor
        # A user is never a member if those who prefer it, and cannot be heads, would lose more than it could gain.
        first = gain == best[member]
        second = np.maximum(floor, _largest(member[~first], gain[~first], n))
        loyal = first & (most[member] == 0) & (np.bincount(member[first], minlength=n)[member] == 1)
        never_member = roomy & (best > 0) & (np.bincount(head, loyal * (gain - second[member]), n) > best)
        if not (never_head[head].any() or never_member.any()):
            break
        fallback[never_member], floor[never_member] = -1, 0.0
        live = live[~(never_head[head] | never_member[member])]
    return fallback, live


def build_problem(
    pairs: Pairs, live: np.ndarray, limits: Limits, roomy: np.ndarray, deadline: float = math.inf
) -> tuple[pulp.LpProblem, list[pulp.LpVariable]]:
    """Problem (7) with one binary for each pair in `live`: the most gain, which is the fewest PRBs.

    Raises `TimeoutError` once `time.monotonic` has passed `deadline`.
    """

    def in_time(items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            if time.monotonic() >= deadline:
                raise TimeoutError
            yield item

    problem = pulp.LpProblem("clusters", pulp.LpMaximize)
    joins = [problem.add_variable(f"y{e}", cat="Binary") for e in in_time(live)]
    problem += pulp.lpDot((pairs.gain[live] / pairs.gain[live].max()).tolist(), joins)
    options, suitors = defaultdict(list), defaultdict(list)
    for k, (i, j) in enumerate(zip(pairs.member[live].tolist(), pairs.head[live].tolist(), strict=True)):
        options[i].append(joins[k])
        suitors[j].append(k)
    for i, own in in_time(options.items()):
        if i not in suitors and len(own) > 1:
            problem += pulp.lpSum(own) <= 1
    for j, theirs in in_time(suitors.items()):
        direct: Any = 1
        if j in options:
            direct = problem.add_variable(f"x{j}", 0, 1)
            problem += pulp.lpSum([direct, *options[j]]) == 1
            for k in theirs:
                problem += joins[k] <= direct
        if not roomy[j]:
            for load, room in zip(limits.load[live[theirs]].T.tolist(), limits.room[j].tolist(), strict=True):
                if sum(load) > room:
                    problem += pulp.lpDot(load, [joins[k] for k in theirs]) <= room * direct
    return problem, joins


def check_solution(pairs: Pairs, chosen: np.ndarray, limits: Limits) -> None:
    """The constraints of problem (7) and the limits, checked without the solver's model."""
    members = pairs.member[chosen].tolist()
    single_hop = len(set(members)) == len(members) and set(members).isdisjoint(pairs.head[chosen].tolist())
    if not single_hop or not limits.fits(pairs, chosen, 10 * TOLERANCE).all():
        raise RuntimeError("HiGHS returned clusters that break the constraints")


class ILP(Policy):
    """The clusters that need the fewest PRBs in this step, whatever they cost in energy.

    It takes the measured gains to add up. Under `interference="load"` they do not, and it ignores the cost of new
    links, so with either it is no optimum of the true PRBs: `proven` then refers only to the measured problem.

    Without a proof in time, or with over `MAX_OPEN_PAIRS` pairs in conflict, it warns and returns the better of
    the solver's best clusters and those formed by the largest gain first.

    Args:
        time_limit_s: Seconds for one whole decision: listing and reducing the pairs, building the model and
            solving it. Only the listing and the greedy clusters, which any answer needs, are never cut short.

    Attributes:
        proven: Whether the last assignment was proven optimal. `optimal` is the same.
    """

    pair_bytes = 128  # for each pair that saves PRBs: the list, and the temporary arrays of `reduce_pairs`

    def __init__(self, time_limit_s: float = 60.0) -> None:
        self.time_limit_s = check_number("time_limit_s", time_limit_s, 0)
        self.optimal = False

    @property
    def proven(self) -> bool:
        """Whether the last assignment was proven optimal."""
        return bool(self.optimal)

    def limits(self, snapshot: Snapshot, pairs: Pairs) -> Limits:
        """The limits on each head. This class has none; a subclass may add some."""
        return Limits(np.empty((len(pairs.head), 0)), np.empty((snapshot.n_users, 0)))

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head. Sets `proven`."""
        deadline, self.optimal = time.monotonic() + self.time_limit_s, False
        check_room(self, snapshot, self.pair_bytes)
        # A member without gain can always go direct: that costs no PRBs and only unloads its head.
        pairs = snapshot.pairs()
        limits = self.limits(snapshot, pairs)
        live = np.flatnonzero((limits.load <= limits.room[pairs.head]).all(axis=1))
        roomy = limits.fits(pairs, live)
        fallback, live = reduce_pairs(pairs, live, roomy, deadline)
        chosen, self.optimal = fallback[fallback >= 0], not len(live)
        if len(live):
            contested = np.zeros(snapshot.n_users, bool)
            contested[pairs.member[live]] = contested[pairs.head[live]] = True
            reopened = contested[pairs.member[chosen]]
            live = np.concatenate([live, chosen[reopened]])
            found = [self._solve(pairs, live, limits, roomy, deadline), chosen[reopened]]
            if not self.optimal:
                found.append(largest_first(pairs, live, *limits))
                self._warn(len(live))
            chosen = np.concatenate([chosen[~reopened], max(found, key=lambda some: pairs.gain[some].sum())])
        check_solution(pairs, chosen, limits)
        return assignment(snapshot.n_users, pairs.member, pairs.head, chosen)

    def _solve(
        self, pairs: Pairs, live: np.ndarray, limits: Limits, roomy: np.ndarray, deadline: float
    ) -> np.ndarray:
        """The best of the `live` pairs that the solver finds by the deadline, which may be none."""
        best, start = live[:0], time.monotonic()
        if len(live) > MAX_OPEN_PAIRS:
            return best
        try:
            problem, joins = build_problem(pairs, live, limits, roomy, start + (deadline - start) / _HANDOVER)
        except TimeoutError:
            return best
        handover_s = (_HANDOVER - 1) * (time.monotonic() - start)
        for relaxed in (True, False):
            if self.optimal or (left_s := deadline - time.monotonic()) <= handover_s:
                break
            taken, self.optimal = solve_binary(problem, joins, left_s, relaxed)
            best = best if taken is None else live[taken]
        return best

    def _warn(self, n_open: int) -> None:
        cause = f" within time_limit_s={self.time_limit_s:g}"
        if n_open > MAX_OPEN_PAIRS:
            cause = f": over {MAX_OPEN_PAIRS:,} pairs were left in conflict, too many for the solver's memory"
        warnings.warn(f"the ILP was not proven optimal{cause}", stacklevel=3)
