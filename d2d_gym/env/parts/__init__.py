"""The parts of a step, in a module for each kind of network. `transition.py` puts them together.

Each module has these compiled functions. `model` holds the scenario's numbers, and t is the step, from 1.

    grant(model, t, truth, history, result)                 turns the requests in `result.head` into a valid clustering
    carry(model, truth, result)                             PRBs, bits and watts
    score(p, t, truth, history, result, per_user)           the reward's terms
    credit(p, truth, history, result, terms, per_user)      each member's estimated part of the network's gains
    report(...)                                             the step's `info`
    commit(p, t, truth, result, per_user, history)
    move(model, episode, t, truth)                          the truth of step t + 1
    begin(model, truth, history)                            the history before step 1
    measure(model, episode, t, truth, history, reports)
    observe(model, episode, t, reports, by_assignment, seen)

The first five write only to `result` and to the outcome, so they can be called to ask what would happen.
`new_result`, `outcome_maker` and `assumed_state` give them their arguments.
"""

import importlib
from typing import Any

from d2d_gym.scenario import Scenario

Parts = Any  # one of this package's modules


def parts_of(scenario: Scenario, at_mean_rates: bool = False) -> Parts:
    """The module that steps this scenario; `at_mean_rates`, as if its files were steady traffic."""
    name = "by_gains" if scenario.needs_gains else "by_distance"
    if scenario.has_delays:
        name = "with_files" if scenario.file_traffic and not at_mean_rates else "with_delays"
    return importlib.import_module(f"{__name__}.{name}")
