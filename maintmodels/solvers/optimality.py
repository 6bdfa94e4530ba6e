"""Prove a solution of an LP or a convex QP optimal, from its duals.

For a minimum with gradient g at x, duals y and reduced costs d = g - A'y, weak duality gives

    optimum >= objective(x) - sum_i y_i (a_i x - b_i) - sum_j d_j (x_j - l_j),

where b_i and l_j are the bounds that the signs of y_i and d_j point to. A reduced cost counts as 0
if it is lost in the rounding of its own terms.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.feasibility import ROUNDING, violation_at
from maintmodels.solvers.problem import Problem, Vector

#: A solution counts as optimal within this relative gap, unless the user allows more.
GAP = 1e-6
#: A factorisation can't be interrupted, so larger problems are not polished.
_MOST_POLISHED = 50_000
_REGULARISATION = 1e-9
_REFINEMENTS = 8


def certified(problem: Problem, answer: Answer, precision: float) -> Answer:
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


def polished(problem: Problem, answer: Answer) -> Answer | None:
    """Solve the optimality conditions as equations, on the bounds and rows that look active.

    This removes what a barrier or a regularisation has left in a solution. The result is feasible,
    but optimal only if the guess was right.
    """
    if answer.values is None or answer.duals is None:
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
