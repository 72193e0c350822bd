"""The paper's network: a link's cost follows from its length, and no link disturbs another."""

import functools
from collections.abc import Callable

import numpy as np

from d2d_gym.env import accounts, reward, shares
from d2d_gym.env import observe as show
from d2d_gym.env import outcome as O
from d2d_gym.env.requests import form_clusters
from d2d_gym.jit import formula, int64, kernel, loop
from d2d_gym.network import demand, energy, links, traffic
from d2d_gym.network.candidates import find_candidates, keep_gaining
from d2d_gym.network.params import Model, Params
from d2d_gym.network.result import Result, empty_result, find_roles
from d2d_gym.network.rows import Cells, Load, Users, copy_row
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.network.state import Episode, History, Reports, Truth
from d2d_gym.scenario import Scenario

NOTICE = "the simulator"

score = reward.score
report = O.report
commit = accounts.commit
begin = accounts.begin
measure = accounts.report_exactly


def outcome_maker(scenario: Scenario, size: int, whole: bool = True) -> Callable[[], O.Outcome]:
    """What makes the zeros that a step adds its results to."""
    return functools.partial(O.empty_outcome, size, scenario.n_users, scenario.n_cells, False)


def assumed_state(snapshot: Snapshot) -> tuple[Truth, History]:
    """What `grant`, `carry` and `score` read if the network is as the snapshot shows it."""
    return snapshot.assumed_truth, snapshot.history


@kernel
def new_result(model: Model, n_users: int, n_cells: int, whole: bool) -> Result:
    """Nobody is disturbed by what others send, so a result needs no activity."""
    return empty_result(n_users, n_cells, int64(0))


@formula
def grant(model: Model, t: int, truth: Truth, history: History, result: Result) -> int:
    """Grant each request whose head is in range, and return how many were rejected."""
    p = model.params[0]
    return form_clusters(
        p, model.tables, truth.users, result.head, result.users.link_m2, result.links.phi_mean
    )


@loop
def carry(model: Model, truth: Truth, result: Result) -> float:
    """Add up the PRBs and the power of each user's traffic. There is no fixed point, so its error is 0."""
    users, out, phi = truth.users, result.users, result.links.phi_mean
    find_roles(result.head, out.role)
    copy_row(users.phi_dl, out.phi_dl)
    copy_row(users.covered_dl, out.covered_dl)
    demand.load_cells(users, result.head, phi, result.load)
    demand.serve(users, truth.cells, result.head, result.load, result.used, out.served_bps)
    energy.cluster_power(model.params[0], users, result.head, phi, out.draw, out.power_w)
    return 0.0


@formula
def credit(
    p: Params, truth: Truth, history: History, result: Result, terms: reward.Terms, per_user: O.UserOutcome
) -> None:
    """Savings add up here, so each member's share of them is exact."""
    shares.share_gains(p, truth.users, truth.cells, history.users, result, terms, per_user)


@kernel
def _without_clusters(p: Params, users: Users, cells: Cells) -> None:
    n = len(users.present)
    head, phi = np.empty(n, np.int64), np.empty(n)
    for i in range(n):
        head[i], phi[i] = i, 0.0
    load = Load(cells.direct_load)
    energy.price_direct(p, users)
    demand.load_cells(users, head, phi, load)
    demand.serve(users, cells, head, load, cells.direct_used, users.direct_served_bps)


@formula
def move(model: Model, episode: Episode, t: int, truth: Truth) -> None:
    """Move the users, offer their traffic, associate them, and work out the step without clusters."""
    p, users = model.params[0], truth.users
    links.move(p, episode.paths, t, users)
    traffic.offer(episode.offered, t, users)
    links.connect(p, model.tables, episode.sites, len(truth.cells.prbs), episode.shadowing, users)
    _without_clusters(p, users, truth.cells)


@kernel
def _offer_candidates(
    p: Params, tables: np.ndarray, users: Users, index: np.ndarray, out: np.ndarray
) -> None:
    phi = np.empty(index.shape)
    find_candidates(p, tables, users, index, phi)
    if p.gaining:
        keep_gaining(p, tables, users, index, phi)
    show.observe_candidates(p, users, index, phi, out)


@formula
def observe(
    model: Model, episode: Episode, t: int, reports: Reports, by_assignment: bool, seen: show.Seen
) -> None:
    """Choose each user's candidates, and write the observation."""
    p = model.params[0]
    _offer_candidates(p, model.tables, reports.users, reports.candidates, seen.candidates)
    show.observe_mask(p, reports.users, reports.candidates, by_assignment, seen.action_mask)
    show.observe_basics(p, t, reports.users, reports.cells, seen)
