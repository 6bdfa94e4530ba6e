"""Load a checked answer into the model: its values, and the suffixes that the model imports.

The suffixes have the same signs on every back end.
"""

import math
from typing import Any, Literal

import numpy as np

from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.checks import activities
from maintmodels.solvers.problem import Problem, Vector, imported_suffix
from maintmodels.solvers.records import Outcome

#: The parts of the reduced costs that belong to lower and to upper bounds, by Ipopt's names and
#: by CPLEX's.
_OF_LOWER, _OF_UPPER = ("ipopt_zL_out", "lrc"), ("ipopt_zU_out", "urc")
_MULTIPLIERS = ("dual", "rc", *_OF_LOWER, *_OF_UPPER)


def wants_multipliers(model: Any) -> bool:
    return any(imported_suffix(model, name) is not None for name in _MULTIPLIERS)


def load(name: str, problem: Problem, answer: Answer, notes: list[str]) -> Outcome:
    """`name` is the back end's, and `notes` are those so far."""
    assert answer.values is not None
    status: Literal["optimal", "feasible", "limit"] = "feasible"
    if answer.is_stopped:
        status = "limit"
    elif answer.doubt is not None:
        notes.append(
            f"The solution may not be optimal: {name} {answer.ending}. "
            "Bring the model's coefficients closer to each other in size."
        )
    elif answer.status == "optimal":
        status = "optimal"
    interrupted = answer.status == "interrupted"
    if interrupted:
        notes.append("Interrupted; this is the best solution found so far.")

    objective = problem.load(answer.values)
    cause = "The model is discrete" if problem.discrete else f"{name} gave no optimal duals"
    for suffix_name in (*_MULTIPLIERS, "slack"):
        if (suffix := imported_suffix(problem.model, suffix_name)) is None:
            continue
        suffix.clear()
        if (entries := _entries(suffix_name, problem, answer)) is None:
            notes.append(f"{cause}, so the suffix `{suffix_name}` is empty.")
        else:
            suffix.update(entries)

    bound = answer.bound
    if objective is None or bound is None or not math.isfinite(bound):
        bound = None
    else:  # rounding can put the bound a hair past the objective
        bound = float(max(bound, objective) if problem.maximise else min(bound, objective))
    return Outcome(status, name, objective, bound, answer.raw_status, tuple(notes), interrupted)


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
