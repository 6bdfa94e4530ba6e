"""Value iteration: the next values are the Bellman operator applied to the last."""

from maintmodels.arrays import Floats
from maintmodels.methods.exact.iteration import iterate
from maintmodels.methods.exact.round import Round, damping
from maintmodels.methods.goal import Goal, Solution
from maintmodels.processes.process import Process


def solve(process: Process, goal: Goal) -> Solution:
    return iterate(process, goal, "value iteration", advance)


def advance(now: Round) -> Floats:
    share = damping(now.process)
    return now.after if share == 1 else now.values + share * now.residual
