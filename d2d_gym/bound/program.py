"""A whole episode as one linear program.

A *slot* is one user at one step, and a *pair* is a member and a head in D2D range at one step. Energies are shares
of what the user would spend in the whole episode without clustering. With x the pairs formed and y the heads:

    maximise    gain · x − penalty · Σ excess
    subject to  y[slot] + Σ x[pairs with this member] ≤ 1                       one role in each slot
                x[pair] ≤ y[its head]
                Σ shift · x[pairs with this head] − spill[slot] ≤ slack[slot]   the max in a head's power
                Σ member_cost · x + Σ head_cost · x + Σ spill − excess[user] ≤ budget

A head's power depends on the busier of its two bands. `head_cost` is what a member adds in the band that is busier
without members. The other band is behind by `slack`, and each member closes that gap by `shift`. If it overtakes,
`spill` is the energy that this adds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.network import pairs as network
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario

_BLOCK = 2**18  # pairs handled at once, which keeps the temporary arrays to some tens of megabytes


class Pairs(NamedTuple):
    """The program's columns x: one for each pair that could raise the score."""

    member: np.ndarray  # (pairs,) slot: step · users + user
    head: np.ndarray  # (pairs,) slot
    gain: np.ndarray  # (pairs,) in score
    member_cost: np.ndarray  # (pairs,) the member's added energy, mostly negative
    head_cost: np.ndarray  # (pairs,) the head's added energy
    shift: np.ndarray  # (pairs,)

    def take(self, chosen: np.ndarray) -> "Pairs":
        """The pairs that a mask or an index array selects."""
        return Pairs(*(column[chosen] for column in self))


class Program(NamedTuple):
    """The coefficients of one episode's linear program."""

    pairs: Pairs
    slack: np.ndarray  # (slots,)
    direct_j: np.ndarray  # (users,) energy without clustering; 0 for a user who never appears
    penalty: float  # per user and unit of excess
    budget: float


class Future:
    """All of an episode, from playing it without clusters: actions change neither movement nor traffic.

    It keeps the snapshot of every `stride`-th step.
    """

    def __init__(self, scenario: Scenario, seed: int, stride: int = 1) -> None:
        env, direct = D2DClusterEnv(scenario), np.zeros(scenario.n_users, np.int64)
        env.reset(seed=seed)
        self.snapshots = []
        for step in range(scenario.n_steps):
            if step % stride == 0:
                self.snapshots.append(env.snapshot())
            env.step(direct)
        self.direct_j = direct_j = env.snapshot().direct_energy_j
        self.per_watt = np.divide(scenario.step_s, direct_j, np.zeros_like(direct_j), where=direct_j > 0)
        self.penalty = scenario.energy_weight / max(1, int(np.count_nonzero(direct_j)))

    def slack(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) how far each user's quieter band lags its busier one."""
        if snapshot.scenario.duplex == "half":
            return np.zeros(snapshot.n_users)
        no_user, no_value = np.empty(0, np.int64), np.empty(0)
        own = snapshot.pair_power(network.Pairs(no_user, no_user, no_user, no_value, no_value)).own_draw
        return np.abs(own[:, 0] - own[:, 1]) * self.per_watt

    def pairs(self, snapshot: Snapshot) -> Iterator[Pairs]:
        """The pairs of one step that could raise the score, in at least one block."""
        return (self._columns(snapshot, block) for block in snapshot.pairs(-np.inf).blocks(_BLOCK))

    def _columns(self, snapshot: Snapshot, found: network.Pairs) -> Pairs:
        s, per_watt, member, head = snapshot.scenario, self.per_watt, found.member, found.head
        own, relay, member_w = snapshot.pair_power(found)
        if s.duplex == "half":
            head_w, shift_w = relay.sum(axis=1), np.zeros(len(head))
        else:
            downlink = own[head, 0] >= own[head, 1]
            busier_w = np.where(downlink, relay[:, 0], relay[:, 1])
            head_w, shift_w = busier_w + relay[:, 2], np.where(downlink, relay[:, 1], relay[:, 0]) - busier_w
        per_prb = s.saving_weight / (s.n_steps * snapshot.prb_direct) if snapshot.prb_direct > 0 else 0.0
        first = snapshot.step * s.n_users
        pairs = Pairs(
            (first + member).astype(np.int32),
            (first + head).astype(np.int32),
            per_prb * found.gain,
            (member_w - snapshot.direct_power_w[member]) * per_watt[member],
            head_w * per_watt[head],
            shift_w * per_watt[head],
        )
        # A pair that loses PRBs can still raise the score by sparing its member's battery. One that loses even at
        # the highest price of energy can be dropped, since leaving it out never raises its head's power.
        return pairs.take(pairs.gain - self.penalty * np.minimum(pairs.member_cost, 0) > 0)


def build_program(scenario: Scenario, seed: int) -> Program:
    """The program of the episode that `seed` stands for."""
    future = Future(scenario, seed)
    blocks = [block for snapshot in future.snapshots for block in future.pairs(snapshot)]
    pairs = Pairs(*map(np.concatenate, zip(*blocks, strict=True)))
    slack = np.concatenate([future.slack(snapshot) for snapshot in future.snapshots])
    return Program(pairs, slack, future.direct_j, future.penalty, scenario.energy_budget)
