"""A network whose users download and upload files. Its links and its reports are those of `with_delays`."""

import functools
from collections.abc import Callable

import numpy as np

from d2d_gym.env import file_outcome, reward
from d2d_gym.env import observe as show
from d2d_gym.env import outcome as O
from d2d_gym.env.observe_files import observe_files
from d2d_gym.env.parts import by_gains, with_delays
from d2d_gym.jit import boolean, formula, int64, kernel, loop
from d2d_gym.network import delivery
from d2d_gym.network.files import arrivals, carrying
from d2d_gym.network.files.service import empty_file_result
from d2d_gym.network.files.state import FileTruth
from d2d_gym.network.interference import sidelink
from d2d_gym.network.params import Model, Params
from d2d_gym.network.result import Result, empty_links, empty_result
from d2d_gym.network.rows import clear, copy_row, copy_rows
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.network.state import LANES, Episode, History, Reports, Truth
from d2d_gym.scenario import Scenario

NOTICE = "the simulator with file traffic"


def outcome_maker(
    scenario: Scenario, size: int, whole: bool = True
) -> Callable[[], file_outcome.FileOutcome]:
    """What makes the zeros that a step adds its results to. Only a `whole` outcome has room for the files."""
    most_ended = 2 * scenario.n_users * scenario.queue_capacity * whole
    return functools.partial(file_outcome.empty_outcome, size, scenario.n_users, scenario.n_cells, most_ended)


