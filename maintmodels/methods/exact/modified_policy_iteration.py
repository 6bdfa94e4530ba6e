"""Modified policy iteration (Puterman and Shin): between improvements, step the greedy policy.

The number of steps adapts. They go on until the policy's own residual is a small part of the
one that the improvement left, since precision beyond that is lost at the next improvement.
"""

import numpy as np

from maintmodels.methods.exact import value_iteration
from maintmodels.methods.exact.iteration import Round, damping, iterate
from maintmodels.methods.goal import Goal, Solution
from maintmodels.processes.process import Process
from maintmodels.reliability.lives import Floats

_REDUCTION = 0.2
_MOST_STEPS = 100
_STEPS_BETWEEN_CHECKS = 3


def solve(process: Process, goal: Goal) -> Solution:
    share = damping(process)

    def advance(now: Round) -> Floats:
        values = np.where(now.alive, value_iteration.advance(now), 0.0)
        for step in range(1, _MOST_STEPS):
            before, values = values, now.chain.step(values)
            if share < 1:
                values *= share
                values += (1 - share) * before
            if step % _STEPS_BETWEEN_CHECKS == 0:
                change = (values - before)[now.alive]
                if np.ptp(change) <= _REDUCTION * now.span or goal.watch.expired:
                    break
        return np.where(now.alive, values, np.inf)

    return iterate(process, goal, "modified policy iteration", advance, patience=1000)
