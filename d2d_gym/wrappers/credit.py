"""How a network's reward is split among its users and over time. The episode's total stays the same.

The credit "difference" is the exception: it is no split, but asks the simulator what each link adds.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from d2d_gym.env.actions import choices_of
from d2d_gym.env.counterfactual import without_each_link
from d2d_gym.env.outcome import REWARD, Outcome
from d2d_gym.env.simulator import Simulator
from d2d_gym.errors import InputError
from d2d_gym.fields import check_choice
from d2d_gym.scenario import Scenario

CREDITS = ("cluster", "members", "own", "team", "difference")
# The part of a cluster's result that goes to its head. With a half, a user weighs the cluster that it could lead
# and the one that it could join on the same scale.
_HEAD_PART = {"cluster": 0.5, "members": 0.0, "difference": 0.0}


def split(share: np.ndarray, head: np.ndarray, credit: str) -> np.ndarray:
    """Move shares among the users of each network, keeping the network's sum.

    Args:
        share: (B, N) each user's own share, such as `info["reward_share"]`.
        head: (B, N) `info["head"]`.
        credit: One of `CREDITS`; see `PerUser`. "difference" splits as "members" does.

    Returns:
        (B, N) what each user gets.
    """
    size, n = head.shape
    if credit == "own":
        return share
    if credit == "team":
        return np.repeat(share.mean(axis=1, keepdims=True), n, axis=1)
    member = (head != np.arange(n)).ravel()
    head, own = (head + n * np.arange(size)[:, None]).ravel(), share.ravel()
    members = np.bincount(head[member], minlength=size * n)
    with_heads = own + (own / np.maximum(members, 1))[head]
    of_cluster = np.bincount(head, own, size * n)
    part = _HEAD_PART[credit]
    others = np.where(members > 0, part * of_cluster, own)
    return np.where(member, (1 - part) * with_heads, others).reshape(size, n)


def _deferred_charges(results: Mapping[str, np.ndarray], t: Any, scenario: Scenario) -> np.ndarray:
    """(B, N): the part of each user's charges after step t that the rest of the episode could make up for."""
    excess = results["overconsumption"] - scenario.energy_budget
    # A user has been charged for t · excess, and each step that is left could make up for `budget` of it.
    covered = np.clip(t * excess, 0, (scenario.n_steps - t) * scenario.energy_budget)
    return scenario.energy_weight * results["cost_share"] / np.where(excess > 0, excess, 1) * covered


class Credit:
    """Turns the results of each step into rewards and costs for single users.

    The reward charges a user as soon as it is over its energy budget, and refunds the charge as the user gets back
    under it. Only what is left at the end counts towards the score, but a learner that discounts hardly sees the
    refund. With `defer_charges`, a user is charged only for what the rest of the episode's budget cannot cover.

    Args:
        credit: One of `CREDITS`; see `PerUser`.
        defer_charges: As above. An own `reward` is never deferred.

    Raises:
        InputError: For another value of either.
    """

    def __init__(self, credit: str, defer_charges: bool) -> None:
        check_choice("credit", credit, CREDITS)
        if not isinstance(defer_charges, bool | np.bool_):
            raise InputError(f"defer_charges must be True or False, got {defer_charges!r}")
        self.credit, self.defer_charges = credit, bool(defer_charges)
        self._deferred = self._differences = np.zeros(())

    def check(self, scenario: Scenario) -> None:
        """Refuse a scenario that this credit cannot serve."""
        if self.credit == "difference" and scenario.reward is not None:
            raise InputError(
                'credit="difference" needs the built-in reward: let an own reward return its shares'
            )

    def before_step(self, simulator: Simulator, actions: Any) -> None:
        """Call it with the batch's actions before each step. "difference" asks the simulator here."""
        if self.credit != "difference" or not simulator.started.all():
            return
        s, worlds = simulator.scenario, simulator.worlds
        self.check(s)
        choices = choices_of(actions, s, simulator.action_mode, worlds.candidates)
        self._differences = np.zeros(choices.shape)
        for b in np.flatnonzero(worlds.clock < s.n_steps).tolist():
            members, whole, without = without_each_link(simulator, b, choices[b])
            t = worlds.clock[b] + 1
            self._differences[b, members] = self._total(whole, t, s) - self._total(without, t, s)

    def _total(self, outcome: Outcome, t: int, scenario: Scenario) -> np.ndarray:
        """Each outcome's reward, up to what earlier steps have fixed."""
        deferred = _deferred_charges(outcome.infos(), t, scenario).sum(axis=1) if self.defer_charges else 0.0
        return outcome.totals[:, REWARD] + deferred

    def rewards(self, results: Mapping[str, np.ndarray], step: np.ndarray, scenario: Scenario) -> np.ndarray:
        """Each user's reward, (B, N). Call it once for each step.

        Args:
            results: The step's infos, each with a leading axis of B.
            step: (B,) which step of its episode that was, from 1; 0 where the step only began an episode.
            scenario: The task.
        """
        if self.credit == "difference":
            return np.where(step[:, None] > 0, self._differences, 0.0)
        share = results["reward_share"]
        if self.defer_charges and scenario.reward is None:
            before = np.where(step[:, None] > 1, self._deferred, 0)
            self._deferred = _deferred_charges(results, step[:, None], scenario)
            share = share + self._deferred - before
        return split(share, results["head"], self.credit)

    def costs(self, results: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each user's part of `info["cost"]`, (B, N)."""
        return split(results["cost_share"], results["head"], self.credit)
