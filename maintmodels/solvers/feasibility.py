"""Check a point against the rows, bounds, integrality and ordered sets of a Pyomo model.

A row may miss its bound by `ABSOLUTE`, or by that share of its largest coefficient if that is
below 1, plus `RELATIVE` times the size of its continuous terms. Integer terms are exact.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import SumExpression, evaluate_expression

from maintmodels.solvers.lock import LOCK
from maintmodels.solvers.problem import Problem, Vector, read

#: The loosest feasibility tolerance that the solvers have by default.
ABSOLUTE = 1e-6
#: CBC writes its values with eight digits.
RELATIVE = 1e-7
#: The loosest default tolerance on integrality, which is Gurobi's and GLPK's.
INTEGRALITY = 1e-5
#: The relative error of a long sum in floating point.
ROUNDING = 1e-13


@dataclass(frozen=True)
class Violation:
    """A constraint or variable, and by how much it misses: infinite if it has no value."""

    name: str
    amount: float

    def __str__(self) -> str:
        if math.isinf(self.amount):
            return f"{self.name} has no value"
        return f"{self.name} is violated by {self.amount:.3g}"


class Activities(NamedTuple):
    """For each row: its value at a point, its bounds, and how far outside them it may be."""

    values: Vector
    lower: Vector
    upper: Vector
    allowed: Vector


def violation(model: Any) -> Violation | None:
    """The worst violation by the values now in a Pyomo model, with integers rounded, or None.

    The model is not changed. Raises `InputError` if it is malformed.
    """
    with LOCK:
        problem = read(model)
        values = np.array([variable.value for variable in problem.columns], float)
        return violation_at(problem, values)


def violation_at(problem: Problem, values: Vector) -> Violation | None:
    """The worst violation by these values of the columns, as they would be loaded."""
    if (missing := np.flatnonzero(~np.isfinite(values))).size:
        return Violation(problem.columns[missing[0]].name, math.inf)
    point = problem.rounded(values)
    allowed = np.where(problem.integer, INTEGRALITY, ABSOLUTE + RELATIVE * abs(point))
    return (
        _worst(problem.columns, abs(values - point), allowed)
        or _worst(problem.rows, *row_misses(problem, point))
        or _broken_set(problem, point)
    )


def row_misses(problem: Problem, point: Vector) -> tuple[Vector, Vector]:
    """For each row, how far it is outside its bounds, and how far it may be."""
    rows = activities(problem, point)
    misses = np.maximum(rows.lower - rows.values, rows.values - rows.upper)
    return np.where(np.isnan(misses), math.inf, misses), rows.allowed


def activities(problem: Problem, point: Vector) -> Activities:
    if problem.is_nonlinear:
        with problem.lent(point):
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
    allowed += ABSOLUTE * np.where(largest > 0, np.minimum(largest, 1), 1)
    return Activities(values, problem.row_lower, problem.row_upper, allowed)


def _worst(parts: list[Any], misses: Vector, allowed: Vector) -> Violation | None:
    if (misses <= allowed).all():
        return None
    worst = int(np.argmax(misses / allowed))
    return Violation(parts[worst].name, float(misses[worst]))


def _broken_set(problem: Problem, point: Vector) -> Violation | None:
    """In a special ordered set of level k, only k neighbours may differ from 0."""
    for level, members, weights in problem.sos:
        ordered = np.array(members, int)[np.argsort(weights)]
        used = np.flatnonzero(abs(point[ordered]) > INTEGRALITY)
        if used.size and used[-1] - used[0] >= level:
            name = f"the ordered set of {problem.columns[ordered[used[0]]].name}"
            return Violation(name, float(abs(point[ordered[used]]).min()))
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
        return math.nan, low, high, ABSOLUTE
    return value, low, high, ABSOLUTE * (1 + sum(map(abs, terms)))
