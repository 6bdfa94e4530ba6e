"""`backward` where it is quick, else `nlp`, and the search alone where the NLP would be slow."""

from contextlib import suppress
from dataclasses import replace

from maintmodels.core import dispatch
from maintmodels.core.errors import InputError, TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.outage import backward, search
from maintmodels.outage.dynamics import Calendar
from maintmodels.outage.model import Outage

#: States over all periods that take a few seconds, and what a set in a period costs, in states.
_QUICK, _SET_WORK = 5e8, 500
_MOST_VARIABLES = 200_000


def solve(model: Outage, goal: SolveOptions, options: None) -> Result:
    calendar = Calendar(model)
    if _is_quick(calendar):
        return backward.on_calendar(calendar, goal)

    from maintmodels.formulations.outage_nlp import Layout

    try:
        layout = Layout(calendar)
    except InputError as error:
        reason = str(error)
    else:
        if layout.interpolated:
            name = layout.interpolated[0]
            reason = f"It has no smooth formula for {name!r}. The method nlp interpolates one."
        elif (size := layout.size) > _MOST_VARIABLES:
            reason = f"With {size:,} variables it would take minutes. The method nlp runs it."
        else:
            return dispatch.solve(model, "nlp", goal)
    result = search.solve(model, goal, search.Options())
    return replace(result, notes=(*result.notes, f"Ipopt did not run. {reason}"))


def _is_quick(calendar: Calendar) -> bool:
    with suppress(TooLargeError):
        if (recursion := backward.recursion_of(calendar)) is None:
            return True
        sets = 2 ** len(calendar.names) * len(calendar.open)
        return sum(recursion.cells) + _SET_WORK * sets <= _QUICK
    return False
