"""What other requests would do in the coming step, by its own `grant`, `carry` and `score`. Nothing is changed."""

import numpy as np

from d2d_gym.env.outcome import Outcome
from d2d_gym.env.parts import parts_of
from d2d_gym.env.requests import read_requests
from d2d_gym.env.simulator import Simulator
from d2d_gym.env.transition import play_each_of
from d2d_gym.jit import of_network
from d2d_gym.network.params import Model
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.network.state import History, Truth
from d2d_gym.scenario import Scenario


def _outcomes(
    scenario: Scenario,
    model: Model,
    t: int,
    truth: Truth,
    history: History,
    requests: np.ndarray,
    shares: bool,
) -> Outcome:
    parts = parts_of(scenario)
    outcomes = parts.outcome_maker(scenario, len(requests), shares)()
    outcomes.head[:] = requests
    play_each_of(parts)(model, t, truth, history, outcomes, shares)
    return outcomes


def predicted_outcomes(snapshot: Snapshot, requests: np.ndarray, shares: bool = False) -> Outcome:
    """The outcome of each of (Q, N) requests, if the network is as the snapshot shows it.

    A request is a head, the user's own index, or -1 for one that is rejected. Without `shares`, the users' shares of
    the reward hold only their own charges.
    """
    truth, history = parts_of(snapshot.scenario).assumed_state(snapshot)
    return _outcomes(
        snapshot.scenario, snapshot.step_model, snapshot.step + 1, truth, history, requests, shares
    )


def without_each_link(
    simulator: Simulator, b: int, choices: np.ndarray
) -> tuple[np.ndarray, Outcome, Outcome]:
    """Network b's M members under these (N,) checked choices, its outcome, and the M outcomes if one stays direct.

    The outcomes have true rewards, powers and overconsumption, but no shares of the network's gains.
    """
    w, n = simulator.worlds, simulator.scenario.n_users
    step = w.scenario, w.model, int(w.clock[b]) + 1, of_network(w.truth, b), of_network(w.history, b)
    requests = np.empty((1, n), np.int64)
    read_requests(
        w.model.params[0], w.candidates[b], choices, simulator.action_mode == "assignment", requests[0]
    )
    whole = _outcomes(*step, requests, shares=False)
    members = np.flatnonzero(whole.head[0] != np.arange(n))
    requests = whole.head.repeat(len(members), axis=0)
    requests[np.arange(len(members)), members] = members
    return members, whole, _outcomes(*step, requests, shares=False)
