"""The method "incremental-pruning": exact, over a finite or a discounted infinite horizon."""

from dataclasses import replace
from functools import partial

import numpy as np

from maintmodels.core.bounds import Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Description, Flag
from maintmodels.pomdp import recursion, results, stationary
from maintmodels.pomdp.dynamics import Beliefs
from maintmodels.pomdp.model import POMDP
from maintmodels.pomdp.policy import VectorPolicy
from maintmodels.pomdp.pruning import Pruner, ScalingPruner
from maintmodels.pomdp.recursion import Solved, Wanted
from maintmodels.pomdp.witness import names_a_solver, witnesses_for

#: A new guess at the value's size is worth another run if it is below this share of the last.
_BETTER_GUESS = 0.9
#: Pruning with a unit for each state is given up past this many vectors in one cross sum.
_MOST_SCALED = 100_000
_OWN_SIMPLEX = "No solver was named, so the built-in simplex method solved any witness programs."


class Options(Description):
    #: Whether to solve each observed part of the state apart. By default, in a large model.
    split: Flag | None = None


def solve(model: POMDP, goal: SolveOptions, options: Options) -> Result:
    results.check_horizon(model)
    solved = run(recursion.beliefs_of(model, options.split), goal)
    return results.result_of(solved, "incremental-pruning", goal)


def run(beliefs: Beliefs, goal: SolveOptions, wanted: Wanted = None) -> Solved:
    with witnesses_for(goal) as witnesses:
        pruner = Pruner(witnesses, goal.timer)
        if beliefs.model.periods is None:
            solved = stationary.iterate(beliefs, pruner, goal)
        else:
            solved = _finite(beliefs, pruner, goal, wanted)
    notes = solved.notes if names_a_solver(goal) else (*solved.notes, _OWN_SIMPLEX)
    return replace(solved, solver=witnesses.solver, notes=notes)


def _finite(beliefs: Beliefs, pruner: Pruner, goal: SolveOptions, wanted: Wanted) -> Solved:
    """Pruning may lose what the tolerance allows. If the value was guessed too large, repeat.

    If the bounds still don't meet, the rounding errors of some states' values are the cause.
    """
    model, size = beliefs.model, recursion.size_of_value(beliefs)
    solved = _attempt(beliefs, pruner, goal, wanted, size)
    is_scaled = False
    while not solved.stopped_early:
        if recursion.is_closed(model, _bounds(solved), goal.tolerance):
            break
        guess, size = size, min(size, 0.5 * recursion.size_within(model, _bounds(solved)))
        if size >= _BETTER_GUESS * guess:
            if is_scaled:
                return replace(solved, notes=(recursion.STALLED,))
            pruner, is_scaled = ScalingPruner(pruner.witnesses, goal.timer, _MOST_SCALED), True
        finer = _attempt(beliefs, pruner, goal, wanted, size)
        if finer.stopped_early and (goal.timer.expired or not is_scaled):
            return replace(solved, stopped_early=True, notes=finer.notes[:1])
        if not finer.stopped_early and np.ptp(_bounds(finer)) <= np.ptp(_bounds(solved)):
            solved = finer
    return solved


def _attempt(
    beliefs: Beliefs, pruner: Pruner, goal: SolveOptions, wanted: Wanted, size: float
) -> Solved:
    slack = goal.tolerance * size / recursion.horizon_weight(beliefs.model)
    back_up = partial(pruner.back_up, beliefs, slack=slack)
    solved = recursion.work_back(beliefs, back_up, goal, "incremental pruning", wanted)
    function = replace(solved.function, lost_share=pruner.lost_share(beliefs))
    return replace(solved, function=function)


def _bounds(solved: Solved) -> Bounds:
    return VectorPolicy(solved.function)._reward_bounds()