@kernel
def new_result(model: Model, n_users: int, n_cells: int, whole: bool) -> Result:
    """Only a `whole` result has the activity, and the records of the files that end."""
    r = empty_result(n_users, n_cells, -(-n_users // LANES) * LANES if whole else int64(0))
    most_ended = 2 * n_users * model.params[0].queue_capacity if whole else int64(0)
    files = carrying.FileStep(empty_file_result(n_users, n_cells, most_ended), np.zeros(n_users), np.zeros(1))
    return Result(r.head, r.via, r.links, r.users, r.load, r.used, r.activity, files)


@loop
def grant(model: Model, t: int, truth: Truth, history: History, result: Result) -> int:
    """A user whose traffic takes another path than in the last step is stopped for `path_switch_s`."""
    p, past = model.params[0], history.users
    rejected = with_delays.grant(model, t, truth, history, result)
    start_s = result.files.start_s[0] = (t - 1) * p.step_s
    for i in range(len(result.via)):
        last_via = past.last_link[i] - 1 if past.link_age[i] > p.link_setup_steps else i
        result.files.stopped_until_s[i] = start_s + p.path_switch_s * (result.via[i] != last_via)
    return rejected


@formula
def carry(model: Model, truth: Truth, result: Result) -> float:
    """Serve the files over the links that are up. There is no fixed point, so its error is 0."""
    carrying.carry_files(model.params[0], truth, truth.files.queues, result)
    with_delays.stand_by(model.params[0], result)
    return 0.0


@formula
def score(
    p: Params, t: int, truth: Truth, history: History, result: Result, per_user: O.UserOutcome
) -> reward.FileTerms:
    """The terms of every network, and the waiting time saved."""
    waited_s = result.files.served.users.waited_s
    waiting = reward.reward_waiting(p, t, history.files.waits, waited_s, truth.files.twin_waited_s, per_user)
    return reward.FileTerms(reward.score(p, t, truth, history, result, per_user), waiting)


@loop
def credit(
    p: Params,
    truth: Truth,
    history: History,
    result: Result,
    terms: reward.FileTerms,
    per_user: O.UserOutcome,
) -> None:
    """`score` has given each user its own waiting time saved. Gains in PRBs or throughput are split equally."""
    for i in range(len(result.head)):
        per_user.saving_share[i] += terms.common.saving / len(result.head)
        per_user.reward_share[i] += (terms.common.saving + terms.common.throughput) / len(result.head)


@loop
def report(
    p: Params,
    truth: Truth,
    history: History,
    result: Result,
    rejected: int,
    error: float,
    terms: reward.FileTerms,
    outcome: file_outcome.FileOutcome,
) -> None:
    """The `info` of a network with gains, and that on the files."""
    o = outcome
    common = O.Outcome(o.head, o.counts, o.totals, o.per_user, o.load)
    by_gains.report(p, truth, history, result, rejected, error, terms.common, common)
    file_outcome.report(p, result.files.served, truth.files.twin_waited_s, terms.waiting, outcome)


@loop
def commit(
    p: Params, t: int, truth: Truth, result: Result, per_user: O.UserOutcome, history: History
) -> None:
    """Book the step and its waiting, and take the queues further."""
    with_delays.commit(p, t, truth, result, per_user, history)
    served, waits = result.files.served, history.files.waits
    copy_rows(served.queues.array, truth.files.queues.array)
    for i in range(len(result.head)):
        waits.waited_s[i] += served.users.waited_s[i]
        waits.direct_waited_s[i] += truth.files.twin_waited_s[i]
        for way in range(2):
            history.files.arrived_bits[way, i] = truth.users.rate_bps[way, i] * p.step_s
    for k in range(len(truth.cells.prbs)):
        history.files.busy_share[k] = min(served.cells.busy_s[k] / p.step_s, 1.0)


@kernel
def _serve_twin(model: Model, t: int, truth: Truth) -> None:
    """Play step t + 1 without clusters, on the twin's own queues."""
    p, users = model.params[0], truth.users
    twin = new_result(model, len(users.present), len(truth.cells.prbs), boolean(False))
    twin.files.start_s[0] = t * p.step_s
    for i in range(len(twin.via)):
        twin.via[i] = i
    carrying.carry_files(p, truth, truth.files.twin_queues, twin)
    delivery.keep_as_direct(twin, 0.0, users, truth.cells)
    copy_rows(twin.files.served.queues.array, truth.files.twin_queues.array)
    copy_row(twin.files.served.users.waited_s, truth.files.twin_waited_s)


@loop
def move(model: Model, episode: Episode, t: int, truth: Truth) -> None:
    """Move the users, find all gains, draw the coming step's files, and serve them in the twin."""
    p = model.params[0]
    by_gains.move_channels(model, episode, t, truth.users, truth.cells, truth.gains)
    if t == 0:
        arrivals.start(p, episode.seed[0], truth.files)
    arrivals.draw_step(p, t, truth.users, truth.files)
    _serve_twin(model, t, truth)


@loop
def begin(model: Model, truth: Truth, history: History) -> None:
    """Nobody has waited yet."""
    with_delays.begin(model, truth, history)
    clear(history.files.waits.array)
    clear(history.files.arrived_bits)
    for k in range(len(truth.cells.prbs)):
        history.files.busy_share[k] = 0.0


@kernel
def measure(model: Model, episode: Episode, t: int, truth: Truth, history: History, reports: Reports) -> None:
    """The network knows its queues at once and exactly, but neither the sessions nor the files to come."""
    p = model.params[0]
    last_phi = with_delays.report_channels(p, episode, t, truth, history, reports)
    copy_rows(history.files.waits.array, reports.files.history.waits.array)
    copy_row(history.files.busy_share, reports.files.history.busy_share)
    copy_rows(history.files.arrived_bits, reports.files.history.arrived_bits)
    arrivals.report_queues(p, t, truth.files, reports.files)
    arrivals.expect_traffic(p, reports.files, reports.users)
    with_delays.work_out(p, t, history, last_phi, reports)


@kernel
def observe(
    model: Model, episode: Episode, t: int, reports: Reports, by_assignment: bool, seen: show.Seen
) -> None:
    """Choose each user's candidates, and write the observation."""
    p = model.params[0]
    best = empty_links(reports.candidates.size)
    sidelink.find_candidates(p, reports.users, reports.cells, reports.radio, reports.candidates, best)
    observe_files(p, reports, best, seen)
    by_gains.show_reports(p, episode, t, reports, best, by_assignment, seen)


def assumed_state(snapshot: Snapshot) -> tuple[Truth, History]:
    """The waiting files on the reported channels, with none to come. The twin starts from the same queues."""
    truth, history = snapshot.assumed_truth, snapshot.history
    known, n = snapshot.files, snapshot.n_users
    unused = np.zeros(0)
    files = FileTruth(known.waiting, known.queues, known.queues.copy(), np.zeros(n), unused, None, None)  # type: ignore[arg-type]
    truth = Truth(truth.users.copy(), truth.cells.copy(), truth.gains, files)
    _serve_twin(snapshot.step_model, snapshot.step, truth)
    return truth, history._replace(files=known.history)
