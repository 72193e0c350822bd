"""Programs of 0.1.0 and 0.2.0 that call the names which have since moved. Each runs unchanged under its release.

To store what a release answers, run this file against a checkout of it:

    PYTHONPATH=../release python tests/alias_calls.py
"""

import inspect
import json
import pkgutil
import random
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

import d2d_gym

N = 12
SIZES = {"n_users": N, "n_steps": 6, "n_candidates": 3}
HEAD = np.array([0, 0, 0, 3, 3, 5, 7, 7, 8, 9, 8, 11])
MEMBER = np.arange(N) != HEAD


def old(path):
    return pkgutil.resolve_name(f"d2d_gym.{path}")


def after_one_step(env_id, **changes):
    env = gym.make(env_id, **SIZES, **changes).unwrapped
    env.reset(seed=3)
    env.step(np.arange(N) % 2)
    return env.snapshot()


def crowded():
    weights = {"saving_weight": 2, "throughput_weight": 1.5, "role_change_weight": 0.3, "energy_budget": 0.05}
    snapshot = after_one_step(
        "D2DCluster-v0", area=(150, -30, 220, 30), macro_prbs=3, small_prbs=3, **weights
    )
    return snapshot, snapshot.model.params[0], snapshot.user.copy(), snapshot.cell.copy()


def rewards():
    """The rewards in the order of a step. The rows are named, as their numbers differ between releases."""
    (snapshot, p, user, cell), out, rows = crowded(), old("env.outcome"), old("network.rows")
    totals, counts = np.zeros(len(out.TOTALS) + 1), np.zeros(len(out.COUNTS), np.int64)
    each, load = np.zeros((len(out.PER_USER), N)), np.zeros((rows.LOAD_ROWS, cell.shape[1]))
    phi = np.where(MEMBER, snapshot.phi_d2d[np.arange(N), HEAD], 0.0)
    old("network.demand:load_cells")(user, HEAD, phi, load)
    totals[[out.PRB_DIRECT, out.SAVING, out.THROUGHPUT_DL, out.DIRECT_THROUGHPUT]] = 20, 0.25, 3e6, 2e6
    each[out.POWER], role = np.linspace(0.05, 0.6, N), np.full(N, 9.0)
    for name, arguments in {
        "reward_saving": (p, user, HEAD, phi, totals, each),
        "reward_energy": (p, 2, user, totals, each),
        "reward_throughput": (p, user, cell[rows.PRBS], load, HEAD, phi, totals, each),
        "reward_roles": (p, user, HEAD, role, counts, totals, each),
    }.items():
        getattr(out, name)(*arguments)
        terms = [out.REWARD_SAVING, out.REWARD_ENERGY, out.REWARD_THROUGHPUT, out.REWARD_ROLES, out.SAVING]
        yield (
            f"env.outcome:{name}",
            [
                totals[terms],
                counts[[out.CLUSTERS, out.MEMBERS, out.ROLE_CHANGES]],
                each[[out.OVERCONSUMPTION, out.SHARE, out.SAVING_SHARE]],
                user[[rows.ENERGY, rows.DIRECT_ENERGY, rows.POTENTIAL, rows.ROLE]],
            ],
        )


def observers():
    (snapshot, p, user, cell), module = crowded(), old("env.observation")
    index = (np.arange(N)[:, None] + [1, 2, 3]) % N
    phi = snapshot.phi_d2d[np.arange(N)[:, None], index]
    index[::3, 2] = -1
    users, candidates = np.ones((N, 24), np.float32), np.ones((N, 3, 6), np.float32)
    cells, masks = np.ones((cell.shape[1], 4), np.float32), [np.ones((N, k), np.int8) for k in (4, N)]
    module.observe_users(p, user, cell, users)
    module.observe_candidates(p, user, index, phi, candidates)
    module.observe_cells(cell, cells)
    module.observe_mask(p, user, index, False, masks[0])
    module.observe_mask(p, user, index, True, masks[1])
    for name, seen in {"users": [users], "candidates": [candidates], "cells": [cells], "mask": masks}.items():
        yield f"env.observation:observe_{name}", seen


def helpers():
    with old("evaluation.episode:repeatable")(7):
        drawn = [random.random(), np.random.random()]
    yield "evaluation.episode:repeatable", drawn
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "task.toml")).write_text("n_steps = 7\n")
        s = old("scenario:resolve_scenario")("D2DCapacity-v0", path, n_candidates=2)
    yield "scenario:resolve_scenario", [s.n_users, s.n_steps, s.n_candidates, s.throughput_weight]


