"""The shape of the step: what changes no state, what each kind of state is read for, and constants defined once."""

import ast
import collections

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from places import ROOT

from d2d_gym import what_if
from d2d_gym.agents.pair_values.counterfactual import pair_differences
from d2d_gym.baselines import make_policy
from d2d_gym.env.counterfactual import without_each_link
from d2d_gym.env.observation import to_candidate_action
from d2d_gym.env.parts import parts_of
from d2d_gym.env.transition import play_each_of
from d2d_gym.jit import of_network

WEIGHTS = {"throughput_weight": 1, "role_change_weight": 0.2, "service_weight": 1, "link_setup_prb_s": 1}
TASKS = [("D2DCluster-v0", {}), ("D2DUrban-v1", {}), ("D2DUrban-v1", {"interference": "fixed"})]
LATE = {"report_delay_steps": 2, "report_noise_db": 2, "link_setup_steps": 1, "head_standby_w": 0.05}
TASKS += [
    ("D2DUrban-v1", LATE),
    ("D2DFiles-v0", {"service_weight": 0, "saving_weight": 1, "files_per_s": 0.5}),
]


def arrays_in(value, path=""):
    """Every array in nested named tuples, by its path."""
    if isinstance(value, tuple):
        parts = zip(value._fields, value, strict=True)
        return {k: v for name, part in parts for k, v in arrays_in(part, f"{path}.{name}").items()}
    return {} if value is None else {path: value}


def mid_episode(env_id, changes):
    env = gym.make(env_id, **WEIGHTS | changes).unwrapped
    env.reset(seed=1)
    for _ in range(3):
        env.step(linking(env))
    return env


def linking(env):
    snapshot = env.snapshot()
    return to_candidate_action(make_policy("ecore").assign(snapshot), snapshot.candidates)


@pytest.mark.parametrize(("env_id", "changes"), TASKS)
def test_asking_what_would_happen_changes_no_array(env_id, changes):
    env = mid_episode(env_id, changes)
    worlds, snapshot, action = env.simulator.worlds, env.snapshot(), linking(env)
    state = arrays_in(worlds.batch) | arrays_in(worlds.model, "model") | {"clock": worlds.clock}
    for name in ("users", "cells", "radio", "history", "files"):
        state |= arrays_in(getattr(snapshot, name), f"snapshot.{name}")
    before = {path: array.copy() for path, array in state.items()}

    predicted = what_if(snapshot, action, "candidates")
    on_the_truth = what_if(env.snapshot(truth=True), action, "candidates")
    members, whole, _ = without_each_link(env.simulator, 0, action)
    with_shares = parts_of(env.scenario).outcome_maker(env.scenario, 1)()
    with_shares.head[:] = whole.head
    _, truth, history, _ = of_network(worlds.batch, 0)
    play_each_of(parts_of(env.scenario))(worlds.model, 4, truth, history, with_shares, True)
    pair_differences(snapshot, predicted["head"], members, predicted["head"][members])
    make_policy("search", effort=0.2).assign(snapshot)

    assert len(members) > 3
    for path, array in state.items():
        assert_array_equal(array, before[path], err_msg=path)
    reward = env.step(action)[1]
    assert [whole.totals[0, -1], with_shares.totals[0, -1]] == pytest.approx([reward] * 2)
    assert (predicted["reward"] == pytest.approx(reward)) != env.scenario.has_delays
    assert (
        on_the_truth["reward"] == pytest.approx(reward)
    ) != env.scenario.file_traffic  # Files to come stay hidden.


@pytest.mark.parametrize(("env_id", "changes"), TASKS)
def test_a_step_reads_nothing_of_the_reports_but_the_candidates(env_id, changes):
    env, spoilt = mid_episode(env_id, changes), mid_episode(env_id, changes)
    worlds = spoilt.simulator.worlds
    last_report = worlds.reports.users.phi_dl.copy(), worlds.reports.users.covered_dl.copy()
    worlds.reports.users.array[:] = worlds.reports.cells.array[:] = np.nan
    if env.scenario.has_delays:  # The next report's trend is taken against this one.
        worlds.reports.users.phi_dl[:], worlds.reports.users.covered_dl[:] = last_report
        worlds.reports.cells.tier[:], worlds.reports.cells.prbs[:] = (
            worlds.truth.cells.tier,
            worlds.truth.cells.prbs,
        )
    for name in ("role", "energy_j", "direct_energy_j", "potential", "last_link", "phi_dl_trend"):
        getattr(worlds.truth.users, name)[:] = np.nan  # rows that only the reports use
    action = linking(env)
    (seen, reward, *_, info), (same_seen, same_reward, *_, same_info) = env.step(action), spoilt.step(action)
    assert reward == same_reward
    np.testing.assert_equal((seen, info), (same_seen, same_info))


def test_no_constant_of_the_model_is_defined_twice():
    homes = collections.defaultdict(list)
    for file in (*ROOT.glob("d2d_gym/env/*.py"), *ROOT.glob("d2d_gym/network/**/*.py")):
        for statement in ast.parse(file.read_text("utf-8")).body:
            for node in ast.walk(statement) if isinstance(statement, ast.Assign) else ():
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) and node.id[0].isupper():
                    homes[node.id].append(file.name)
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}
