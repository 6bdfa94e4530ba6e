"""Modified policy iteration (Puterman and Shin): between improvements, step the greedy policy.

The number of steps adapts. They go on until the policy's own residual is a small part of the
one that the improvement left, since precision beyond that is lost at the next improvement.
"""

from collections.abc import Callable

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.options import SolveOptions
from maintmodels.mdp import value_iteration
from maintmodels.mdp.iteration import iterate
from maintmodels.mdp.process import Process
from maintmodels.mdp.round import Round, damping
from maintmodels.mdp.solution import Solution

_REDUCTION = 0.2
_MOST_STEPS = 100
_STEPS_BETWEEN_CHECKS = 3


def solve(process: Process, goal: SolveOptions) -> Solution:
    return iterate(
        process, goal, "modified policy iteration", stepper(process, goal), patience=1000
    )


def stepper(process: Process, goal: SolveOptions) -> Callable[[Round], Floats]:
    share = damping(process)

    def advance(now: Round) -> Floats:
        values = value_iteration.advance(now)
        dead = np.flatnonzero(~now.alive)
        values = np.where(now.alive, values, 0.0) if dead.size else values
        for step in range(1, _MOST_STEPS):
            before, values = values, now.chain.step(values)
            if share < 1:
                values *= share
                values += (1 - share) * before
            if step % _STEPS_BETWEEN_CHECKS == 0:
                change = np.delete(values - before, dead) if dead.size else values - before
                if change.max() - change.min() <= _REDUCTION * now.span or goal.timer.expired:
                    break
        values[dead] = np.inf
        return values

    return advance
