"""The fixed-interval maintenance concept, the baseline for every plan.

One life counter leads for the whole plant, that of the most stressed part, and each part is
replaced whenever that counter has run through the part's limit (sections 2.3 and 4.5.2 of Gröger's
thesis). A model with no limits of its own gets tuned ones: an interval, and each part's multiple.
"""

from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np

from maintmodels.core.timer import Timer
from maintmodels.core.validation import ROUNDING
from maintmodels.outage.dynamics import Calendar, Plan
from maintmodels.outage.incumbent import Incumbent, while_there_is_time

#: The intervals that a first scan tries, and the most scopes that it tries them with.
_INTERVALS, _SCOPES = 150, 6
_MULTIPLES = (0, 1, 2, 3, 4, 6)


def released(calendar: Calendar) -> Calendar:
    """A model that fixes the whole plan is compared with baselines that are free of it."""
    if not calendar.model.only_fixed:
        return calendar
    return Calendar(calendar.model.updated(only_fixed=False, fixed_outages=()))


def baseline(calendar: Calendar, timer: Timer) -> Plan:
    model, concept = calendar.model, _Concept(released(calendar))
    if model.concept is None:
        best = Incumbent(concept.calendar, timer)
        with while_there_is_time(timer):
            tune(best)
        return best.plan
    limits = {
        model.position_of[part]: limit
        for name, limit in model.concept.items()
        for part in model._named("concept", [name])
    }
    return concept.plan(limits)


def tune(best: Incumbent) -> None:
    """Offer concepts: one scope at each interval, and then multiples of the best interval."""
    calendar, concept = best.calendar, _Concept(best.calendar)
    if not len(calendar.open) or not concept.counter[-1]:
        return
    order, unit = calendar.by_urgency, concept.counter[-1] / calendar.count
    cuts = np.unique(np.geomspace(1, len(order), _SCOPES).round().astype(int))
    chosen: tuple[int, tuple[int, ...]] = (calendar.count, (1,) * len(order))

    @cache  # so that each is tried once
    def attempt(interval: int, multiples: tuple[int, ...]) -> None:
        nonlocal chosen
        limits = {i: unit * interval * n for i, n in zip(order, multiples, strict=True) if n}
        if best.offer([concept.plan(limits)]):
            chosen = interval, multiples

    for cut in cuts.tolist():
        for interval in _intervals(calendar):
            attempt(interval, (1,) * cut + (0,) * (len(order) - cut))
    tried = None
    while tried != chosen:
        tried = chosen
        for neighbour in _neighbours(*chosen):
            attempt(*neighbour)


def _intervals(calendar: Calendar) -> list[int]:
    """In periods, the longest first: all on a short horizon, else a spread and whole seasons."""
    count, rates = calendar.count, calendar.model.revenue_rate
    spread = np.geomspace(1, count, _INTERVALS).round() if count > _INTERVALS else calendar.periods
    season = len(getattr(rates, "cycle", ())) or count
    seasons = range(season, count, season)[:_INTERVALS]
    return sorted({*map(int, spread), *seasons} - {0, count}, reverse=True)


def _neighbours(interval: int, multiples: tuple[int, ...]) -> Iterator[tuple[int, tuple[int, ...]]]:
    reach = min(max(interval // 20, 3), 50)
    for other in range(max(interval - reach, 1), interval + reach + 1):
        yield other, multiples
    for i in range(len(multiples)):
        before, after = multiples[:i], multiples[i + 1 :]
        for n in _MULTIPLES:
            yield interval, (*before, n, *after)
            if i and n > 1:
                stretched = before + tuple(n * m for m in multiples[i:])
                yield interval, stretched
                yield max(round(interval / n), 1), stretched


class _Concept:
    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar
        used = np.max([wear.usage.cumsum() for wear in calendar.wear], axis=0)
        #: The leading counter at the start of each period, and at the end.
        self.counter = np.insert(used, 0, 0.0)

    def plan(self, limits: Mapping[int, float]) -> Plan:
        """Each outage comes in the last open period before its limit is passed."""
        calendar = self.calendar
        scopes: dict[tuple[float, float], int] = {}
        for i, limit in limits.items():
            key = limit, min(calendar.wear[i].start_age, limit)
            scopes[key] = scopes.get(key, 0) | 1 << i
        plan: Plan = {}
        for (limit, age), mask in scopes.items():
            # A period is due if a multiple of the limit falls within it.
            rounds = np.ceil((self.counter + age) / limit * (1 - ROUNDING)).clip(min=1)
            due = np.flatnonzero(np.diff(rounds))
            due = np.setdiff1d(due, [k for k, done in calendar.fixed.items() if not mask & ~done])
            places = np.searchsorted(calendar.open, due, "right") - 1
            for date in calendar.open[places.clip(min=0)].tolist() if len(calendar.open) else ():
                plan[date] = plan.get(date, 0) | mask
        completed = {mask: calendar.completed(mask) for mask in set(plan.values())}
        return calendar.repaired({date: completed[mask] for date, mask in plan.items()})
