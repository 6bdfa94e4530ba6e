"""The baselines for every plan: the fixed-interval maintenance concept, and run to failure.

One life counter leads for the whole plant, that of the most stressed part, and each part is
replaced whenever that counter has run through the part's limit (sections 2.3 and 4.5.2 of Gröger's
thesis). A model with no limits of its own gets tuned ones: an interval, and each part's multiple.
"""

from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np

from maintmodels.core.arrays import Floats, partial_sums
from maintmodels.core.timer import Timer
from maintmodels.core.validation import ROUNDING
from maintmodels.outage.dynamics import Dynamics, Plan
from maintmodels.outage.local_search import Incumbent

#: The intervals that a first scan tries, and the most scopes that it tries them with.
_INTERVALS, _SCOPES = 150, 6
_MULTIPLES = (0, 1, 2, 3, 4, 6)


def run_to_failure(dynamics: Dynamics) -> Plan:
    return _released(dynamics).repaired({})


def fixed_interval(dynamics: Dynamics, timer: Timer) -> Plan:
    model = dynamics.model
    dynamics = _released(dynamics)
    if model.concept is None:
        best = Incumbent(dynamics, timer)
        with timer.until_stopped():
            tune_concept(best)
        return best.plan
    limits = {
        model.position_of[part]: limit
        for name, limit in model.concept.items()
        for part in model.parts_named("concept", [name])
    }
    return _concept_plan(dynamics, _leading_counter(dynamics), limits)


def _released(dynamics: Dynamics) -> Dynamics:
    """A model that fixes the whole plan is compared with baselines that are free of it."""
    if not dynamics.model.only_fixed:
        return dynamics
    return Dynamics(dynamics.model.updated(only_fixed=False, fixed_outages=()))


def _leading_counter(dynamics: Dynamics) -> Floats:
    """At the start of each period, and at the end."""
    return np.max([partial_sums(wear.usage) for wear in dynamics.wear], axis=0)


def _concept_plan(dynamics: Dynamics, counter: Floats, limits: Mapping[int, float]) -> Plan:
    """Each outage comes in the last open period before its limit is passed."""
    if not len(dynamics.open):
        return dynamics.repaired({})
    scopes: dict[tuple[float, float], int] = {}
    for i, limit in limits.items():
        key = limit, min(dynamics.wear[i].start_age, limit)
        scopes[key] = scopes.get(key, 0) | 1 << i
    plan: Plan = {}
    for (limit, age), mask in scopes.items():
        # A period is due if a multiple of the limit falls within it.
        rounds = np.ceil((counter + age) / limit * (1 - ROUNDING)).clip(min=1)
        due = np.flatnonzero(np.diff(rounds))
        due = np.setdiff1d(due, [k for k, done in dynamics.fixed.items() if not mask & ~done])
        places = np.searchsorted(dynamics.open, due, "right") - 1
        for date in dynamics.open[places.clip(min=0)].tolist():
            plan[date] = plan.get(date, 0) | mask
    accessible = {mask: dynamics.with_access(mask) for mask in set(plan.values())}
    return dynamics.repaired({date: accessible[mask] for date, mask in plan.items()})


def tune_concept(best: Incumbent) -> None:
    """Offer concepts: one scope at each interval, and then multiples of the best interval."""
    dynamics = best.dynamics
    counter = _leading_counter(dynamics)
    if not len(dynamics.open) or not counter[-1]:
        return
    order = dynamics.by_urgency
    mean_usage = counter[-1] / dynamics.horizon
    chosen: tuple[int, tuple[int, ...]] = (dynamics.horizon, (1,) * len(order))

    @cache  # so that each is tried once
    def attempt(interval: int, multiples: tuple[int, ...]) -> None:
        nonlocal chosen
        limits = {i: mean_usage * interval * n for i, n in zip(order, multiples, strict=True) if n}
        if best.offer([_concept_plan(dynamics, counter, limits)]):
            chosen = interval, multiples

    for cut in np.unique(np.geomspace(1, len(order), _SCOPES).round().astype(int)).tolist():
        for interval in _intervals(dynamics):
            attempt(interval, (1,) * cut + (0,) * (len(order) - cut))
    tried = None
    while tried != chosen:
        tried = chosen
        for neighbour in _neighbours(*chosen):
            attempt(*neighbour)


def _intervals(dynamics: Dynamics) -> list[int]:
    """In periods, the longest first: all on a short horizon, else a spread and whole seasons."""
    count, rates = dynamics.horizon, dynamics.model.revenue_rate
    spread = np.geomspace(1, count, _INTERVALS).round() if count > _INTERVALS else dynamics.periods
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
