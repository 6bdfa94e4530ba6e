"""The proven global optimum, by backward recursion over the last replacement of every part."""

from dataclasses import replace

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import count_text, require_memory
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import ROUNDING
from maintmodels.outage import results, search
from maintmodels.outage.dynamics import Calendar
from maintmodels.outage.incumbent import while_there_is_time
from maintmodels.outage.model import Outage
from maintmodels.outage.recursion import Recursion

#: Every set of the parts is priced in every period.
MAX_PARTS = 16
_ADVICE = "Use the method nlp, or a longer `step`."


def solve(model: Outage, goal: SolveOptions, options: None) -> Result:
    return on_calendar(Calendar(model), goal)


def recursion_of(calendar: Calendar) -> Recursion | None:
    """The whole problem, checked to fit; None if no period leaves a choice."""
    if not len(calendar.open):
        return None
    if (count := len(calendar.names)) > MAX_PARTS:
        raise TooLargeError(f"The model has {count} parts; backward takes {MAX_PARTS}. {_ADVICE}")
    recursion = Recursion(calendar, [1 << i for i in range(count)], calendar.open, calendar.fixed)
    states = count_text(max(recursion.cells))
    require_memory(recursion.bytes, f"The model has {states} states in one period", _ADVICE)
    return recursion


def on_calendar(calendar: Calendar, goal: SolveOptions) -> Result:
    recursion = recursion_of(calendar)
    best, baseline = search.begin(calendar, goal)
    plan = best.plan if recursion is None else None
    with while_there_is_time(goal.timer):
        if recursion is not None:
            if goal.timer.time_limit is not None:  # the recursion has no plan until it ends
                search.Search(best, search.Options().mesh, goal.seed).run()
            plan = recursion.solve(goal.timer, "backward")
    if plan is None:
        note = "The recursion did not finish. This is the best plan that the search had found."
        return results.of_plan(calendar, best.plan, baseline, goal, method="search", notes=[note])
    result = results.of_plan(calendar, plan, baseline, goal, method="backward")
    states = max(recursion.cells) if recursion else 1
    error = recursion.rounding_error(result.value, len(plan)) if recursion else 0.0
    return _proven(replace(result, states=states), error, goal)


def _proven(result: Result, error: float, goal: SolveOptions) -> Result:
    """The bounds meet, unless the recursion's rounding error is large beside the value."""
    if error <= ROUNDING * abs(result.value):
        return replace(result, status="optimal", upper=result.value)
    bounds = Bounds(result.value, result.value + error)
    if goal.is_met(bounds) or error <= ROUNDING:  # a value of 0 has no relative tolerance
        return replace(result, status="optimal", upper=bounds.upper)
    note = (
        "The profit is so small beside the revenues and losses at stake that rounding may hide a "
        f"plan that is better by up to {error:.2g}."
    )
    return replace(result, status="feasible", upper=bounds.upper, notes=(*result.notes, note))
