"""Binary programs through PuLP (3.3 or 4) and HiGHS, with a verdict on optimality that can be trusted."""

import math
import time
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np
import pulp

TOLERANCE = 1e-9


class _HiGHS(pulp.HiGHS):
    """A solver whose time limit includes handing over the model, which PuLP's own leaves out."""

    deadline = math.inf

    def callSolver(self, lp: Any) -> Any:
        """Run for the time that is left."""
        lp.solverModel.setOptionValue("time_limit", max(self.deadline - time.monotonic(), 0.0))
        return super().callSolver(lp)


def solve_binary(
    problem: pulp.LpProblem,
    variables: Sequence[pulp.LpVariable],
    time_limit_s: float | None = None,
    relaxed: bool = False,
) -> tuple[np.ndarray | None, bool]:
    """The variables' values (None unless they are feasible and whole), and whether they are proven optimal.

    `relaxed` solves the LP relaxation, which is much quicker and proves optimality when it comes out whole.
    The status is HiGHS's own: PuLP 3 also says "Optimal" after a time limit.
    """
    solver = _HiGHS(
        mip=not relaxed,
        msg=False,
        threads=1,
        gapRel=0,
        gapAbs=0,
        timeLimit=time_limit_s,
        presolve="off" if relaxed else "choose",
        mip_feasibility_tolerance=TOLERANCE,
        primal_feasibility_tolerance=TOLERANCE,
        dual_feasibility_tolerance=TOLERANCE,
    )
    if time_limit_s is not None:
        solver.deadline = time.monotonic() + time_limit_s
    # HiGHS refuses a thread count that differs from that of its last run, unless its scheduler is reset.
    highspy.Highs.resetGlobalScheduler(True)
    try:
        problem.solve(solver)
    finally:
        highspy.Highs.resetGlobalScheduler(True)
    highs = problem.solverModel
    assert highs is not None
    if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None, False
    values = np.array([variable.varValue for variable in variables])
    if np.abs(values - values.round()).max() > TOLERANCE:
        return None, False
    return values > 0.5, highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
