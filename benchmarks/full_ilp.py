"""The paper's problem (7) as printed, with a variable for every pair of users: the yardstick for `ilp`."""

import numpy as np
import pulp

from d2d_gym.baselines.common.solver import solve_binary
from d2d_gym.network.snapshot import Snapshot


def solve_full(snapshot: Snapshot) -> np.ndarray:
    """Each user's head. Association is fixed, so x has one entry per user; y is 0 out of range."""
    users, s = range(snapshot.n_users), snapshot
    in_range = np.isfinite(s.phi_d2d)
    cellular = np.outer(s.rate_dl_bps, s.phi_dl) + np.outer(s.rate_ul_bps, s.phi_ul)
    prbs = (cellular + (s.rate_dl_bps + s.rate_ul_bps)[:, None] * np.where(in_range, s.phi_d2d, 0)).tolist()

    problem = pulp.LpProblem("full", pulp.LpMinimize)
    x = [problem.add_variable(f"x{i}", cat="Binary") for i in users]
    y = [[problem.add_variable(f"y{i}_{j}", 0, int(in_range[i, j]), "Integer") for j in users] for i in users]
    problem += pulp.lpSum(prbs[i][j] * (x[i] if i == j else y[i][j]) for i in users for j in users)  # eq. (6)
    problem += pulp.lpSum(x) >= 1  # (7c)
    for i in users:
        problem += x[i] + pulp.lpSum(y[i]) == 1  # (7b)
        for j in users:
            problem += x[i] - y[j][i] >= 0  # (7d)
            if i < j:
                problem += y[i][j] + y[j][i] <= 1  # (7e)

    taken, optimal = solve_binary(problem, [x[i] if i == j else y[i][j] for i in users for j in users])
    if taken is None or not optimal:
        raise RuntimeError("the full ILP was not solved to optimality")
    return taken.reshape(len(users), -1).argmax(axis=1)
