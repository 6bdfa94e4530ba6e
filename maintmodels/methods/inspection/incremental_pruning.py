"""The method "incremental-pruning", on the inspection model's POMDP."""

from maintmodels.methods.goal import Goal
from maintmodels.methods.inspection import hidden
from maintmodels.methods.pomdp.incremental_pruning import run
from maintmodels.methods.result import Result
from maintmodels.models.inspection import Inspection


def solve(model: Inspection, goal: Goal, options: None) -> Result:
    return hidden.solve(
        model, goal, "incremental-pruning", lambda beliefs, wanted: run(beliefs, goal, wanted)
    )
