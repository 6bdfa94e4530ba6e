"""Check a solver's answer: that its values are feasible, and that they are optimal.

Feasibility. With the integers rounded, a row may miss its bound by `_ABSOLUTE`, or by that share of
its largest coefficient if that is below 1, plus `RELATIVE` times the size of its continuous terms.

Optimality of an LP or a convex QP. For a minimum with gradient g at x, duals y and reduced costs
d = g - A'y, weak duality gives

    optimum >= objective(x) - sum_i y_i (a_i x - b_i) - sum_j d_j (x_j - l_j),

where b_i and l_j are the bounds that the signs of y_i and d_j point to. A reduced cost counts as 0
if it is lost in the rounding of its own terms.

Branch and bound gives no such certificate. Its bound is taken less what its tolerances can hide.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import SumExpression, evaluate_expression
from scipy import sparse
from scipy.sparse.linalg import splu

from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.problem import Problem, Vector
from maintmodels.solvers.profiles import GAP, Profile

#: The loosest feasibility tolerance that the solvers have by default.
_ABSOLUTE = 1e-6
#: CBC writes its values with eight digits.
RELATIVE = 1e-7
#: The loosest default tolerance on integrality, which is Gurobi's and GLPK's.
_INTEGRALITY = 1e-5
#: The relative error of a long sum in floating point.
ROUNDING = 1e-13
#: An objective, or a change in it, counts as 0 below this share of the smallest cost.
_NEGLIGIBLE = 1e-5
#: A factorisation can't be interrupted, so larger problems are not polished.
_MOST_POLISHED = 50_000
_REGULARISATION = 1e-9
_REFINEMENTS = 8


def verified(problem: Problem, answer: Answer, profile: Profile, gap: float) -> Answer:
    """The answer without values that are infeasible, and with a doubt if it is not proven."""
    if answer.values is None:
        return answer
    violation = violation_at(problem, answer.values)
    if problem.has_duality and not answer.is_stopped:
        own = _certified(problem, answer, profile.precision) if violation is None else None
        if own is not None and own.doubt is None and not profile.is_local:
            return own  # Ipopt's is polished even so, as it widens the bounds a little
        if (polished := _polished(problem, answer)) is not None:
            polished = _certified(problem, polished, profile.precision)
            if polished.doubt is None:
                return polished
        if own is not None:
            return own
    if violation is not None:
        status = answer.status if answer.is_stopped else "failed"
        return Answer(status, f"{answer.raw_status}, but {violation}")
    if problem.has_duality or problem.objective is None:
        return replace(answer, bound=None)
    objective = problem.minimised_at(answer.values)
    if problem.is_nonlinear:
        if not math.isfinite(objective):
            return Answer("failed", f"{answer.raw_status}, but the objective has no value")
        return answer
    if not answer.is_stopped and rounding_matters(problem, answer.values):
        return Answer("failed", f"{answer.raw_status}, but rounding changes the objective")
    return _with_tightened_bound(problem, answer, objective, gap)


class Activities(NamedTuple):
    """For each row: its value at a point, its bounds, and how far outside them it may be."""

    values: Vector
    lower: Vector
    upper: Vector
    allowed: Vector


def violation_at(problem: Problem, values: Vector) -> str | None:
    """The worst violation by these values of the columns, as they would be loaded, in words."""
    if (missing := np.flatnonzero(~np.isfinite(values))).size:
        return f"{problem.columns[missing[0]].name} has no value"
    point = problem.rounded(values)
    allowed = np.where(problem.integer, _INTEGRALITY, _ABSOLUTE + RELATIVE * abs(point))
    return (
        _worst(problem.columns, abs(values - point), allowed)
        or _worst(problem.rows, *row_misses(problem, point))
        or _broken_set(problem, point)
    )


def rounding_matters(problem: Problem, values: Vector) -> bool:
    """Whether there are integers, and rounding breaks a row or changes the objective."""
    if problem.is_nonlinear or not problem.integer.any() or not np.isfinite(values).all():
        return False
    if violation_at(problem, values) is not None:
        return True
    before, after = problem.objective_at(values), problem.objective_at(problem.rounded(values))
    return abs(after - before) > GAP * abs(after) + _NEGLIGIBLE * problem.smallest_cost


def row_misses(problem: Problem, point: Vector) -> tuple[Vector, Vector]:
    """For each row, how far it is outside its bounds, and how far it may be."""
    rows = activities(problem, point)
    misses = np.maximum(rows.lower - rows.values, rows.values - rows.upper)
    return np.where(np.isnan(misses), math.inf, misses), rows.allowed


def activities(problem: Problem, point: Vector) -> Activities:
    if problem.is_nonlinear:
        with problem.holding(point):
            return Activities(*np.array([_evaluated(row) for row in problem.rows]).reshape(-1, 4).T)
    values = problem.matrix @ point
    errors = np.where(problem.integer, ROUNDING, RELATIVE) * abs(point)
    allowed = problem.magnitudes @ errors
    for row, square in problem.quadratic_rows.items():
        left, right = square.coords
        values[row] += square.data @ (point[left] * point[right])
        allowed[row] += abs(square.data) @ abs(errors[left] * point[right])
        allowed[row] += abs(square.data) @ abs(point[left] * errors[right])
    largest = problem.largest_in_rows
    allowed += _ABSOLUTE * np.where(largest > 0, np.minimum(largest, 1), 1)
    return Activities(values, problem.row_lower, problem.row_upper, allowed)


def _worst(parts: list[Any], misses: Vector, allowed: Vector) -> str | None:
    if (misses <= allowed).all():
        return None
    worst = int(np.argmax(misses / allowed))
    if math.isinf(misses[worst]):
        return f"{parts[worst].name} has no value"
    return f"{parts[worst].name} is violated by {misses[worst]:.3g}"


def _broken_set(problem: Problem, point: Vector) -> str | None:
    """In a special ordered set of level k, only k neighbours may differ from 0."""
    for level, members, weights in problem.sos:
        ordered = np.array(members, int)[np.argsort(weights)]
        used = np.flatnonzero(abs(point[ordered]) > _INTEGRALITY)
        if used.size and used[-1] - used[0] >= level:
            name = f"the ordered set of {problem.columns[ordered[used[0]]].name}"
            return f"{name} is violated by {abs(point[ordered[used]]).min():.3g}"
    return None


def _evaluated(row: Any) -> tuple[float, float, float, float]:
    """One entry of `Activities`, from Pyomo's expression. The value is NaN if there is none."""
    low, body, high = row.to_bounded_expression(True)
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    parts = body.args if isinstance(body, SumExpression) else [body]
    try:
        terms = [float(evaluate_expression(part)) for part in parts]
    except (ValueError, TypeError, ArithmeticError):
        terms = [math.nan]
    if not math.isfinite(value := sum(terms)):
        return math.nan, low, high, _ABSOLUTE
    return value, low, high, _ABSOLUTE * (1 + sum(map(abs, terms)))


