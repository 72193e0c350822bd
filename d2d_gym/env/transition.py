"""The compiled step and reset of the networks in a batch.

`advance` serves scenarios in which a link's cost follows from its length, and `advance_coupled` those that
need the gain of every link. They share the state, the accounts and the observation, and are separate so that a program
compiles only the one it uses.
"""

import numpy as np

from d2d_gym.env import accounts, observe
from d2d_gym.env.observe import Seen
from d2d_gym.env.outcome import Outcome, read_requests
from d2d_gym.env.threads import claim
from d2d_gym.jit import announced, boolean, kernel, loop
from d2d_gym.network import delivery, demand, energy, links, traffic
from d2d_gym.network import rows as R
from d2d_gym.network.candidates import find_candidates, keep_gaining
from d2d_gym.network.interference import coupled, measured, sidelink
from d2d_gym.network.params import Model, Params
from d2d_gym.network.radio import d2d_channel
from d2d_gym.network.state import Air, State, Surroundings, air_of, surroundings_of

# What to do with each network.
ACT, BEGIN, LOOK = range(3)  # apply an action; set up step 0 of a freshly drawn network; only observe


@kernel
def _without_clusters(p: Params, user: np.ndarray, cell: np.ndarray) -> None:
    """Powers and loads without clustering."""
    head, phi = np.empty(user.shape[1], np.int64), np.empty(user.shape[1])
    for i in range(len(head)):
        head[i], phi[i] = i, 0.0
    energy.price_direct(p, user)
    demand.load_cells(user, head, phi, cell[R.DIRECT_DL :])
    demand.serve_direct(user, cell)


@kernel
def _offer_candidates(
    p: Params, tables: np.ndarray, user: np.ndarray, index: np.ndarray, out: np.ndarray
) -> None:
    phi = np.empty(index.shape)
    find_candidates(p, tables, user, index, phi)
    if p.gaining:
        keep_gaining(p, tables, user, index, phi)
    observe.observe_candidates(p, user, index, phi, out)


@loop
def _observe(p: Params, t: int, user: np.ndarray, cell: np.ndarray, seen: Seen, b: int) -> None:
    observe.observe_cells(cell, seen.cells[b])
    observe.observe_users(p, user, cell, seen.users[b])
    seen.time[b, 0], seen.time[b, 1] = 1 - t / p.n_steps, 1 / p.n_steps


@announced("the simulator")
@loop
def advance(
    thread: int,
    runs: np.ndarray,
    todo: np.ndarray,
    actions: np.ndarray,
    by_assignment: bool,
    model: Model,
    state: State,
    outcome: Outcome,
    seen: Seen,
    field: np.ndarray | None,
) -> None:
    """Advance each network that `thread` claims. `field` is the shadowing, or None."""
    p, tables = model.params[0], model.tables
    while True:
        b = claim(thread, runs)
        if b < 0:
            return
        user, cell, candidates = state.user[b], state.cell[b], state.candidates[b]
        if todo[b] == ACT:
            state.clock[b] += 1
            read_requests(p, candidates, actions[b], by_assignment, outcome.head[b])
            accounts.apply(p, tables, state.clock[b], user, cell, outcome, b)
        if todo[b] != LOOK:
            links.move(p, state.paths[b], state.clock[b], user)
            traffic.offer(state.offered[b], state.clock[b], user)
            links.connect(p, tables, state.sites[b], cell.shape[1], None if field is None else field[b], user)
            _without_clusters(p, user, cell)
        if todo[b] == BEGIN:
            accounts.note_loads(cell, cell[R.DIRECT_DL :])
        _offer_candidates(p, tables, user, candidates, seen.candidates[b])
        observe.observe_mask(p, user, candidates, by_assignment, seen.action_mask[b])
        _observe(p, state.clock[b], user, cell, seen, b)


@announced("the simulator's 3GPP channels and load coupling")
@kernel
def advance_coupled(
    thread: int,
    runs: np.ndarray,
    todo: np.ndarray,
    actions: np.ndarray,
    by_assignment: bool,
    model: Model,
    state: State,
    outcome: Outcome,
    seen: Seen,
    field: np.ndarray,
    surroundings: Surroundings,
    airs: Air,
) -> None:
    """`advance` for a scenario that `needs_gains`."""
    p, tables, (_, n, n_candidates) = model.params[0], model.tables, state.candidates.shape
    all_direct, direct = np.arange(n), delivery.empty_delivery(n, state.cell.shape[2])
    best = np.empty((sidelink.LINK_ROWS, n * n_candidates))
    while True:
        b = claim(thread, runs)
        if b < 0:
            return
        user, cell, candidates = state.user[b], state.cell[b], state.candidates[b]
        around, air = surroundings_of(surroundings, b), air_of(airs, b)
        if todo[b] == ACT:
            state.clock[b] += 1
            read_requests(p, candidates, actions[b], by_assignment, outcome.head[b])
            accounts.apply_coupled(p, state.clock[b], user, cell, air, outcome, b, boolean(True))
        if todo[b] != LOOK:
            links.remember_phi(user)
            links.move(p, state.paths[b], state.clock[b], user)
            traffic.offer(state.offered[b], state.clock[b], user)
            coupled.attach(p, tables, state.sites[b], cell.shape[1], field[b], around, user, air.site_gain)
            d2d_channel.d2d_gains(p, tables, around, user, air.d2d_gain)
            cell[R.DIRECT_ERROR, 0] = delivery.deliver(
                p, user, cell, air, all_direct, direct, todo[b] == BEGIN
            )
            delivery.keep_as_direct(direct, user, cell)
            if p.by_load:
                measured.measure(p, user, cell, air)
            links.note_trend(user)
        if todo[b] == BEGIN:
            accounts.note_loads(cell, cell[R.DIRECT_DL :])
        sidelink.find_candidates(p, user, cell, air, candidates, best)
        if by_assignment:
            observe.observe_linked(p, user, air, seen.action_mask[b])
        else:
            observe.observe_mask(p, user, candidates, by_assignment, seen.action_mask[b])
        observe.observe_links(p, user, cell, air, candidates, best, seen.candidates[b])
        observe.observe_extended(p, user, cell, air, around.phone, seen.users[b], seen.cells[b])
        _observe(p, state.clock[b], user, cell, seen, b)


@loop
def first_outside(actions: np.ndarray, n_choices: int) -> int:
    """The flat index of the first entry of (B, N) actions outside 0 to n_choices − 1, or -1."""
    for b in range(len(actions)):
        for i in range(actions.shape[1]):
            if not 0 <= actions[b, i] < n_choices:
                return b * actions.shape[1] + i
    return -1
