"""The method "epsilon-min", on the inspection model's POMDP."""

from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.inspection import hidden
from maintmodels.inspection.model import Inspection
from maintmodels.pomdp.epsilon_min import Target, run


class Options(Target):
    pass


def solve(model: Inspection, goal: SolveOptions, options: Options) -> Result:
    if options.epsilon is not None:  # the errors of groups that are solved apart add up
        options = options.updated(epsilon=options.epsilon / len(model._coupled_positions))
    return hidden.solve(
        model, goal, "epsilon-min", lambda beliefs, wanted: run(beliefs, goal, options, wanted)
    )
