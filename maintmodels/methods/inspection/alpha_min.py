"""The method "alpha-min", on the inspection model's POMDP."""

from maintmodels.methods.goal import Goal
from maintmodels.methods.inspection import hidden
from maintmodels.methods.pomdp.alpha_min import Budget, run
from maintmodels.methods.result import Result
from maintmodels.models.inspection import Inspection


class Options(Budget):
    pass


def solve(model: Inspection, goal: Goal, options: Options) -> Result:
    return hidden.solve(
        model, goal, "alpha-min", lambda beliefs, wanted: run(beliefs, goal, options, wanted)
    )
