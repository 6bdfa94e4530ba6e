"""Fill the suffixes that a model imports, with the same signs on every back end."""

from typing import Any

import numpy as np

from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.feasibility import activities
from maintmodels.solvers.problem import Problem, Vector, imported_suffix

#: The parts of the reduced costs that belong to lower and to upper bounds, by Ipopt's names and
#: by CPLEX's.
_OF_LOWER, _OF_UPPER = ("ipopt_zL_out", "lrc"), ("ipopt_zU_out", "urc")
_MULTIPLIERS = ("dual", "rc", *_OF_LOWER, *_OF_UPPER)


def wants_multipliers(model: Any) -> bool:
    return any(imported_suffix(model, name) is not None for name in _MULTIPLIERS)


def fill(problem: Problem, answer: Answer) -> list[str]:
    """Fill them for a solution that has been loaded. Returns the names of those left empty."""
    empty = []
    for name in (*_MULTIPLIERS, "slack"):
        if (suffix := imported_suffix(problem.model, name)) is None:
            continue
        suffix.clear()
        if (entries := _entries(name, problem, answer)) is None:
            empty.append(name)
        else:
            suffix.update(entries)
    return empty


def _entries(name: str, problem: Problem, answer: Answer) -> list[tuple[Any, float]] | None:
    assert answer.values is not None
    point = problem.rounded(answer.values)
    if name == "slack":
        return _paired(problem.rows, _slacks(problem, point))
    if answer.duals is None or problem.discrete or answer.is_stopped:
        return None
    if name == "dual":
        return _paired(problem.rows, answer.duals)
    costs = answer.reduced_costs
    if not problem.is_nonlinear:
        costs = _reduced_costs(problem, point, answer.duals)
    if costs is None:
        return None
    if name != "rc":
        side = problem.sign if name in _OF_LOWER else -problem.sign
        costs = np.where(side * costs > 0, costs, 0.0)
    return _paired(problem.columns, costs) + [(variable, 0.0) for variable, _ in problem.unused]


def _paired(parts: list[Any], numbers: Vector) -> list[tuple[Any, float]]:
    return list(zip(parts, (numbers + 0.0).tolist(), strict=True))


def _reduced_costs(problem: Problem, point: Vector, duals: Vector) -> Vector:
    """The gradient of the Lagrangian."""
    costs = problem.gradient_at(point) - problem.matrix.T @ duals
    for row, square in problem.quadratic_rows.items():
        costs -= duals[row] * ((square + square.T) @ point)
    return costs


def _slacks(problem: Problem, point: Vector) -> Vector:
    """Bound minus body. Of a range's two bounds Pyomo takes the farther."""
    rows = activities(problem, point)
    to_lower, to_upper = rows.lower - rows.values, rows.upper - rows.values
    is_upper = np.isinf(to_lower) | (np.isfinite(to_upper) & (to_upper > -to_lower))
    return np.where(is_upper, to_upper, to_lower)
