"""Local search on dates and scopes, one small change at a time."""

from collections.abc import Iterator

import numpy as np

from maintmodels.outage.dynamics import Calendar, Periods, Plan
from maintmodels.outage.incumbent import Incumbent
from maintmodels.system.trees import members

#: How many dates, spread over the horizon, an outage may jump to or be added on.
_JUMPS = 48
_MOST_ROUNDS = 200


def polish(best: Incumbent, jumps: bool = False) -> bool:
    """Improve until no move helps, and say whether any did."""
    calendar, start = best.calendar, best.plan
    spread = calendar.open[:: -(-len(calendar.open) // _JUMPS) or 1]
    for _ in range(_MOST_ROUNDS):
        before = best.plan
        if best.violation:  # the cheapest way towards the rules, not the first that is found
            dates = _free_dates(calendar, before)
            best.offer(plan for date in dates for plan in _changes(calendar, before, date, spread))
        else:
            for date in _free_dates(calendar, before):
                if date in best.plan:
                    best.offer(_changes(calendar, best.plan, date, spread[: jumps * len(spread)]))
        if best.plan is before and jumps:
            best.offer(_additions(calendar, before, calendar.open if best.violation else spread))
        if best.plan is before:
            break
    return best.plan is not start


def _free_dates(calendar: Calendar, plan: Plan) -> list[int]:
    return sorted(plan.keys() - calendar.fixed.keys())


def _changes(calendar: Calendar, plan: Plan, date: int, targets: Periods) -> Iterator[Plan]:
    """Drop this outage, change its scope, or move it: alone, or with all before or after it."""
    scope = plan[date]
    yield plan | {date: 0}
    for i in range(len(calendar.names)):
        if scope >> i & 1:
            rest = scope & ~(1 << i)
            yield plan | {
                date: rest if calendar.completed(rest) == rest else _before(calendar, rest, i)
            }
        else:
            yield plan | {date: calendar.completed(scope | 1 << i)}
    dates = _free_dates(calendar, plan)
    place, own = dates.index(date), int(np.searchsorted(calendar.open, date))
    for power in range(len(calendar.open).bit_length()):
        for shift in (-(2**power), 2**power):
            yield _shifted(calendar, plan, [date], shift)
            if power < 2:
                yield _shifted(calendar, plan, dates[place:], shift)
                yield _shifted(calendar, plan, dates[: place + 1], shift)
    for target in np.searchsorted(calendar.open, targets).tolist():
        yield _shifted(calendar, plan, [date], target - own)


def _before(calendar: Calendar, scope: int, part: int) -> int:
    """The parts of a scope that have access without this one."""
    return sum(1 << i for i in members(scope) if not calendar.completed(1 << i) >> part & 1)


def _shifted(calendar: Calendar, plan: Plan, dates: list[int], shift: int) -> Plan:
    """Moved by so many open periods. Outages that meet are merged."""
    targets = calendar.open.take(np.searchsorted(calendar.open, dates) + shift, mode="clip")
    moved = plan | dict.fromkeys(dates, 0)
    for date, target in zip(dates, targets.tolist(), strict=True):
        moved[target] = moved.get(target, 0) | plan[date]
    return moved


def _additions(calendar: Calendar, plan: Plan, dates: Periods) -> Iterator[Plan]:
    singles = (calendar.completed(1 << i) for i in range(len(calendar.names)))
    for scope in dict.fromkeys([*singles, *plan.values()]):
        for date in dates.tolist():
            yield plan | {date: plan.get(date, 0) | scope}
