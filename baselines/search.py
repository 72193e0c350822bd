"""`search`: a local search on the simulator's true outcome of the coming step."""

import math

import numpy as np

from d2d_gym.baselines.common import search_trials as T
from d2d_gym.baselines.common.local_search import Clustering, heads_of, improve, unclustered
from d2d_gym.baselines.common.observed import USE_ASSIGN
from d2d_gym.baselines.common.offers import Margins, checked_options, find_offers
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.baselines.priced import PriceCurve, curves_of, default_curve
from d2d_gym.env.parts import parts_of
from d2d_gym.env.preview import what_if
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario

# A decision at `effort=1` makes this many trials divided by the number of users, since a trial's time grows with
# them. The first is for load coupling or an own reward, where trials are slow.
_COUPLED_WORK, _ADDITIVE_WORK = 32_000, 500_000
_MOST_TRIALS = 4000  # enough to try nearly every clustering of a few users
_ROUNDS = 3  # of ranking and trying moves; under load coupling, each measures the links again
_CUTOFF = 0.5  # a move is tried if its estimated loss is under this share of the mover's own PRBs
_FEW_USERS = 24  # With at most so many users every move is tried, whatever its estimate.
_TIE_WEIGHT = 1e-4  # If the reward ignores PRBs, they still break ties, since a leaner network has more room.
# Side effects weigh more than 1, because interference echoes between cells beyond the first-order estimate.
_ESTIMATE = Margins(new_harm=1.3, kept_harm=1.3, relief=1.3, harm_cap=4.0, relief_cap=1.5)
_NO_MOVES, _NO_KICKS = np.zeros(0, np.int64), np.zeros((0, T.KICK_DRAWS))


def _measured_under(snapshot: Snapshot, head: np.ndarray) -> Snapshot:
    users, radio = T.remeasure(snapshot.params, snapshot.assumed_truth, head)
    s = snapshot
    again = Snapshot(s.scenario, s.step_model, users, s.cells, s.step, s.episode_seed, radio)
    again.candidates = snapshot.candidates
    return again


