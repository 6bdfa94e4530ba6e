"""A plan as a result: its true value, its outages, its survival curve, and the baseline."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from maintmodels.core.options import SolveOptions
from maintmodels.core.reports import Table
from maintmodels.core.result import Result
from maintmodels.outage.dynamics import Calendar, Plan
from maintmodels.outage.policy import OutagePlan, downtime_notes

#: A longer survival curve is thinned.
_MOST_POINTS = 5000


def of_plan(
    calendar: Calendar,
    plan: Plan,
    baseline: Plan,
    goal: SolveOptions,
    *,
    method: str,
    solver: str | None = None,
    details: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> Result:
    """With no claim that the plan is optimal."""
    model, policy = calendar.model, OutagePlan(calendar, plan)
    value, standard = calendar.value(plan), calendar.value(baseline)
    survival = calendar.survival(plan)
    shown = np.unique(np.linspace(0, calendar.count, _MOST_POINTS + 1).round().astype(int))
    compared = {"fixed_interval_value": standard, "gain_over_fixed_interval": value - standard}
    return Result(
        sense="max",
        value=value,
        lower=value,
        upper=None,
        bounds_are="proven",
        status="limit" if goal.timer.expired else "feasible",
        method=method,
        solver=solver,
        states=None,
        iterations=None,
        seconds=goal.timer.seconds,
        decision={"outages": policy._listed()},
        notes=(*_rounding_notes(calendar), *downtime_notes(calendar, plan, calendar.count), *notes),
        details={"survival": survival[-1], **compared, **(details or {})},
        policy=policy,
        model=model,
        tables={
            "outages": _outages(calendar, plan),
            "survival": {"period": shown, "time": shown * model.step, "survival": survival[shown]},
            "fixed_interval": _outages(calendar, baseline),
        },
    )


def _outages(calendar: Calendar, plan: Plan) -> Table:
    dates, survival = sorted(plan), calendar.survival(plan)
    costs = {mask: calendar.trees.price(mask)[0] for mask in set(plan.values())}
    downtime = calendar.downtime(plan)
    return {
        "period": dates,
        "time": [k * calendar.model.step for k in dates],
        "replace": [", ".join(calendar.scope(plan[k])) for k in dates],
        "cost": [costs[plan[k]][k] + calendar.setup_cost[k] for k in dates],
        "downtime": list(downtime[dates]),
        "lost_revenue": list(calendar.lost_revenue(downtime)[dates]),
        "survival": list(survival[dates]),
    }


def _rounding_notes(calendar: Calendar) -> list[str]:
    return [
        f"The age of {part.name!r} was rounded from {part.age:g} to {wear.start_age:g}."
        for part, wear in zip(calendar.model.parts, calendar.wear, strict=True)
        if not math.isclose(part.age, wear.start_age)
    ]
