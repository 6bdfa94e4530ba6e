"""The method "epsilon-min": as many vectors as it takes to come within a given error."""

import math
from dataclasses import replace

from maintmodels.core.options import DEFAULT_TOLERANCE, SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Positive
from maintmodels.pomdp import incremental_pruning, recursion, results
from maintmodels.pomdp.best_belief import Builder, SearchOptions, needs_the_milp
from maintmodels.pomdp.dynamics import Beliefs, Layer, Plans
from maintmodels.pomdp.model import POMDP
from maintmodels.pomdp.pruning import Pruner
from maintmodels.pomdp.recursion import Solved, Wanted
from maintmodels.pomdp.witness import Witnesses

#: In place of the usual tolerance, which a MILP's own tolerances put out of reach.
_MILP_TOLERANCE = 0.02


class Target(SearchOptions):
    #: In the units of the value. By default, the tolerance times a guess at the value's size.
    epsilon: Positive | None = None


class Options(Target, incremental_pruning.Options):
    pass


def solve(model: POMDP, goal: SolveOptions, options: Options) -> Result:
    solved = run(recursion.beliefs_of(model, options.split), goal, options)
    return results.result_of(solved, "epsilon-min", goal)


def run(beliefs: Beliefs, goal: SolveOptions, options: Target, wanted: Wanted = None) -> Solved:
    tolerance = goal.tolerance
    if tolerance == DEFAULT_TOLERANCE and any(
        needs_the_milp(len(m), goal) for m in beliefs.members
    ):
        tolerance = _MILP_TOLERANCE
    epsilon = options.epsilon or tolerance * recursion.size_of_value(beliefs)
    builder, pruned = Builder(beliefs, goal, options, epsilon, math.inf), []

    def back_up(block: int, following: Layer) -> tuple[Plans, float]:
        plans, error = builder.back_up(block, following)
        if error <= builder.enough or options.iterations is not None:
            return plans, error
        pruned.append(block)  # the cap was not the user's, and the error is promised
        return Pruner(Witnesses(), goal.timer).back_up(beliefs, block, following, builder.enough)

    solved = recursion.work_back(beliefs, back_up, goal, "epsilon-min", wanted)
    notes = [*solved.notes, f"The error aimed at is {epsilon:.3g}."]
    if pruned:
        notes.append(f"In {len(pruned):,} backups the MILP could not prove it, and pruning did.")
    error = float(solved.function.errors[0])
    is_short = error > epsilon * (1 + 1e-9) and not solved.stopped_early
    is_capped = is_short and options.iterations is not None
    if is_capped:
        notes.append("Stopped at the cap on `iterations`, before that was proven.")
    elif is_short:
        notes.append(f"Rounding errors allow no proof of less than {error:.3g} for all beliefs.")
    is_stopped = solved.stopped_early or is_capped
    return replace(solved, solver=builder.solver, stopped_early=is_stopped, notes=tuple(notes))
