"""A network with gains in which reports are late or noisy, links take time to set up, or heads draw standby power.

`result.head` holds the links that are granted, and `result.via` those of them that already carry traffic.
"""

import numpy as np

from d2d_gym.env import accounts, reward
from d2d_gym.env import outcome as O
from d2d_gym.env.parts import by_gains
from d2d_gym.jit import int64, kernel, loop
from d2d_gym.network import delivery, late_reports, traffic
from d2d_gym.network.interference import measured
from d2d_gym.network.params import Model, Params
from d2d_gym.network.result import Result, find_roles
from d2d_gym.network.rows import HEAD, copy_row, copy_rows, was_link
from d2d_gym.network.state import Episode, History, Reports, Truth

NOTICE = "the simulator with late reports and links that take time"

outcome_maker = by_gains.outcome_maker
assumed_state = by_gains.assumed_state
new_result = by_gains.new_result
score = by_gains.score
report = by_gains.report
move = by_gains.move
observe = by_gains.observe


@loop
def grant(model: Model, t: int, truth: Truth, history: History, result: Result) -> int:
    """A member is served directly until its link has been held for `link_setup_steps`."""
    rejected = by_gains.grant(model, t, truth, history, result)
    past, setup_steps = history.users, model.params[0].link_setup_steps
    for i in range(len(result.head)):
        age = past.link_age[i] if was_link(past, i, result.head[i]) else 0
        result.via[i] = result.head[i] if age >= setup_steps else i
    return rejected


@kernel
def _as_carried(result: Result) -> Result:
    """The same arrays, with only the links that carry traffic as its clustering."""
    r = result
    return Result(r.via, r.via, r.links, r.users, r.load, r.used, r.activity, r.files)


@loop
def stand_by(p: Params, result: Result) -> None:
    """Give the users their roles by the links that they hold, and the heads their standby power."""
    find_roles(result.head, result.users.role)
    for i in range(len(result.head)):
        result.users.power_w[i] += p.head_standby_w * (result.users.role[i] == HEAD)


@kernel
def carry(model: Model, truth: Truth, result: Result) -> float:
    """Carry the traffic over the links that are up."""
    error = by_gains.carry(model, truth, _as_carried(result))
    stand_by(model.params[0], result)
    return error


@kernel
def credit(
    p: Params, truth: Truth, history: History, result: Result, terms: reward.Terms, per_user: O.UserOutcome
) -> None:
    """A link that is being set up brings its member nothing yet, and costs it the signalling."""
    direct = reward.direct_prbs(truth.cells)
    for i in range(len(result.head) if direct else 0):
        if result.via[i] != result.head[i] and not was_link(history.users, i, result.head[i]):
            per_user.saving_share[i] = -p.saving_weight * p.setup_prbs / direct
            per_user.reward_share[i] += per_user.saving_share[i]
    by_gains.credit(p, truth, history, _as_carried(result), terms, per_user)


@loop
def commit(
    p: Params, t: int, truth: Truth, result: Result, per_user: O.UserOutcome, history: History
) -> None:
    """Book the step, and keep its gains until they are reported."""
    by_gains.commit(p, t, truth, result, per_user, history)
    if p.report_delay_steps:
        late_reports.keep_gains((t - 1) % p.report_delay_steps, truth.gains, history.gains)


@loop
def begin(model: Model, truth: Truth, history: History) -> None:
    """Before step 0 the gains are taken to have been those of step 0."""
    accounts.begin(model, truth, history)
    for slot in range(model.params[0].report_delay_steps):
        late_reports.keep_gains(slot, truth.gains, history.gains)


@kernel
def report_channels(
    p: Params, episode: Episode, t: int, truth: Truth, history: History, reports: Reports
) -> np.ndarray:
    """Report the history, the positions and the gains. Return the downlink's φ of the last report, 0 in outage."""
    users = reports.users
    last_phi = np.empty(len(users.present))
    for i in range(len(last_phi)):
        last_phi[i] = users.phi_dl[i] * users.covered_dl[i] if t else 0.0
    accounts.copy_history(history, reports)
    copy_rows(truth.users.class_bps, users.class_bps)
    late_reports.report_channels(p, episode, t, truth.gains, history.gains, users, reports.radio)
    return last_phi


@kernel
def work_out(p: Params, t: int, history: History, last_phi: np.ndarray, reports: Reports) -> None:
    """Work out all else from the reported gains and traffic: the step without clusters, and the links' costs."""
    users, cells, radio = reports.users, reports.cells, reports.radio
    assumed = Truth(users, cells, measured.gains_of(radio), None)
    needs_activity = t == 0 or p.file_traffic
    twin, error = by_gains.without_clusters(p, assumed, radio.harm.shape[1] if needs_activity else int64(0))
    delivery.keep_as_direct(twin, error, users, cells)
    if t == 0:  # The history's loads are those of the true step 1.
        copy_rows(cells.direct_load, cells.last_load)
        copy_rows(cells.direct_load, cells.last_direct_load)
        copy_row(cells.direct_covered_dl_bps, cells.last_covered_dl_bps)
    if p.by_load:
        measured.note_activity(history.activity if t else twin.activity, users, radio)
        if (
            p.file_traffic
        ):  # Files have no steady rate, so whom interference hurts is judged by the expected ones.
            copy_row(twin.activity.phones.dl_sensitivity, radio.phone_activity.dl_sensitivity)
            copy_row(
                twin.activity.cells.ul_sensitivity, radio.site_activity.ul_sensitivity[: len(cells.prbs)]
            )
        measured.measure(p, users, cells, radio)
    accounts.note_trend(last_phi, users)


@kernel
def measure(model: Model, episode: Episode, t: int, truth: Truth, history: History, reports: Reports) -> None:
    """Nothing is copied from the coming step's truth but the traffic that is offered."""
    p = model.params[0]
    last_phi = report_channels(p, episode, t, truth, history, reports)
    traffic.offer(episode.offered, t, reports.users)
    work_out(p, t, history, last_phi, reports)