def _certified(problem: Problem, answer: Answer, precision: float) -> Answer:
    """The answer with the bound that its duals prove, and a doubt if that leaves a gap.

    `precision` is the relative error that the solver's numbers may have.
    """
    assert answer.values is not None
    point = problem.rounded(answer.values)
    objective = problem.objective_at(point)
    if problem.largest_cost == 0:
        return replace(answer, status="optimal", bound=objective)
    if answer.duals is None:
        return replace(answer, bound=None, doubt="it gave no duals to prove that")
    gap, error, size = _duality_gap(problem, point, answer.duals, precision)
    bound = objective if gap <= ROUNDING * size else objective - problem.sign * gap
    if error <= GAP * abs(objective - problem.offset) + precision * size:
        return replace(answer, status="optimal", bound=bound)
    return replace(answer, bound=bound, doubt="its duals don't prove that")


def _duality_gap(
    problem: Problem, x: Vector, duals: Vector, precision: float
) -> tuple[float, float, float]:
    """The gap, the sum of its terms' sizes, and the size of the numbers that it comes from.

    A term is negative where x gains by missing a row, and then x may be better than the optimum.
    """
    y = problem.sign * duals
    sides = np.where(y > 0, problem.row_lower, problem.row_upper)
    y = np.where(np.isfinite(sides), y, 0.0)
    row_terms = y * (problem.matrix @ x - np.where(y != 0, sides, 0.0))

    magnitudes, curvature = problem.magnitudes.T, abs(problem.hessian)
    reduced = problem.sign * problem.gradient_at(x) - problem.matrix.T @ y
    sizes = abs(problem.cost) + curvature @ abs(x) + magnitudes @ abs(y)
    norms = _norms(problem)
    # A number that should be 0 comes out as the rounding error of its neighbours.
    floor = curvature.sum(axis=0) + (magnitudes @ (1 / norms)) * abs(y * norms).max(initial=0)
    counts = abs(reduced) > precision * sizes + ROUNDING * floor
    ends = np.where(reduced > 0, problem.lower, problem.upper)
    column_terms = reduced[counts] * (x - ends)[counts]

    terms = np.concatenate([row_terms, column_terms])
    size = sizes @ abs(x) + ROUNDING * problem.largest_cost
    return float(terms.sum()), float(abs(terms).sum()), float(size)


