"""Value iteration: the next values are the Bellman operator applied to the last."""

from maintmodels.core.arrays import Floats
from maintmodels.core.options import SolveOptions
from maintmodels.mdp.iteration import iterate
from maintmodels.mdp.process import Process
from maintmodels.mdp.round import Round, damping
from maintmodels.mdp.solution import Solution


def solve(process: Process, goal: SolveOptions) -> Solution:
    return iterate(process, goal, "value iteration", advance)


def advance(now: Round) -> Floats:
    share = damping(now.process)
    return now.after if share == 1 else now.values + share * now.residual
