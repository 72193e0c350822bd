"""The step, written once. Each kind of network hands in its parts, and a program compiles only those that it uses."""

import functools
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.env.observe import Seen
from d2d_gym.env.outcome import Outcome, UserOutcome
from d2d_gym.env.parts import Parts
from d2d_gym.env.requests import read_requests
from d2d_gym.env.threads import claim
from d2d_gym.jit import announced, boolean, formula, kernel, loop, of_network, variant
from d2d_gym.network.params import Model
from d2d_gym.network.result import Result
from d2d_gym.network.rows import copy_row
from d2d_gym.network.state import History, Network, Truth

# What to do with each network.
ACT, BEGIN, LOOK = range(3)  # apply an action; set up step 0 of a freshly drawn network; only observe


class Job(NamedTuple):
    """One step of a batch: what it is given, the state that it changes, and the arrays that it fills."""

    todo: np.ndarray  # (B,) ACT, BEGIN or LOOK
    actions: np.ndarray  # (B, N)
    by_assignment: bool
    clock: np.ndarray  # (B,) steps taken
    batch: Network
    outcomes: Outcome
    seen: Seen


@functools.cache
def step_of(parts: Parts) -> tuple[Any, Any]:
    """`play` and `step` for one kind of network."""

    @formula
    @variant(parts.__name__)
    def play(
        model: Model, t: int, truth: Truth, history: History, result: Result, outcome: Outcome, shares: bool
    ) -> None:
        """What the requests in `result.head` do in step t. No state changes."""
        p, per_user = model.params[0], UserOutcome(outcome.per_user)
        rejected = parts.grant(model, t, truth, history, result)
        error = parts.carry(model, truth, result)
        terms = parts.score(p, t, truth, history, result, per_user)
        if shares:
            parts.credit(p, truth, history, result, terms, per_user)
        parts.report(p, truth, history, result, rejected, error, terms, outcome)

    @loop
    @variant(parts.__name__)
    def step(model: Model, job: Job, b: int, result: Result) -> None:
        """Play network b's next step, and observe the one after."""
        episode, truth, history, reports = of_network(job.batch, b)
        p, todo, outcome = model.params[0], job.todo[b], of_network(job.outcomes, b)
        if todo == ACT:
            job.clock[b] += 1
            read_requests(p, reports.candidates, job.actions[b], job.by_assignment, result.head)
            play(model, job.clock[b], truth, history, result, outcome, boolean(True))
            parts.commit(p, job.clock[b], truth, result, UserOutcome(outcome.per_user), history)
        if todo != LOOK:
            parts.move(model, episode, job.clock[b], truth)
            if todo == BEGIN:
                parts.begin(model, truth, history)
            parts.measure(model, episode, job.clock[b], truth, history, reports)
        parts.observe(model, episode, job.clock[b], reports, job.by_assignment, of_network(job.seen, b))

    return play, step


@functools.cache
def advance_of(parts: Parts) -> Any:
    """The compiled function that steps a batch."""
    _, step = step_of(parts)

    @announced(parts.NOTICE)
    @kernel
    @variant(parts.__name__)
    def advance(thread: int, runs: np.ndarray, model: Model, job: Job) -> None:
        """Step each network that `thread` claims."""
        n_users, n_cells = job.actions.shape[1], job.outcomes.load.shape[2]
        result = parts.new_result(model, n_users, n_cells, boolean(True))
        while True:
            b = claim(thread, runs)
            if b < 0:
                return
            step(model, job, b, result)

    return advance


@functools.cache
def play_each_of(parts: Parts) -> Any:
    """The compiled function that says what requests would do to one network."""
    play, _ = step_of(parts)

    @announced("what an action would do")
    @kernel
    @variant(parts.__name__)
    def play_each(
        model: Model, t: int, truth: Truth, history: History, outcomes: Outcome, shares: bool
    ) -> None:
        """Play step t on each row of requests in `outcomes.head`. Without `shares`, only the charges are split."""
        n_users, n_cells = outcomes.head.shape[1], outcomes.load.shape[2]
        result = parts.new_result(model, n_users, n_cells, shares)
        for q in range(len(outcomes.head)):
            copy_row(outcomes.head[q], result.head)
            play(model, t, truth, history, result, of_network(outcomes, q), shares)

    return play_each


@loop
def first_outside(actions: np.ndarray, n_choices: int) -> int:
    """The flat index of the first entry of (B, N) actions outside 0 to n_choices − 1, or -1."""
    for b in range(len(actions)):
        for i in range(actions.shape[1]):
            if not 0 <= actions[b, i] < n_choices:
                return b * actions.shape[1] + i
    return -1
