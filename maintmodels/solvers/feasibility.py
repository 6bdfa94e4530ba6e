"""Check a point against the rows, bounds, integrality and ordered sets of a Pyomo model.

A row may miss its bound by `ABSOLUTE`, or by that share of its largest coefficient if that is
below 1, plus `RELATIVE` times the size of its continuous terms. Integer terms are exact.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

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
    if problem.is_nonlinear:
        with _loaded(problem, point):
            misses, sizes = np.array([_miss(row) for row in problem.rows]).reshape(-1, 2).T
        return misses, ABSOLUTE * (1 + sizes)
    magnitudes = abs(problem.matrix)
    activity = problem.matrix @ point
    weighted = np.where(problem.integer, ROUNDING, RELATIVE) * abs(point)
    allowed = magnitudes @ weighted
    largest = magnitudes.max(axis=1).toarray() if point.size else np.zeros(len(activity))
    for row, square in problem.quadratic_rows.items():
        left, right = square.coords
        activity[row] += square.data @ (point[left] * point[right])
        allowed[row] += abs(square.data) @ abs(weighted[left] * point[right])
        allowed[row] += abs(square.data) @ abs(point[left] * weighted[right])
        largest[row] = max(largest[row], abs(square.data).max())
    allowed += ABSOLUTE * np.where(largest > 0, np.minimum(largest, 1), 1)
    return np.maximum(problem.row_lower - activity, activity - problem.row_upper), allowed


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


def _miss(row: Any) -> tuple[float, float]:
    """How far a constraint is outside its bounds, and the size of its terms."""
    low, body, high = row.to_bounded_expression(True)
    parts = body.args if isinstance(body, SumExpression) else [body]
    try:
        terms = [float(evaluate_expression(part)) for part in parts]
    except (ValueError, TypeError, ArithmeticError):
        return math.inf, 0.0
    if not math.isfinite(activity := sum(terms)):
        return math.inf, 0.0
    below = -math.inf if low is None else low - activity
    above = -math.inf if high is None else activity - high
    return max(below, above), sum(map(abs, terms))


@contextmanager
def _loaded(problem: Problem, point: Vector) -> Iterator[None]:
    """Lend the model these values."""
    before = [variable.value for variable in problem.columns]
    try:
        problem.assign(point.tolist())
        yield
    finally:
        problem.assign(before)
