"""Solve by a user's own function: take its policy, evaluate that, and bound the optimum.

For a cost, with v the value of the policy and l a lower bound from the package's own methods,

    l <= optimum <= v,

and the policy is optimal if v - l is within the tolerance. A simulated v bounds nothing. Whatever
the function itself claims, as in the bounds of a result that it returns, is not used.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from maintmodels.core import evaluation
from maintmodels.core.bounds import UNKNOWN, Bounds
from maintmodels.core.dispatch import kind_of
from maintmodels.core.errors import SolverError, TooLargeError
from maintmodels.core.functions import Function, function_name
from maintmodels.core.options import SolveOptions
from maintmodels.core.protocols import OptimumBounds, PolicyReport
from maintmodels.core.result import Evaluation, Result, build_result

#: The bounds are sought this much closer than the tolerance, which leaves the rest to the policy.
_BOUND_SHARE = 0.1
#: A simulated value that beats the bound by so many standard errors is worth a note.
_NOTABLE_ERRORS = 4


def solve(
    model: Any,
    function: Function,
    goal: SolveOptions,
    options: Mapping[str, Any],
    chosen: Mapping[str, Any],
) -> Result:
    """`chosen` are the arguments of `api.solve` that the user gave, by name."""
    kind, name = kind_of(model), function_name(function)
    with goal.timer.running():
        policy = evaluation.policy_by_method(model, function, goal, options, chosen)
    seconds = goal.timer.seconds

    tolerance = min(goal.tolerance, kind.tolerance)
    with goal.timer.another(None).running() as timer:
        evaluating = replace(goal, tolerance=tolerance, timer=timer)
        found = evaluation.evaluate(model, policy, name, evaluating, evaluation.DEFAULT_RUNS)
        report = kind.describe(model, policy, evaluating)
    with goal.timer.another(goal.timer.time_limit).running() as timer:
        goal = replace(goal, timer=timer)
        bounding = replace(goal, tolerance=max(tolerance, _BOUND_SHARE * goal.tolerance))
        optimum, note = _optimum_bounds(model, bounding)

    notes = [*kind.input_notes(model), *report.notes, note]
    if not report.policy.is_made_for(model):
        notes.append("The policy was made for another model, whose start `decision` refers to.")
    result = _result(model, report, found, optimum, goal, notes, tolerance)
    return replace(result, seconds=seconds)


def _optimum_bounds(model: Any, goal: SolveOptions) -> tuple[OptimumBounds, str]:
    """With a note on where they come from. The user's policy is not lost if there are none."""
    kind = kind_of(model)
    try:
        optimum = kind.optimum_bounds(model, goal)
    except (TooLargeError, SolverError, MemoryError) as error:
        optimum = OptimumBounds(UNKNOWN, source="", stopped=goal.timer.expired)
        return optimum, f"The package found no bound on the optimum. {error}"
    best = optimum.bounds.lower if kind.sense(model) == "min" else optimum.bounds.upper
    if math.isinf(best):
        return optimum, f"The package found no bound on the optimum by {optimum.source}."
    return optimum, f"The bound on the optimum comes from {optimum.source}."


def _result(
    model: Any,
    report: PolicyReport,
    found: Evaluation,
    optimum: OptimumBounds,
    goal: SolveOptions,
    notes: list[str],
    accuracy: float,
) -> Result:
    """`accuracy` is the relative error that an exact evaluation may have."""
    sign = 1.0 if found.sense == "min" else -1.0

    def flipped(figure: float) -> float:
        """From the user's terms to a cost, and back."""
        return sign * figure

    cost, known = flipped(found.value), optimum.bounds.converted(flipped)
    error = accuracy * abs(cost)
    lower, upper, is_optimal = known.lower, math.inf, False
    is_crossed = cost + error + _NOTABLE_ERRORS * (found.stderr or 0.0) < lower
    if found.stderr is not None:
        if is_crossed:
            notes.append("The runs beat the bound, so they may have missed rare, costly events.")
    elif is_crossed:
        notes.append("The policy's value beats the bound, so one of the two is inexact.")
    else:
        # The package's own upper bound, where it is as close, covers the evaluation's error.
        lower, upper = min(lower, cost), max(cost, min(known.upper, cost + error))
        is_within = optimum.is_closed and cost <= known.upper
        is_optimal = is_within or goal.is_met(Bounds(lower, upper))
    details = {}
    if math.isfinite(lower) and cost and not is_crossed:
        details["gap"] = max(cost - lower, 0.0) / abs(cost)
    return build_result(
        model,
        report.policy,
        goal,
        method=found.policy,
        sense=found.sense,
        value=cost,
        bounds=Bounds(lower, upper),
        convert=flipped,
        proven=optimum.proven and not (is_crossed and found.stderr is None),
        is_optimal=is_optimal,
        stopped=optimum.stopped,
        stderr=found.stderr,
        decision=report.decision or report.policy.first_decision(goal.seed),
        notes=notes,
        details=details | report.details,
        tables=report.tables,
    )
