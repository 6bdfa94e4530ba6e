"""Backward recursion over a finite horizon: one Bellman operator for each period, last first."""

import numpy as np

from maintmodels.errors import InfeasibleError, SolverError
from maintmodels.methods.goal import Goal, Solution
from maintmodels.processes.process import NO_POLICY, Bounds, Process
from maintmodels.processes.residuals import finite_horizon_error


def solve(process: Process, goal: Goal) -> Solution:
    values = np.zeros(process.stage(process.length - 1).next_size)
    records, spare = [], None
    for t in reversed(range(process.length)):
        check_time(process, goal, t)
        found = process.stage(t).backup(values, process.discount, spare)
        spare, (values, record) = values, process.record(t, values, t == 0, known=found)
        records.append(record)
        goal.watch.show("backward", process.length - t, process.length)
    if np.isinf(value := float(values[process.start])):
        raise InfeasibleError(NO_POLICY)
    error = finite_horizon_error(process, value)
    return Solution(value, Bounds.around(value, error), records[::-1], process.length, np.inf)


def check_time(process: Process, goal: Goal, t: int) -> None:
    if goal.watch.expired:
        raise SolverError(
            f"The time limit came with {t + 1:,} of {process.length:,} periods still to solve. "
            "Working backward gives no policy before it reaches period 0: raise the limit, or "
            "use fewer periods or a longer step."
        )
