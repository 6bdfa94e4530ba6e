"""Check a solver's word that a model is infeasible or unbounded."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from maintmodels.solvers.adapters import Answer, Status
from maintmodels.solvers.attempts import Attempts
from maintmodels.solvers.feasibility import RELATIVE
from maintmodels.solvers.problem import Problem, Vector, linear_rows

NO_OPTIMUM: tuple[Status, ...] = ("infeasible", "unbounded", "infeasible or unbounded")
#: Solvers take a bound of this size for none.
_INFINITE = 1e20
_BY_LP = "an LP shows that the linear constraints have no solution"


def feasible_point(attempts: Attempts, problem: Problem, claim: Answer) -> Answer:
    """A point that meets the constraints, or else how far it is known that there is none."""
    if attempts.profile.is_local:
        return _local_point(attempts, problem, claim)
    plain = problem.without_objective()
    point = attempts.run(plain, attempts.profile.no_presolve, is_extra=True, insists=True)
    if point.status == "failed" and problem.has_duality:
        point = attempts.check_by_lp(linear_rows(problem))
    if point.status in NO_OPTIMUM:
        return Answer("infeasible", claim.raw_status)
    if point.values is not None or point.status == "interrupted":
        return point
    if claim.status != "infeasible":
        point = attempts.run(plain, {})
        if point.status not in NO_OPTIMUM:
            return point
    elif point.status == "failed":
        return Answer("failed", f"{claim.raw_status}, but without presolve: {point.raw_status}")
    return Answer("infeasible", f"{claim.raw_status}; a run without presolve did not finish")


def _local_point(attempts: Attempts, problem: Problem, claim: Answer) -> Answer:
    """A local search proves nothing, so the linear rows go to an LP solver."""
    linear = linear_rows(problem)
    point = attempts.check_by_lp(linear)
    if point.status in NO_OPTIMUM:
        return Answer("infeasible", f"{claim.raw_status}, by a local search; {_BY_LP}")
    if len(linear.rows) == len(problem.rows):
        return point
    point = attempts.run(problem.without_objective(), {})
    if point.status in NO_OPTIMUM or (point.values is None and claim.status == "infeasible"):
        said = (point if point.status in NO_OPTIMUM else claim).raw_status
        local = "by a local search: unless the model is convex, another start may find a solution"
        return point if point.status == "interrupted" else Answer("infeasible", f"{said}, {local}")
    return point


def unnoticed(attempts: Attempts, problem: Problem, answer: Answer) -> Answer | None:
    """Whether a solver that proved nothing was given a model that has no optimum."""
    is_feasible = answer.values is not None
    if attempts.profile.is_local:
        linear = linear_rows(problem)
        point = attempts.check_by_lp(linear)
        if point.status in NO_OPTIMUM:
            return Answer("infeasible", f"{answer.raw_status}; {_BY_LP}")
        is_feasible = point.values is not None
    if is_feasible and has_rays(problem) and is_unbounded(attempts, problem):
        return Answer("unbounded", f"{answer.raw_status}; an LP shows a direction with no end")
    return None


def has_rays(problem: Problem) -> bool:
    """Whether this problem, if feasible, is unbounded exactly when it has an improving ray."""
    return problem.kind in ("lp", "milp", "qp", "miqp") and problem.is_convex and not problem.sos


def is_unbounded(attempts: Attempts, problem: Problem) -> bool:
    """Whether some direction improves the objective linearly and meets no bound or row."""
    if not problem.cost.any():
        return False
    slope = problem.sign * problem.cost / abs(problem.cost).max()
    flat = problem.hessian[np.flatnonzero(abs(problem.hessian).sum(axis=0))]
    level = np.zeros(flat.shape[0])
    matrix = sparse.csr_array(sparse.vstack([problem.matrix, flat, slope[None]]))
    cone = replace(
        problem.without_objective(),
        kind="lp",
        integer=np.zeros_like(problem.integer),
        lower=_receded(problem.lower),
        upper=_receded(problem.upper),
        rows=[None] * matrix.shape[0],
        matrix=matrix,
        row_lower=np.concatenate([_receded(problem.row_lower), level, [-math.inf]]),
        row_upper=np.concatenate([_receded(problem.row_upper), level, [-1.0]]),
    )
    if (ray := attempts.check_by_lp(cone).values) is None:
        return False
    ray = cone.rounded(ray)
    ray[abs(ray) < 1e-14 * abs(ray).max()] = 0.0
    change = matrix @ ray
    misses = np.maximum(cone.row_lower - change, change - cone.row_upper)
    return bool((misses <= RELATIVE * (cone.magnitudes @ abs(ray))).all())


def _receded(bounds: Vector) -> Vector:
    return np.where(abs(bounds) < _INFINITE, 0.0, np.copysign(math.inf, bounds))
