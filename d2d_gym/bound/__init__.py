"""An upper bound on any policy's score: the LP relaxation of a whole episode with the future known.

program.py states the linear program, search.py solves it approximately, and certificates.py turns each approximate
solution into a proven upper and lower bound on the optimum.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.bound.certificates import dual_value, primal_value
from d2d_gym.bound.program import Future, build_program
from d2d_gym.bound.search import guesses
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.scenario import Scenario

__all__ = ["Bound", "check_applies", "memory_bytes", "solve_bound", "upper_bound"]

MAX_SIZE = 100_000_000  # steps × users², which keeps the default area's program within about a gigabyte
_PAIR_BYTES = 110  # 40 of coefficients, 32 of the search's point, and the guesses being judged
_SLOT_BYTES = 600  # a user's share of a snapshot, and of the search's other rows and columns
_LINK_BYTES = 12  # where a scenario `needs_gains`, a snapshot holds the gain and φ between every two phones
_GAINS_BYTES = 1_000  # and three numbers for each user and site; this allows for 80 sites
_STEP_BYTES = 3_000  # the Python objects of one step
_SAMPLED_STEPS = 6
_SEED_MARGIN = 1.25  # other seeds and steps hold more pairs than those sampled
_SMALL_BYTES = 100 * 2**20  # A worker needs more than this anyway, so a smaller estimate is not refined.
_PLAN = np.dtype([("step", int), ("member", int), ("head", int), ("share", float)])
_ROUNDING = 1e-12  # added to the bound, since the simulator sums the same terms in another order


class Bound(NamedTuple):
    """The relaxation's optimum lies between `lower` and `score`.

    Attributes:
        score: No policy scores more.
        lower: The value of `plan`.
        prices: (users,) score per unit of each user's overconsumption, up to `energy_weight` / users.
        prices_per_j: (users,) the same per joule.
        plan: (pairs,) records of `step`, `member`, `head` and the `share` in (0, 1] to which the pair forms.
    """

    score: float
    lower: float
    prices: np.ndarray
    prices_per_j: np.ndarray
    plan: np.ndarray


def check_applies(scenario: Scenario) -> None:
    """Check that the bound covers this scenario.

    Raises:
        InputError: It has an own reward, a throughput term, interference that follows the load, files or
            delays, or `n_steps` × `n_users`² exceeds `MAX_SIZE`.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"the bound needs a Scenario, got {scenario!r}")
    if scenario.reward is not None:
        raise InputError(
            "the bound does not apply to an own reward: it covers PRB saving and the energy penalty"
        )
    if scenario.file_traffic:
        raise InputError(
            "the bound does not apply to file_traffic, whose waiting is not linear in the clusters: the policy "
            "'rollout' is the yardstick there"
        )
    if scenario.has_delays:
        raise InputError(
            "the bound does not apply with report_delay_steps, report_noise_db, link_setup_steps or head_standby_w: "
            "it takes each link as exactly known, up at once and free to hold"
        )
    usual = scenario.replace(max_prbs_head_dl=None, max_prbs_head_ul=None).head_limits
    if scenario.phone_limits or scenario.head_limits != usual:
        raise InputError(
            "the bound does not apply with phone_limits, max_prbs_head_dl or max_prbs_head_ul: "
            "a head's energy is then not linear in its members"
        )
    if scenario.throughput_weight:
        raise InputError(
            f"the bound does not apply to a reward with throughput_weight = {scenario.throughput_weight:g}: "
            "the throughput of an overloaded cell is not linear in the clusters"
        )
    if scenario.interference == "load":
        raise InputError(
            'the bound does not apply under interference = "load": one cluster changes what the others cost, so '
            "their gains do not add up. The policy 'search' is the yardstick there"
        )
    if (size := scenario.n_steps * scenario.n_users**2) > MAX_SIZE:
        raise InputError(f"the bound allows n_steps × n_users² up to {MAX_SIZE:,}, got {size:,}")


def memory_bytes(scenario: Scenario) -> int:
    """Estimate the memory that the bound of one seed takes, beyond that of the loaded libraries.

    Memory follows the number of pairs that could raise the score. Unless the scenario is small, they are counted
    at a few steps of one episode without clusters.

    Args:
        scenario: The task.

    Returns:
        Bytes at the peak, erring on the high side.

    Raises:
        InputError: The bound does not cover this scenario.
    """
    check_applies(scenario)
    n, n_steps = scenario.n_users, scenario.n_steps
    fixed, n_pairs = n_steps * (_STEP_BYTES + n * _SLOT_BYTES), n_steps * n * (n - 1)
    if scenario.needs_gains:
        fixed += n_steps * n * (n * _LINK_BYTES + _GAINS_BYTES)
    if n_pairs * _PAIR_BYTES > _SMALL_BYTES:
        future = Future(scenario, 0, stride=math.ceil(n_steps / _SAMPLED_STEPS))
        counts = [sum(len(block.gain) for block in future.pairs(step)) for step in future.snapshots]
        # The extra step allows for the list of all pairs in range, from which the useless ones are then dropped.
        n_pairs = min(n_pairs, int(_SEED_MARGIN * (n_steps + 1) * max(counts)))
    return fixed + n_pairs * _PAIR_BYTES


def upper_bound(scenario: Scenario, seed: int) -> float:
    """A score that no policy exceeds on this seed, in any action mode.

    Args:
        scenario: The task.
        seed: The episode, as given to `reset`.

    Raises:
        InputError: The bound does not cover this scenario.
    """
    return solve_bound(scenario, seed).score


def solve_bound(scenario: Scenario, seed: int, tolerance: float = 1e-3, max_restarts: int = 50) -> Bound:
    """Stop once the bound is proven to be within a share `tolerance` of the relaxation's optimum.

    The bound is valid however early the search stops. Charges for role changes and new links are left out, which
    only loosens it.

    Args:
        scenario: The task.
        seed: The episode, as given to `reset`.
        tolerance: The gap between `score` and `lower` at which to stop, as a share of `lower`.
        max_restarts: The most rounds of the search, each of 100 passes over the pairs.

    Returns:
        The bound, with the prices that prove it and a fractional plan that nearly reaches it.

    Raises:
        InputError: The bound does not cover this scenario, or an argument is out of range.
    """
    check_applies(scenario)
    check_number("tolerance", tolerance, 0)
    check_number("max_restarts", max_restarts, 1, whole=True)
    program, n = build_program(scenario, check_number("seed", seed, whole=True)), scenario.n_users
    pairs = program.pairs
    upper, lower, prices, x = 0.0, 0.0, np.zeros(n), np.zeros(len(pairs.gain))
    if (pairs.gain > 0).any():
        upper = math.inf
        for _, guess in zip(range(max_restarts), guesses(program), strict=False):
            if (value := dual_value(program, guess.price, guess.spill_price, guess.role_price)) < upper:
                upper, prices = value, np.minimum(guess.price, program.penalty)
            lower, x = max((lower, x), primal_value(program, guess.x), key=lambda found: found[0])
            if upper - lower <= tolerance * lower + _ROUNDING:
                break
    formed = pairs.take(x > 0)
    plan = np.rec.fromarrays([formed.member // n, formed.member % n, formed.head % n, x[x > 0]], dtype=_PLAN)
    per_j = np.divide(prices, program.direct_j, np.zeros(n), where=program.direct_j > 0)
    return Bound(upper + _ROUNDING, lower, prices, per_j, plan)
