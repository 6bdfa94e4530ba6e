"""The method "auto" for a replacement model."""

from maintmodels.methods.exact import automatic, driver  # noqa: F401  (start-up, off the clock)
from maintmodels.methods.goal import Goal
from maintmodels.methods.registry import FASTEST_EXACT
from maintmodels.methods.result import Result
from maintmodels.models.replacement import Replacement


def solve(model: Replacement, goal: Goal, options: None) -> Result:
    return driver.solve(model, FASTEST_EXACT, goal)