def own_code():
    is_own_code, spec = old("evaluation.fingerprint:is_own_code"), old("evaluation.labels:IMPORT_SPEC")
    yield (
        "evaluation.policies.fingerprint:is_own_code",
        [is_own_code(m) for m in ("numpy", "d2d_gym.env", "mine")],
    )
    yield (
        "evaluation.policies.labels:IMPORT_SPEC",
        [spec.fullmatch("my.py:Rule:w=2").span(k) for k in (1, 2, 3)],
    )


def pictures():
    module = old("cli.render")
    yield "cli.render:MAX_PANELS", [module.MAX_PANELS]
    yield "cli.render:MAX_POLICIES", [module.MAX_POLICIES]
    yield "cli.render:Shot", [module.Shot == tuple[old("scene:Scene"), str]]


def runs():
    with tempfile.TemporaryDirectory() as folder:
        run = old("agents:Run")(
            Path(folder, "run"), d2d_gym.Scenario(**SIZES), old("agents:Settings")(seed=5)
        )
        yield "agents:Run", [run.scenario.n_users, run.settings.seed, Path(run.folder).name == "run"]


def coupled_links():
    snapshot = after_one_step("D2DUrban-v0", area=(170, 60, 290, 160), session_s=0)
    p, user, cell, air = snapshot.params[0], snapshot.user.copy(), snapshot.cell.copy(), snapshot.air
    out, coupled, relief_prbs = (
        old("env.outcome"),
        old("network.coupled"),
        old("network.measured:relief_prbs"),
    )
    yield "network.measured:relief_prbs", [relief_prbs(user, cell, air, i, HEAD[i]) for i in range(N)]
    link, watts = np.zeros((coupled.LINK_ROWS, N)), np.ones(N)
    coupled.price_members(p, user, cell, air, HEAD, link)
    coupled.spare_power(p, user, HEAD, link, watts)
    yield "network.interference.coupled:spare_power", [1 - watts]
    link[coupled.LOST_DOWN, [1, 4]] = link[coupled.LOST_UP, [4, 6]] = 1
    totals, each = np.full(len(out.TOTALS) + 1, 1000.0), np.zeros((len(out.PER_USER), N))
    served, throughput = [out.SERVED_DL, out.SERVED_UL], [out.THROUGHPUT_DL, out.THROUGHPUT_UL]
    each[served] = np.arange(1, 2 * N + 1).reshape(2, N)
    out.drop_outages(link, totals, each)
    yield "env.outcome:drop_outages", [totals[throughput], each[served]]

    module = old("network.interference")
    empty = module.empty_band(2, 2, 2)
    band = module.Band(empty.ends, empty.flow, empty.gain, empty.emission)
    band.gain[:, :2] = [[0, 1e-12], [2e-12, 0]]
    for f in range(2):
        module.add_flow(band, f, (f, f, f), 4e6, 0.8, 1e-11, 1e-14)
    module.settle(p, band, np.full(2, 50.0))
    yield "network.interference:Band", [band.flow[module.SINR, :2], band.emission[:2]]


PROGRAMS = {
    "0.1.0": [rewards, observers, helpers, pictures, runs],
    "0.2.0": [coupled_links, helpers, own_code],
}


def answers(program):
    """For each name that the program calls, under its key in `MOVED`, the numbers that came of it."""
    return {name: np.concatenate([np.ravel(part) for part in parts]).tolist() for name, parts in program()}


def compiled_arguments(names):
    """How many arguments each compiled function of a release takes."""
    found = [f"{path}:{name}" for path in names for name in names[path] if "." not in name]
    functions = {path: getattr(pkgutil.resolve_name(path), "py_func", None) for path in found}
    return {path: len(inspect.signature(f).parameters) for path, f in functions.items() if f}


if __name__ == "__main__":
    found = {program.__name__: answers(program) for program in PROGRAMS[d2d_gym.__version__]}
    file = Path(__file__).with_name("stored") / f"calls-{d2d_gym.__version__}.json"
    found["compiled"] = compiled_arguments(
        json.loads(file.with_name(f"names-{d2d_gym.__version__}.json").read_text())
    )
    file.write_text(json.dumps(found) + "\n")
    print(f"Stored the answers of {d2d_gym.__file__} in {file}")
