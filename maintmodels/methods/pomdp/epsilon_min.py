"""The method "epsilon-min": as many vectors as it takes to come within a given error."""

import math
from dataclasses import replace

from maintmodels.methods.goal import DEFAULT_TOLERANCE, Goal
from maintmodels.methods.pomdp import incremental_pruning, recursion, results
from maintmodels.methods.pomdp.best_belief import Builder, SearchOptions, needs_the_milp
from maintmodels.methods.pomdp.recursion import Solved, Wanted
from maintmodels.methods.result import Result
from maintmodels.models.pomdp import POMDP
from maintmodels.processes.beliefs import Beliefs
from maintmodels.validation import Counting, Positive

#: In place of the usual tolerance, which a MILP's own tolerances put out of reach.
_MILP_TOLERANCE = 0.02


class Target(SearchOptions):
    #: In the units of the value. By default, the tolerance times a guess at the value's size.
    epsilon: Positive | None = None
    iterations: Counting = 50


class Options(Target, incremental_pruning.Options):
    pass


def solve(model: POMDP, goal: Goal, options: Options) -> Result:
    solved = run(recursion.beliefs_of(model, options.split), goal, options)
    return results.result_of(solved, "epsilon-min", goal)


def run(beliefs: Beliefs, goal: Goal, options: Target, wanted: Wanted = None) -> Solved:
    tolerance = goal.tolerance
    if tolerance == DEFAULT_TOLERANCE and any(
        needs_the_milp(len(m), goal) for m in beliefs.members
    ):
        tolerance = _MILP_TOLERANCE
    epsilon = options.epsilon or tolerance * recursion.size_of_value(beliefs)
    solved = Builder(beliefs, goal, options, epsilon, math.inf).run("epsilon-min", wanted)
    if solved.stopped_early or solved.function.errors[0] <= epsilon * (1 + 1e-9):
        return solved
    note = (
        f"The search for beliefs ended before the error was proven to be below {epsilon:.3g}. "
        "Raise the option `iterations`, or `epsilon`."
    )
    return replace(solved, stopped_early=True, notes=(note,))