def _polished(problem: Problem, answer: Answer) -> Answer | None:
    """Solve the optimality conditions as equations, on the bounds and rows that look active.

    This removes what a barrier or a regularisation has left in a solution. The result is feasible,
    but optimal only if the guess was right.
    """
    if answer.values is None or answer.duals is None or not np.isfinite(answer.values).all():
        return None
    if problem.matrix.nnz + problem.hessian.nnz > _MOST_POLISHED:
        return None
    unit = problem.sign * (problem.largest_cost or 1.0)
    norms = _norms(problem)
    matrix = sparse.csr_array(sparse.diags_array(1 / norms) @ problem.matrix)
    x, y = problem.rounded(answer.values), answer.duals * norms / unit

    reduced = problem.gradient_at(x) / unit - matrix.T @ y
    ends = _active(x, reduced, problem.lower, problem.upper)
    sides = _active(matrix @ x, y, problem.row_lower / norms, problem.row_upper / norms)
    free, tight = np.flatnonzero(np.isnan(ends)), np.flatnonzero(~np.isnan(sides))
    x = np.where(np.isnan(ends), x, ends)
    y = np.where(np.isnan(sides), 0.0, y)

    if free.size:
        rows, hessian = matrix[tight][:, free], problem.hessian[free][:, free] / unit
        system = sparse.block_array([[hessian, rows.T], [rows, None]])
        shift = _REGULARISATION * np.repeat([1.0, -1.0], [free.size, tight.size])
        try:
            factors = splu(sparse.csc_array(system + sparse.diags_array(shift)))
        except RuntimeError:
            return None
        for _ in range(_REFINEMENTS):
            reduced = problem.gradient_at(x) / unit - matrix.T @ y
            step = factors.solve(np.concatenate([-reduced[free], (sides - matrix @ x)[tight]]))
            x[free] += step[: free.size]
            y[tight] -= step[free.size :]
    if violation_at(problem, x) is not None:
        return None
    return replace(answer, values=x, duals=y * unit / norms, reduced_costs=None)


def _norms(problem: Problem) -> Vector:
    return np.where(problem.largest_in_rows > 0, problem.largest_in_rows, 1.0)


def _active(values: Vector, multipliers: Vector, lower: Vector, upper: Vector) -> Vector:
    """The bound that is nearer to each value than its multiplier is to 0, or else NaN."""
    at_lower = (values - lower <= np.maximum(multipliers, 0)) | (lower == upper)
    at_upper = upper - values <= np.maximum(-multipliers, 0)
    return np.where(at_lower, lower, np.where(at_upper, upper, np.nan))


def _with_tightened_bound(problem: Problem, answer: Answer, objective: float, gap: float) -> Answer:
    """Tighten the bound of branch and bound, and doubt it if tolerances make up much of it."""
    if answer.bound is None:
        return answer
    bound = max(problem.sign * answer.bound, problem.least_in_bounds)
    if problem.has_whole_objective and math.isfinite(bound):
        offset = problem.sign * problem.offset
        bound = offset + math.ceil(bound - offset - ROUNDING * (abs(bound) + abs(offset)))
    answer = replace(answer, bound=problem.sign * bound)
    hidden = min(answer.margin, objective - bound)
    is_zero = max(abs(objective), hidden) <= _NEGLIGIBLE * problem.smallest_cost
    if answer.status != "optimal" or hidden <= max(gap, GAP) * abs(objective) or is_zero:
        return answer
    return replace(answer, doubt="its tolerances are large beside the objective")
