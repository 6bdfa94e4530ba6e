"""Solve the group model by the general algorithm, on a grid of ages that is refined as needed."""

import math
from dataclasses import replace
from typing import Any, Literal

from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Counting
from maintmodels.group.dynamics import GroupProcess
from maintmodels.group.grid import GroupScheme
from maintmodels.group.model import Group
from maintmodels.group.policy import AgeRule, GroupPolicy
from maintmodels.semi_markov import algorithm
from maintmodels.semi_markov.bounds import Contraction, locally_contracting

#: The relative error of the quadrature behind a closed form is far below this.
_QUADRATURE = 1e-10


class Options(algorithm.Options):
    #: The interpolation's error is estimated on a finer grid, or guaranteed by monotony.
    error: Literal["estimated", "guaranteed"] = "estimated"
    #: The grid is not refined past so many points.
    max_points: Counting = 25_000


def solve(model: Group, goal: SolveOptions, options: Options) -> Result:
    process = GroupProcess(model)
    if process.runs_to_failure:
        return _left_alone(process, goal)
    process.check()
    if process.parts > 1 and not model.setup_cost:
        one = solve(model.with_one_new_part(), goal, options)
        assert isinstance(one.policy, GroupPolicy)
        rule = AgeRule(process, one.policy.wait_when_new)
        if rule.suits_start:
            return _part_by_part(rule, one)
    contraction, details = _contraction(process)
    is_guaranteed = options.error == "guaranteed" and process.is_oldest_first
    scheme = GroupScheme(process, contraction, goal, is_guaranteed, options.max_points)
    found = algorithm.run(scheme, goal, options)
    best, notes = found.best, []
    if options.error == "guaranteed" and not is_guaranteed:
        notes.append(
            f"The hazard falls from the age {process.hazard_falls_at:.4g}, so the values need not "
            "rise with age, and their error can only be estimated."
        )
    if process.rate:
        details["theorem_width"] = best.margins.below + best.margins.above
    if found.ending == "stall":
        notes.append(f"The bounds don't meet the tolerance: {scheme.obstacle}")
    policy = best.round.policy()
    assert isinstance(policy, GroupPolicy)
    return algorithm.result_of(
        *(found, model, goal, policy, best.round.value),
        decision=_first_decision(policy),
        details=details,
        notes=tuple(notes),
    )


def _contraction(process: GroupProcess) -> tuple[Contraction, dict[str, Any]]:
    """The policy to fall back on renews all parts at each failure, and plans no stop."""
    if not process.rate:
        return Contraction(least_cost=process.least_stop), {}
    run = process.hazard.cycle(process.rate, 0.0, math.inf, process.parts)
    most = (process.full_stop + process.failure_cost) / (process.rate * run.duration)
    contraction = locally_contracting(process.least_stop, 0.0, most)
    return contraction, {"delta_1": run.failure, "n_0": contraction.steps}


def _first_decision(policy: GroupPolicy) -> dict[str, Any]:
    action = policy.decide()
    if not action.replace:
        return {"next_stop": action.next_stop}
    return {"next_stop": 0.0, "replace": action.replace, "stop_after_that": action.next_stop}


def _part_by_part(policy: AgeRule, one: Result) -> Result:
    """The bounds of one part are factors that hold from any age, so they hold for the sum."""
    value = policy.start_value()
    share = value / one.value if one.value else 1.0
    lower, upper = (end and end * share for end in (one.lower, one.upper))
    return replace(
        one,
        value=value,
        lower=lower,
        upper=upper,
        decision=_first_decision(policy),
        notes=(*one.notes, "With no set-up cost to share, each part is replaced by its own age."),
        details={},
        tables={},
        policy=policy,
        model=policy.process.model,
    )


def _left_alone(process: GroupProcess, goal: SolveOptions) -> Result:
    policy = AgeRule(process, math.inf)
    value = policy.start_value()
    reason = "A failure costs no more than a planned replacement, and stops share no cost"
    if not process.hazard.ever_rises:
        reason = "The hazard never rises"
    return Result(
        sense="min",
        value=value,
        lower=value * (1 - _QUADRATURE),
        upper=value * (1 + _QUADRATURE),
        bounds_are="proven",
        status="optimal",
        method="closed-form",
        solver=None,
        states=None,
        iterations=None,
        decision=_first_decision(policy),
        seconds=goal.timer.seconds,
        notes=(f"{reason}, so only failed parts are replaced.",),
        policy=policy,
        model=process.model,
    )
