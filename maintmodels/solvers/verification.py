"""Check one answer of a solver: its values against the model, and its claim to be optimal."""

import math
from dataclasses import replace

import numpy as np

from maintmodels.solvers import branching, optimality
from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.feasibility import ROUNDING, violation_at
from maintmodels.solvers.optimality import GAP
from maintmodels.solvers.options import Plan
from maintmodels.solvers.problem import Problem
from maintmodels.solvers.profiles import Profile


def minimised(problem: Problem, answer: Answer) -> float:
    """The objective of an answer, negated if it is maximised."""
    assert answer.values is not None
    return problem.sign * problem.objective_at(problem.rounded(answer.values))


def verified(plan: Plan, problem: Problem, answer: Answer) -> Answer:
    """The answer without values that are infeasible, and with a doubt if it is not proven."""
    if answer.values is None:
        return answer
    if problem.has_duality and not answer.is_stopped:
        proven = _proven(problem, answer, plan.profile)
        if proven is not None:
            return proven
    if (violation := violation_at(problem, answer.values)) is not None:
        status = answer.status if answer.is_stopped else "failed"
        return Answer(status, f"{answer.raw_status}, but {violation}")
    if problem.has_duality or problem.objective is None:
        return replace(answer, bound=None)
    if problem.is_nonlinear:
        if not math.isfinite(minimised(problem, answer)):
            return Answer("failed", f"{answer.raw_status}, but the objective has no value")
        return answer
    if not answer.is_stopped and branching.is_rough(problem, answer.values):
        return Answer("failed", f"{answer.raw_status}, but rounding changes the objective")
    return _with_bound(problem, answer, plan.gap)


def _proven(problem: Problem, answer: Answer, profile: Profile) -> Answer | None:
    """The certified answer to an LP or a convex QP, or None if its values are infeasible."""
    assert answer.values is not None
    own, precision = None, profile.precision
    if violation_at(problem, answer.values) is None:
        own = optimality.certified(problem, answer, precision)
        if own.doubt is None and not profile.is_local:  # Ipopt widens the bounds a little
            return own
    if np.isfinite(answer.values).all() and (polished := optimality.polished(problem, answer)):
        polished = optimality.certified(problem, polished, precision)
        if polished.doubt is None:
            return polished
    return own


def _with_bound(problem: Problem, answer: Answer, gap: float) -> Answer:
    """Tighten the bound of branch and bound, and doubt it if tolerances make up much of it."""
    if answer.bound is None:
        return answer
    objective = minimised(problem, answer)
    bound = max(problem.sign * answer.bound, problem.least_in_bounds)
    if problem.has_whole_objective and math.isfinite(bound):
        offset = problem.sign * problem.offset
        bound = offset + math.ceil(bound - offset - ROUNDING * (abs(bound) + abs(offset)))
    answer = replace(answer, bound=problem.sign * bound)
    hidden = min(answer.margin, objective - bound)
    is_zero = max(abs(objective), hidden) <= 1e-5 * problem.smallest_cost
    if answer.status != "optimal" or hidden <= max(gap, GAP) * abs(objective) or is_zero:
        return answer
    return replace(answer, doubt="its tolerances are large beside the objective")
