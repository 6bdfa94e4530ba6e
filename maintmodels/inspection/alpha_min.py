"""The method "alpha-min", on the inspection model's POMDP."""

from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.inspection import hidden
from maintmodels.inspection.model import Inspection
from maintmodels.pomdp.alpha_min import Budget, run


class Options(Budget):
    pass


def solve(model: Inspection, goal: SolveOptions, options: Options) -> Result:
    return hidden.solve(
        model, goal, "alpha-min", lambda beliefs, wanted: run(beliefs, goal, options, wanted)
    )
