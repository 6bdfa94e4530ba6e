"""A program's objective beside the model's cost: whether it is that cost, and at what scale."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from maintmodels import solvers
from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InfeasibleError, SolverError
from maintmodels.core.options import SolveOptions
from maintmodels.formulations.blocks import dot
from maintmodels.solvers import Outcome, backend
from maintmodels.solvers.problem import Problem
from maintmodels.solvers.reader import read

#: Solvers misjudge a discrete program's objective by about this much, however small it is.
ABSOLUTE_ERROR = 1e-6
#: So one that comes out below the first figure is scaled to the second, and solved again.
_SMALL_OBJECTIVE, _GOOD_OBJECTIVE = 100.0, 1e4
#: Larger coefficients are then cut to this, or rounding would swamp the rest.
_LARGEST_WEIGHT = 1e6


class LinearCost(NamedTuple):
    variables: Sequence[Any]
    weights: Floats

    def at_values(self) -> float:
        return float(self.weights @ np.array([v.value or 0.0 for v in self.variables]))


def minimise(
    lp: Any, cost: LinearCost, unit: float, goal: SolveOptions
) -> tuple[Outcome, float | None]:
    """Solve a discrete program whose objective is a cost with no negative term, in this unit.

    Also gives a lower bound on the cost. The unit may suit a penalty that no good solution pays,
    and leave the optimum within the solver's absolute tolerances. It is then made smaller.
    """
    outcome = backend.run(lp, goal)
    lower = None
    if outcome.bound is not None and outcome.objective is not None:
        lower = cost.at_values() - abs(unit * (outcome.objective - outcome.bound))
    unit = abs(unit)
    while 0 < (found := cost.at_values()) < _SMALL_OBJECTIVE * unit:
        if lower is not None:
            lower -= ABSOLUTE_ERROR * unit
        if outcome.status == "limit":
            break
        unit = found / _GOOD_OBJECTIVE
        variables = backend.free_variables(lp)
        values = [variable.value for variable in variables]
        try:
            outcome = _run_on(lp, np.minimum(cost.weights / unit, _LARGEST_WEIGHT), cost, goal)
        except (SolverError, InfeasibleError, KeyboardInterrupt) as error:  # keep the solution
            goal.timer.interrupted |= isinstance(error, KeyboardInterrupt)
            return replace(outcome, status="limit" if goal.timer.expired else "feasible"), lower
        if cost.at_values() > found:  # as when time ran out
            backend.assign(variables, values)
        lower = None if outcome.bound is None else unit * outcome.bound
    return outcome, lower


def _run_on(lp: Any, weights: Floats, cost: LinearCost, goal: SolveOptions) -> Outcome:
    """Minimise the cost's variables with these weights, in place of the program's objective."""
    objective = next(lp.component_data_objects(pyo.Objective, active=True))
    expression, sense = objective.expr, objective.sense
    try:
        objective.expr, objective.sense = dot(weights.tolist(), cost.variables), pyo.minimize
        return backend.run(lp, goal)
    finally:
        objective.expr, objective.sense = expression, sense


def read_unfixed(lp: Any, variables: Sequence[Any]) -> Problem:
    """The program's arrays, with a column for each of these variables even if it is fixed."""
    fixed = {id(variable): variable for variable in variables if variable.fixed}
    with solvers.LOCK:
        try:
            for variable in fixed.values():
                variable.unfix()
            problem = read(lp)
        finally:
            for variable in fixed.values():
                variable.fix(skip_validation=True)
    for j, variable in enumerate(problem.columns):
        if id(variable) in fixed:
            problem.lower[j] = problem.upper[j] = variable.value
    return problem


def unit_of(problem: Problem, variables: Sequence[Any], costs: Floats) -> float | None:
    """The number u for which the cost is u x the objective, up to a constant, at every point.

    None if there is no such number, or if optimising the objective does not minimise the cost.
    """
    if problem.objective is None or problem.quadratic_cost is not None:
        return None
    if problem.is_nonlinear and problem.objective.polynomial_degree() not in (0, 1):
        return None
    weights = dict(zip(map(id, problem.columns), problem.cost.tolist(), strict=True))
    own = np.array([weights.pop(id(variable), 0.0) for variable in variables])
    if any(weights.values()):
        return None
    sign = -1.0 if problem.maximise else 1.0
    if not own.any():
        return None if costs.any() else sign
    largest = abs(own).argmax()
    unit = float(costs[largest] / own[largest])
    is_multiple = np.allclose(unit * own, costs, rtol=1e-12, atol=0.0)
    return unit if is_multiple and sign * unit > 0 else None
