"""Scale the objective and the rows, since a solver's tolerances are absolute.

With the objective times f and row i times r_i, the solution is the same, its objective is f times
the model's, and a dual y_i stands for y_i r_i / f. Factors are powers of 2, so no digit changes.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.checks import ROUNDING
from maintmodels.solvers.problem import Problem, Vector

#: An objective or a row whose largest coefficient is in this range suits the solvers as it is.
_SMALL, _LARGE = 2.0**-4, 2.0**30
#: At this size, the absolute tolerances of branch and bound hide about a billionth.
_AMPLE = 2.0**10
#: The inverse of the solvers' tolerances on feasibility and integrality.
_WIDE_RANGE = 1e6
#: Solvers take 1e20 for infinity.
_LARGEST_CONSTANT = 2.0**50


def is_badly_scaled(problem: Problem) -> bool:
    """Whether a tolerance on one term can be as large as another term beside it, or as a bound."""
    has_wide_costs = problem.largest_cost > _WIDE_RANGE * problem.smallest_cost
    if problem.quadratic_cost is not None and has_wide_costs:
        return True
    sizes, matrix = problem.magnitudes.data, problem.matrix
    largest = np.repeat(problem.largest_in_rows, np.diff(matrix.indptr))
    is_noise = sizes <= ROUNDING * np.minimum(largest, 1)
    if (~is_noise & (sizes * _WIDE_RANGE <= largest)).any():
        return True
    bounds = np.concatenate([problem.row_lower, problem.row_upper, problem.lower, problem.upper])
    smallest = abs(bounds[bounds != 0]).min(initial=math.inf)
    return bool((sizes[problem.integer[matrix.indices]] / _WIDE_RANGE >= smallest).any())


def first_factor(problem: Problem) -> float:
    """The objective's factor for a first run."""
    largest = problem.largest_cost
    is_branched = not problem.has_duality and not problem.has_whole_objective
    if largest == 0 or (_AMPLE if is_branched else _SMALL) <= largest <= _LARGE:
        return 1.0
    factor = (_AMPLE if is_branched else 1) / largest
    if largest > _LARGE:  # such as a penalty, beside which the other costs must not vanish
        factor = min(max(factor, 1 / problem.smallest_cost), _LARGE / largest)
    return _capped(problem, factor)


def second_factor(problem: Problem, objective: float) -> float:
    """A larger factor, for when the tolerances hid too much of this objective."""
    if problem.largest_cost == 0:
        return 1.0
    size = abs(objective - problem.offset) or problem.smallest_cost
    factor = _AMPLE * max(first_factor(problem), 1 / size)
    return _capped(problem, min(factor, _AMPLE * _LARGE / problem.largest_cost))


def _capped(problem: Problem, factor: float) -> float:
    if problem.offset:
        factor = min(factor, max(_LARGEST_CONSTANT / abs(problem.offset), 1.0))
    return 2.0 ** math.floor(math.log2(min(factor, 1e300)))


def scaled(problem: Problem, factor: float) -> Problem:
    """The problem with its objective times `factor`, and its rows of an ordinary size."""
    if problem.is_nonlinear:
        return problem
    if factor != 1:
        problem = problem.with_objective_times(factor)
    factors = _row_factors(problem)
    if (factors == 1).all():
        return problem
    with np.errstate(over="ignore"):
        return replace(
            problem,
            row_factors=factors,
            row_lower=factors * problem.row_lower,
            row_upper=factors * problem.row_upper,
            matrix=csr_array(diags_array(factors) @ problem.matrix),
            quadratic_rows={i: factors[i] * row for i, row in problem.quadratic_rows.items()},
        )


def _row_factors(problem: Problem) -> Vector:
    """Tolerances hide a violation of a tiny row, and the dual of a huge one.

    A row is huge only if all its terms are, for a big M must not push the others out of sight.
    """
    largest, factors = problem.largest_in_rows, np.ones(len(problem.rows))
    is_tiny = (largest > 1e-300) & (largest < _SMALL)
    factors[is_tiny] = 1 / largest[is_tiny]
    if (largest > _AMPLE).any():
        smallest = problem.by_row(np.minimum)
        smallest[list(problem.quadratic_rows)] = 0.0
        is_huge = smallest > _AMPLE
        factors[is_huge] = _AMPLE / smallest[is_huge]
    return 2.0 ** np.ceil(np.log2(factors))


def unscaled(answer: Answer, problem: Problem) -> Answer:
    """The answer to a scaled problem, in the model's own units."""
    factor = problem.objective_factor
    rows = 1.0 if problem.row_factors is None else problem.row_factors
    return replace(
        answer,
        duals=None if answer.duals is None else answer.duals * rows / factor,
        reduced_costs=None if answer.reduced_costs is None else answer.reduced_costs / factor,
        bound=None if answer.bound is None else answer.bound / factor,
        margin=answer.margin / factor,
    )
