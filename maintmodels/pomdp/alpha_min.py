"""The method "alpha-min": at most so many vectors a period, and a bound on what that costs."""

from dataclasses import replace

from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Counting
from maintmodels.pomdp import incremental_pruning, recursion, results
from maintmodels.pomdp.best_belief import Builder, SearchOptions
from maintmodels.pomdp.dynamics import Beliefs
from maintmodels.pomdp.model import POMDP
from maintmodels.pomdp.recursion import Solved, Wanted


class Budget(SearchOptions):
    #: For each period, and each observed part of the state.
    vectors: Counting = 10


class Options(Budget, incremental_pruning.Options):
    pass


def solve(model: POMDP, goal: SolveOptions, options: Options) -> Result:
    solved = run(recursion.beliefs_of(model, options.split), goal, options)
    return results.result_of(solved, "alpha-min", goal)


def run(beliefs: Beliefs, goal: SolveOptions, options: Budget, wanted: Wanted = None) -> Solved:
    error = 0.5 * goal.tolerance * recursion.size_of_value(beliefs)
    builder = Builder(beliefs, goal, options, error, options.vectors)
    solved = recursion.work_back(beliefs, builder.back_up, goal, "alpha-min", wanted)
    return replace(solved, solver=builder.solver)
