"""`rollout`: tries links on the true state over several steps, with arrivals that it draws itself."""

import numpy as np

from d2d_gym.baselines.backlog import Weights, check_queues_known, energy_prices, link_worths
from d2d_gym.baselines.common import rollout_trials as T
from d2d_gym.baselines.common.offers import checked_options, list_pairs
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.baselines.search import Search
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.network.pairs import Pairs
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario

_SMOOTHING = 0.8  # the weight of earlier steps in how busy a cell is taken to be
# The options of `backlog` that this rule reads. `benchmarks/tune_rules.py` found the prices, in the second line.
_TUNED = Weights(queue=0.289, exponent=1.229, crowding=1.757, d2d=1.0, new_margin=0.0, kept_margin=0.063)
_TUNED = _TUNED._replace(credit=0.629, level=-0.977, width=0.379, least_width_j=0.096, member_credit=0.042)


class Rollout(Policy):
    """Keeps the last links, and makes each change that lowers the simulated waiting time and the price of the energy.

    It is of the track `simulator`: give it `snapshot(truth=True)`, as `compare` does. It then knows the channel and
    who is in a session, but neither the files to come nor how the users will move. Estimates of `backlog` say which
    links are tried. Without `file_traffic` it plays as `search`.

    Args:
        horizon: The steps that a trial plays once a new link would be up.
        samples: How often each trial is played, on arrivals that all trials share.
        tries: The new heads that are tried for each user.
        least_s: The waiting time that a new link must save in a trial, for each step of the horizon.
        candidates_only: Whether to try only each user's candidates, as a learner in the default action mode must.
        **weights: Fields of `backlog.Weights` to replace, which set the prices of energy.
    """

    reads_truth = True

    def __init__(
        self,
        horizon: int = 3,
        samples: int = 6,
        tries: int = 1,
        least_s: float = 0.057,
        candidates_only: bool = False,
        **weights: float,
    ) -> None:
        self._steady = Search(candidates_only=candidates_only)
        self.candidates_only = candidates_only
        self.horizon = check_number("horizon", horizon, 1, 100, whole=True)
        self.samples = check_number("samples", samples, 1, 1000, whole=True)
        self.tries = check_number("tries", tries, 1, 100, whole=True)
        self.least_s = check_number("least_s", least_s, 0)
        (given,) = checked_options("rollout", weights, Weights)
        self.weights = _TUNED._replace(**given)
        self.reset()

    def reset(self) -> None:
        """Forget how busy the cells were."""
        self._busy_share = np.zeros(0)

    def options_in(self, scenario: Scenario) -> dict[str, float]:
        """The value that each number among the options has."""
        return self.weights._asdict() | {"least_s": self.least_s}

    def reads_last_links(self, scenario: Scenario) -> bool:
        """They are where it starts."""
        return scenario.file_traffic or self._steady.reads_last_links(scenario)

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head."""
        s = snapshot.scenario
        if not s.file_traffic:
            return self._steady.assign(snapshot)
        check_queues_known(snapshot, "rollout")
        if snapshot.in_session is None:
            raise InputError("rollout needs the true state: call assign(env.unwrapped.snapshot(truth=True))")
        busy_share = snapshot.files.history.busy_share
        if snapshot.step <= 1 or len(self._busy_share) != len(busy_share):
            self._busy_share = busy_share
        self._busy_share = _SMOOTHING * self._busy_share + (1 - _SMOOTHING) * busy_share
        price = energy_prices(snapshot, self.weights)
        head, moves = self._moves(snapshot, self._pairs(snapshot), price)

        now_s, horizon_s = snapshot.step * s.step_s, self.horizon * s.step_s
        span_s = now_s, now_s + s.link_setup_steps * s.step_s + horizon_s
        sources = snapshot.files, snapshot.in_session, snapshot.users.present
        arrivals = T.draw_arrivals(snapshot.params, *sources, span_s, snapshot.step, self.samples)
        of_sites = np.ones(len(snapshot.radio.site_gain))
        of_sites[: len(busy_share)] = self._busy_share
        future = T.Future(now_s, horizon_s, arrivals, price, of_sites)
        least_s = self.least_s * self.horizon
        T.try_links(snapshot.params, snapshot.assumed_truth, snapshot.files, future, head, moves, least_s)
        return head

    def _pairs(self, snapshot: Snapshot) -> Pairs:
        pairs = list_pairs(snapshot)
        if not self.candidates_only:
            return pairs
        offered = (snapshot.candidates[pairs.member] == pairs.head[:, None]).any(axis=1)
        return Pairs(pairs.start, *(column[offered] for column in pairs[1:]))

    def _moves(self, snapshot: Snapshot, pairs: Pairs, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last links that can be kept, and the moves: to end each of them, and then the best new links."""
        s, w = snapshot.scenario, self.weights
        head = np.arange(snapshot.n_users)
        kept = snapshot.last_head[pairs.member] == pairs.head
        head[pairs.member[kept]] = pairs.head[kept]
        files_per_s = s.files_per_s / s.session_share * np.asarray(snapshot.in_session)
        files_per_s += w.queue * snapshot.files.backlog.queued_dl_bits / (8e6 * s.file_mbyte)
        network = snapshot.params, snapshot.users, snapshot.cells, pairs
        worth = link_worths(*network, files_per_s, snapshot.users.phi_dl, self._busy_share, price, w)
        worth -= price[pairs.head] * s.head_standby_w
        to_beat = np.zeros(snapshot.n_users)
        to_beat[pairs.member[kept]] = worth[kept].clip(0)
        new = np.flatnonzero((worth > to_beat[pairs.member]) & (head[pairs.head] == pairs.head))
        new = new[np.lexsort((-worth[new], pairs.member[new]))]
        rank = np.arange(len(new)) - np.searchsorted(pairs.member[new], pairs.member[new])
        new = new[rank < self.tries]
        new = new[np.argsort(-worth[new], kind="stable")]
        members = np.concatenate([pairs.member[kept], pairs.member[new]])
        return head, np.column_stack([members, np.concatenate([pairs.member[kept], pairs.head[new]])])
