"""Backward recursion over a finite horizon (Puterman, "Markov Decision Processes", section 4.5).

From the terminal values v(N), for t = N - 1 down to 0:

    v(t)(s) = min over a of  c_t(s, a) + d x the sum over s' of P_t(s' | s, a) v(t+1)(s').
"""

import numpy as np

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import InfeasibleError, SolverError
from maintmodels.core.options import SolveOptions
from maintmodels.mdp.process import NO_POLICY, Process
from maintmodels.mdp.residuals import finite_horizon_error
from maintmodels.mdp.solution import Solution


def solve(process: Process, goal: SolveOptions, options: None = None) -> Solution:
    values = process.terminal_values()
    records, spare = [], None
    for t in reversed(range(process.length)):
        check_time(process, goal, t)
        following = values
        found = process.stage(t).backup(following, process.discount, spare)
        values, record = process.record(t, following, with_continuation=t == 0, known=found)
        spare = following
        records.append(record)
        goal.timer.show("backward", process.length - t, process.length)
    if np.isinf(value := float(values[process.start])):
        raise InfeasibleError(NO_POLICY)
    error = finite_horizon_error(process, value)
    return Solution(value, Bounds.around(value, error), records[::-1], process.length, np.inf)


def check_time(process: Process, goal: SolveOptions, t: int) -> None:
    if goal.timer.expired:
        raise SolverError(
            f"The time limit came with {t + 1:,} of {process.length:,} periods still to solve. "
            "Working backward gives no policy before it reaches period 0: raise the limit, or "
            "use fewer periods or a longer step."
        )
