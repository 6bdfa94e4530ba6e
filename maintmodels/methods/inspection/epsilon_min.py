"""The method "epsilon-min", on the inspection model's POMDP."""

from maintmodels.methods.goal import Goal
from maintmodels.methods.inspection import hidden
from maintmodels.methods.pomdp.epsilon_min import Target, run
from maintmodels.methods.result import Result
from maintmodels.models.inspection import Inspection


class Options(Target):
    pass


def solve(model: Inspection, goal: Goal, options: Options) -> Result:
    if options.epsilon is not None:  # the errors of groups that are solved apart add up
        options = options.updated(epsilon=options.epsilon / len(model._coupled_positions))
    return hidden.solve(
        model, goal, "epsilon-min", lambda beliefs, wanted: run(beliefs, goal, options, wanted)
    )
