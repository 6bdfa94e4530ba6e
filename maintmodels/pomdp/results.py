"""From a solved value function to a result."""

from typing import Any

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import InputError
from maintmodels.core.options import DEFAULT_TOLERANCE, SolveOptions
from maintmodels.core.result import Result, Status
from maintmodels.pomdp.evaluation import evaluate
from maintmodels.pomdp.fallback import overtime
from maintmodels.pomdp.model import POMDP
from maintmodels.pomdp.policy import VectorPolicy
from maintmodels.pomdp.recursion import Solved, is_closed

#: Pricing comes after any time limit, so it may visit only so many beliefs.
_MOST_PRICED = 10_000
_UNPRICED = (
    "The policy reaches too many beliefs to be priced exactly in time. The value is what its "
    "vectors promise, and it does at least as well; `compare` simulates it."
)


def check_horizon(model: POMDP) -> None:
    if model.periods is None and model.discount == 1:
        raise InputError(
            "The discount is 1, so an infinite horizon has no value. Give the number of periods "
            "(--periods N), or a discount below 1 (--set time.discount=0.95)."
        )


def status_of(solved: Solved, bounds: Bounds, goal: SolveOptions) -> Status:
    if is_closed(solved.function.beliefs.model, bounds, goal.tolerance):
        return "optimal"
    return "limit" if solved.stopped_early else "feasible"


def figures(solved: Solved, sign: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """A result's details and tables. `sign` turns a reward into the user's figure."""
    function = solved.function
    counts = [sum(len(p.actions) for p in layer.values()) for layer in function.layers[:-1]]
    details = {"vectors": counts[0]}
    if (blocks := len(function.beliefs.members)) > 1:
        details["observed_states"] = blocks
    if function.beliefs.model.periods is not None:
        periods = {"period": range(len(counts)), "vectors": counts, "error": function.errors[:-1]}
        return details, {"vectors": periods}
    ends = [sorted(sign * end for end in bounds) for bounds in solved.history]
    history = {
        "iteration": range(1, len(ends) + 1),
        "lower": [lower for lower, _ in ends],
        "upper": [upper for _, upper in ends],
    }
    return details, {"history": history} if ends else {}


def result_of(solved: Solved, method: str, goal: SolveOptions) -> Result:
    model, policy = solved.function.beliefs.model, VectorPolicy(solved.function, goal.seed)
    bounds, reward = policy._reward_bounds(), model._sign * policy.value()
    notes = solved.notes
    if not is_closed(model, bounds, DEFAULT_TOLERANCE):
        # Looking ahead in every period can do better than the vectors' own plans.
        if (found := evaluate(model, policy, _MOST_PRICED, overtime(goal.timer))) is None:
            notes = (*notes, _UNPRICED)
        else:
            reward = min(max(found.reward, bounds.lower), bounds.upper)
            bounds = Bounds(max(bounds.lower, reward - found.error), bounds.upper)
    lower, upper = sorted(model._sign * end + 0.0 for end in bounds)
    details, tables = figures(solved, model._sign)
    return Result(
        sense="max" if model.costs is None else "min",
        value=model._sign * reward + 0.0,
        lower=lower,
        upper=upper,
        bounds_are="proven",
        status=status_of(solved, bounds, goal),
        method=method,
        solver=solved.solver,
        states=model._sizes[0],
        iterations=solved.iterations,
        decision=policy.as_decision(policy.decide()),
        seconds=goal.timer.seconds,
        notes=notes,
        details=details,
        tables=tables,
        policy=policy,
        model=model,
    )