class Search(Policy):
    """Starts from the last clustering, and keeps each move that raises the coming step's true reward.

    It knows the model, with the interference that a clustering would cause, but no later step. Energy has the
    shadow prices of `priced`. An own reward is taken as it is, from `what_if`. Estimates decide which moves are
    tried first; trials that are left go to random moves.

    Args:
        effort: Scales the number of clusterings tried in a decision, and so its time.
        link_steps: A new link's signalling is spread over this many steps, or those that are left.
        candidates_only: Whether to try only each user's candidates, as a learner in the default action mode must.
        **curve: Fields of `PriceCurve` to replace.
    """

    candidates_only = False  # for the pickles of releases that lacked it

    def __init__(
        self, effort: float = 1.0, link_steps: float = 2.0, candidates_only: bool = False, **curve: float
    ) -> None:
        if not isinstance(candidates_only, bool):
            raise InputError(f"candidates_only must be true or false, got {candidates_only!r}")
        self.candidates_only = candidates_only
        self.effort = check_number("effort", effort, 0.01, 1000)
        self.link_steps = check_number("link_steps", link_steps, 1)
        (self._curve,) = checked_options("search", curve, PriceCurve)

    def reads_last_links(self, scenario: Scenario) -> bool:
        """Whether the reward may depend on them. Elsewhere they are only where the search starts."""
        return scenario.link_setup_prb_s > 0 or scenario.reward is not None

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head in the best clustering found."""
        s, n = snapshot.scenario, snapshot.n_users
        if not snapshot.knows_all_links:
            raise InputError(f"search needs this scenario's gains, which an observation lacks: {USE_ASSIGN}")
        if self.candidates_only and not snapshot.candidates.size:
            raise InputError(f"candidates_only needs the environment's own snapshot: {USE_ASSIGN}")
        slow = s.interference == "load" or s.phone_limits or s.reward is not None
        trials = min((_COUPLED_WORK if slow else _ADDITIVE_WORK) / n, _MOST_TRIALS)
        trials = math.ceil(self.effort * max(trials, n / 2))
        try_all = bool(n <= _FEW_USERS or s.throughput_weight or s.role_change_weight or s.reward is not None)
        curves = curves_of(snapshot, default_curve(s)._replace(**self._curve))
        if s.reward is not None:
            curves = np.zeros_like(curves) + [[0], [0], [1], [math.inf]]
            return _by_own_reward(snapshot, *self._set_up(snapshot, curves, True), trials)
        return self._by_model(snapshot, curves, try_all, trials)

    def _set_up(self, snapshot: Snapshot, curves: np.ndarray, every: bool) -> tuple[T.Task, Clustering]:
        s = snapshot.scenario
        setup = 1 / min(self.link_steps, max(s.n_steps - snapshot.step, 1))
        offers = find_offers(snapshot, _ESTIMATE._replace(setup=setup), every)
        if self.candidates_only:
            offers = offers.among(snapshot.candidates)
        params = snapshot.params.copy()
        params["saving_weight"] = s.saving_weight + s.waiting_weight * s.file_traffic or _TIE_WEIGHT
        params["link_setup_steps"] = 0  # or no new link would gain in the one step that a trial plays
        params["setup_prbs"] *= setup
        per_prb = params["saving_weight"].item() / (snapshot.prb_direct or 1.0)
        model = snapshot.step_model._replace(params=params)
        own_prbs = (snapshot.users.rate_bps * snapshot.users.phi).sum(axis=0)
        task = T.Task(
            model, snapshot.step + 1, snapshot.assumed_truth, snapshot.history, offers, per_prb, own_prbs
        )
        return task, unclustered(snapshot.params, snapshot.users, offers, per_prb, curves)

    def _by_model(self, snapshot: Snapshot, curves: np.ndarray, try_all: bool, trials: int) -> np.ndarray:
        by_load = snapshot.scenario.interference == "load"
        scarce = by_load or snapshot.scenario.phone_limits
        parts = parts_of(snapshot.scenario, at_mean_rates=True)
        cutoff, params, n = math.inf if try_all else _CUTOFF, snapshot.params, snapshot.n_users
        task, state = self._set_up(snapshot, curves, try_all)
        starts = [np.arange(n), snapshot.last_head, improve(params, state)]
        values = []
        for head in starts:
            T.adopt(params, state, head)
            values.append(T.true_value(parts, task, state))
        T.adopt(params, state, starts[np.argmax(values)])
        failed = np.zeros(0, np.int64)
        for rounds_left in range(_ROUNDS, 0, -1):
            if by_load and n > _FEW_USERS:
                head = heads_of(state)
                task, state = self._set_up(_measured_under(snapshot, head), curves, try_all)
                T.adopt(params, state, head)
            moves = T.ranked_moves(task, state, cutoff)
            names = np.append(state.member * n + state.head, np.arange(n) * (n + 1))[moves]
            if scarce and n > _FEW_USERS:  # Trials are scarce, so a failed move is not repeated.
                fresh = ~np.isin(names, failed)
                moves, names = moves[fresh], names[fresh]
            _, made, lost = T.try_moves(parts, task, state, moves, cutoff, trials // rounds_left, _NO_KICKS)
            trials, failed = trials - made, np.append(failed, names[lost])
        if trials > 0 and len(state.head):
            T.try_moves(parts, task, state, _NO_MOVES, cutoff, trials, _draws(snapshot, trials))
        return heads_of(state)


def _draws(snapshot: Snapshot, count: int) -> np.ndarray:
    return np.random.default_rng(snapshot.step).random((count, T.KICK_DRAWS))


def _by_own_reward(snapshot: Snapshot, task: T.Task, state: Clustering, trials: int) -> np.ndarray:
    """The search for a scenario's own reward function, which `what_if` evaluates in each trial."""
    params, known = snapshot.params, dict[bytes, float]()
    best, chosen = -math.inf, state.chosen.copy()

    def judge() -> bool:
        nonlocal best, chosen
        head = heads_of(state)
        if (key := head.tobytes()) not in known:
            known[key] = what_if(snapshot, head, "assignment")["reward"]
        if gained := known[key] > best:
            best, chosen = known[key], state.chosen.copy()
        T.restore(params, state, chosen)
        return gained

    judge()
    improve(params, state)
    judge()
    T.adopt(params, state, snapshot.last_head)
    judge()
    gained = True
    while gained and len(known) < trials:
        gained = False
        for move in T.ranked_moves(task, state, math.inf)[: trials - len(known)]:
            T.make_move(params, state, move, True)
            gained |= judge()
    for draws in _draws(snapshot, max(trials - len(known), 0) if len(state.head) else 0):
        T.kick(params, state, draws)
        judge()
    return heads_of(state)
