"""The method "incremental-pruning", on the inspection model's POMDP."""

from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.inspection import hidden
from maintmodels.inspection.model import Inspection
from maintmodels.pomdp.incremental_pruning import run


def solve(model: Inspection, goal: SolveOptions, options: None) -> Result:
    return hidden.solve(
        model, goal, "incremental-pruning", lambda beliefs, wanted: run(beliefs, goal, wanted)
    )
