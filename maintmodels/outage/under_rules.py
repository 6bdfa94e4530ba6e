"""Search for a plan under a user's own rules, which can be asked about a plan but not seen into."""

from contextlib import suppress

from maintmodels.core.errors import InfeasibleError
from maintmodels.outage import concept, moves
from maintmodels.outage.dynamics import Calendar, Plan
from maintmodels.outage.incumbent import Incumbent, Judge
from maintmodels.outage.search import Search


def search(best: Incumbent, start: Plan, mesh: int, seed: int) -> None:
    """Small moves from the best plan without rules and from a concept, then the recursion."""
    assert best.judge is not None
    improve(best, start)
    trial = Incumbent(best.calendar, best.timer, best.judge)
    concept.tune(trial)
    improve(best, trial.plan)
    with suppress(InfeasibleError):
        trial = Incumbent(_narrowed(best, best.judge), best.timer, best.judge)
        Search(trial, mesh, seed).run()
        improve(best, trial.plan)


def improve(best: Incumbent, start: Plan) -> None:
    trial = Incumbent(best.calendar, best.timer, best.judge)
    trial.restart(start)
    try:
        moves.polish(trial, jumps=True)
    finally:
        best.consider(trial.plan)


def _narrowed(best: Incumbent, judge: Judge) -> Calendar:
    """The calendar with the outages that the rules seem to fix, and the periods they seem to close.

    It only guides the recursion. Each plan that comes of it is judged by the rules themselves.
    """
    calendar, plan = best.calendar, best.plan
    pinned = dict(calendar.fixed)
    for date in plan.keys() - pinned.keys():
        rest = {k: mask for k, mask in plan.items() if k != date}
        beside = (rest | {k: plan[date]} for k in (date - 1, date + 1) if 0 <= k < calendar.count)
        if all(judge.violation(other) > best.violation for other in (rest, *beside)):
            pinned[date] = plan[date]
    level = judge.violation(pinned)
    scopes = {calendar.completed(1 << i) for i in range(len(calendar.names))}
    closed = [
        date
        for date in calendar.open.tolist()
        if date not in pinned
        and not best.timer.expired
        and all(judge.violation(pinned | {date: scope}) > level for scope in scopes)
    ]
    narrowed = Calendar(calendar.model)
    narrowed.restrict(pinned, closed)
    return narrowed
