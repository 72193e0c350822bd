"""A network with a gain for every link: 3GPP channels, own gains or a radio map, with or without load coupling."""

import functools
from collections.abc import Callable

from d2d_gym.env import accounts, reward, shares
from d2d_gym.env import observe as show
from d2d_gym.env import outcome as O
from d2d_gym.env.requests import form_linked
from d2d_gym.jit import formula, int64, kernel, loop
from d2d_gym.network import delivery, links, traffic
from d2d_gym.network.interference import coupled, measured, sidelink
from d2d_gym.network.params import Model, Params
from d2d_gym.network.radio import d2d_channel
from d2d_gym.network.result import Result, empty_links, empty_result
from d2d_gym.network.rows import Cells, Links, Users, copy_row, copy_rows
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.network.state import LANES, Activity, Episode, Gains, History, Reports, Truth
from d2d_gym.scenario import Scenario

NOTICE = "the simulator's 3GPP channels and load coupling"

score = reward.score


def outcome_maker(scenario: Scenario, size: int, whole: bool = True) -> Callable[[], O.Outcome]:
    """What makes the zeros that a step adds its results to."""
    return functools.partial(O.empty_outcome, size, scenario.n_users, scenario.n_cells)


def assumed_state(snapshot: Snapshot) -> tuple[Truth, History]:
    """What `grant`, `carry` and `score` read if the network is as the snapshot shows it."""
    return snapshot.assumed_truth, snapshot.history


@kernel
def new_result(model: Model, n_users: int, n_cells: int, whole: bool) -> Result:
    """A `whole` result says what each phone sent, since the next step is measured under that."""
    return empty_result(n_users, n_cells, -(-n_users // LANES) * LANES if whole else int64(0))


@formula
def grant(model: Model, t: int, truth: Truth, history: History, result: Result) -> int:
    """Grant each request whose ends hear each other, and return how many were rejected."""
    return form_linked(model.params[0], truth.users, truth.gains, result.head)


@formula
def carry(model: Model, truth: Truth, result: Result) -> float:
    """Settle the interference that the clustering causes, and return the fixed point's error."""
    return delivery.deliver(model.params[0], truth, result)


@kernel
def credit(
    p: Params, truth: Truth, history: History, result: Result, terms: reward.Terms, per_user: O.UserOutcome
) -> None:
    """A member's share rests on what its own cellular links would cost under the step's interference.

    Those links are idle, so they are measured here, and the result gets their costs.
    """
    if not p.by_load:
        shares.share_gains(p, truth.users, truth.cells, history.users, result, terms, per_user)
        return
    users, radio = measured.measured_under(p, truth, result.activity)
    copy_rows(users.phi, result.users.phi)
    copy_rows(users.covered, result.users.covered)
    shares.share_gains(p, users, truth.cells, history.users, result, terms, per_user)
    shares.credit_side_effects(p, users, truth.cells, radio, result, terms, per_user)


@formula
def report(
    p: Params,
    truth: Truth,
    history: History,
    result: Result,
    rejected: int,
    error: float,
    terms: reward.Terms,
    outcome: O.Outcome,
) -> None:
    """The `info` of every network, and each phone's air time and radiated power."""
    O.report(p, truth, history, result, rejected, error, terms, outcome)
    per_user = O.UserOutcome(outcome.per_user)
    copy_row(result.users.air_time, per_user.air_time)
    copy_row(result.users.radiated_w, per_user.radiated_w)


@loop
def _keep_activity(p: Params, activity: Activity, history: History) -> None:
    if p.by_load:
        copy_rows(activity.phones.array, history.activity.phones.array)
        copy_rows(activity.cells.array, history.activity.cells.array)


@formula
def commit(
    p: Params, t: int, truth: Truth, result: Result, per_user: O.UserOutcome, history: History
) -> None:
    """Book the step, and keep its activity."""
    accounts.commit(p, t, truth, result, per_user, history)
    _keep_activity(p, result.activity, history)


@kernel
def without_clusters(p: Params, truth: Truth, width: int) -> tuple[Result, float]:
    """The result if all stay direct, with an activity of this width, and the error of its fixed point."""
    twin = empty_result(len(truth.users.present), len(truth.cells.prbs), width)
    for i in range(len(twin.head)):
        twin.head[i] = i
    return twin, delivery.deliver(p, truth, twin)


@formula
def move_channels(model: Model, episode: Episode, t: int, users: Users, cells: Cells, gains: Gains) -> None:
    """Move the users, find all gains, and associate the users."""
    p, tables, around = model.params[0], model.tables, episode.surroundings
    links.move(p, episode.paths, t, users)
    coupled.attach(
        p, tables, episode.sites, len(cells.prbs), episode.shadowing, around, users, gains.site_gain
    )
    d2d_channel.d2d_gains(p, tables, around, users, gains.d2d_gain)


@kernel
def move(model: Model, episode: Episode, t: int, truth: Truth) -> None:
    """Go to the next channels and traffic, and work out the step without clusters."""
    move_channels(model, episode, t, truth.users, truth.cells, truth.gains)
    traffic.offer(episode.offered, t, truth.users)
    twin, error = without_clusters(model.params[0], truth, int64(0))
    delivery.keep_as_direct(twin, error, truth.users, truth.cells)


@kernel
def begin(model: Model, truth: Truth, history: History) -> None:
    """The first step is measured under the activity of the network without clusters."""
    accounts.begin(model, truth, history)
    twin, _ = without_clusters(model.params[0], truth, truth.gains.d2d_gain.shape[1])
    _keep_activity(model.params[0], twin.activity, history)


@loop
def measure(model: Model, episode: Episode, t: int, truth: Truth, history: History, reports: Reports) -> None:
    """Under load coupling, a policy sees the coming step's channels under the last step's interference."""
    p = model.params[0]
    accounts.copy_state(truth, history, reports)
    if p.by_load:
        measured.note_activity(history.activity, reports.users, reports.radio)
        measured.measure(p, reports.users, reports.cells, reports.radio)
    accounts.note_trend(history.users.phi_dl, reports.users)


@formula
def show_reports(
    p: Params, episode: Episode, t: int, reports: Reports, best: Links, by_assignment: bool, seen: show.Seen
) -> None:
    """Write the observation. `best` has the candidates' links."""
    users, cells, candidates, radio, _ = reports
    if by_assignment:
        show.observe_linked(p, users, radio, seen.action_mask)
    else:
        show.observe_mask(p, users, candidates, by_assignment, seen.action_mask)
    show.observe_links(p, users, cells, radio, candidates, best, seen.candidates)
    show.observe_extended(p, users, cells, radio, episode.surroundings.phone, seen.users, seen.cells)
    show.observe_basics(p, t, users, cells, seen)


@kernel
def observe(
    model: Model, episode: Episode, t: int, reports: Reports, by_assignment: bool, seen: show.Seen
) -> None:
    """Choose each user's candidates, and write the observation."""
    p = model.params[0]
    best = empty_links(reports.candidates.size)
    sidelink.find_candidates(p, reports.users, reports.cells, reports.radio, reports.candidates, best)
    show_reports(p, episode, t, reports, best, by_assignment, seen)
