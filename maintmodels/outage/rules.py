"""What a user has changed in the outage program, as a judge of 0/1 plans.

Added or edited constraints, changed bounds, fixed variables and a changed objective are evaluated
at the point that a plan stands for. Constraints with variables of the user's own can't be, and are
left to the solver and to the last check. Those that are as they were built hold for every plan.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.visitor import identify_variables

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InfeasibleError, InputError, SolverError
from maintmodels.core.options import SolveOptions
from maintmodels.core.validation import ROUNDING
from maintmodels.formulations import outage_nlp
from maintmodels.formulations.outage_nlp import Layout
from maintmodels.outage.dynamics import Plan
from maintmodels.solvers import backend

#: A bound may be missed by `ROUNDING` relative to its size, and a bound of 0 by this much.
_ZERO_SLACK = 1e-12
#: The solver meets constraints only so closely.
_SOLVER_SLACK = 1e-5


def remember_as_built(lp: Any) -> None:
    """Keep each constraint's and named expression's formula on `lp`, so a clone has its own."""
    components = lp.component_data_objects((pyo.Constraint, pyo.Expression))
    lp._as_built = [(component, component.expr) for component in components]


class Rules:
    def __init__(self, lp: Any, layout: Layout) -> None:
        self.lp, self._layout = lp, layout
        self._variables = outage_nlp.variables(lp)
        if len(self._variables) != layout.size:
            raise InputError(
                "No plan can be read, as variables of the formulation were removed. "
                "Add to it, or deactivate constraints, but keep its variables."
            )
        self._place = {id(variable): i for i, variable in enumerate(self._variables)}
        bounds = [(v.value, v.value) if v.fixed else v.bounds for v in self._variables]
        lower, upper = np.array(bounds, dtype=float).T
        self._lower, self._upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)

        unchanged = {id(own) for own, built in lp._as_built if _is_same(own.expr, built)}
        rows = lp.component_data_objects(pyo.Constraint, active=True)
        self._added = added = [row for row in rows if id(row) not in unchanged]
        is_profit_edited = any(
            own.ctype is pyo.Expression and id(own) not in unchanged for own, _ in lp._as_built
        )
        self._rows = [row for row in added if None not in self._places([row.body])]
        self._in_rows = self._places(row.body for row in self._rows)
        self._objective = next(lp.component_data_objects(pyo.Objective, active=True), None)
        self._in_objective = self._places([] if self._objective is None else [self._objective.expr])
        self.has_own_variables = len(added) > len(self._rows) or None in self._in_objective
        self.has_own_objective = self._objective is not None and (
            self._objective.expr is not lp.component("expected_profit")
            or self._objective.is_minimizing()
            or is_profit_edited
        )
        built = outage_nlp.bounds(layout)
        is_rebounded = not np.array_equal(built, (self._lower, self._upper))
        self.are_changed = bool(added) or is_rebounded or self.has_own_objective

    def violation(self, plan: Plan) -> float:
        point = self._load(plan, self._in_rows)
        return float(self._out_of_bounds(point).sum()) + sum(map(_miss, self._rows))

    def merit(self, plan: Plan, value: float) -> float:
        return self._objective_at(plan) if self.has_own_objective else value

    def broken(self, plan: Plan, goal: SolveOptions) -> list[str]:
        """Put the plan into the program, and name all that does not hold there."""
        point = self._layout.point(plan)
        outage_nlp.load(self.lp, point)
        names = [self._variables[i].name for i in np.flatnonzero(self._out_of_bounds(point))]
        if self.has_own_variables and not names:
            self._solve_for_the_rest(goal)
        strict = set(map(id, self._rows))
        missed = (r for r in self._added if _miss(r) > (0 if id(r) in strict else _SOLVER_SLACK))
        return names + [row.name for row in missed]

    def _solve_for_the_rest(self, goal: SolveOptions) -> None:
        """With the plan fixed, find values for the user's own variables if there are any."""
        free = [variable for variable in self._variables if not variable.fixed]
        # With only constants left in them, these would be judged with no room for rounding.
        settled = [
            row
            for row in self.lp.component_data_objects(pyo.Constraint, active=True)
            if None not in self._places([row.body])
        ]
        try:
            for variable in free:
                variable.fix()
            for row in settled:
                row.deactivate()
            with suppress(InfeasibleError, SolverError):
                backend.run(self.lp, goal)
        finally:
            for variable in free:
                variable.unfix()
            for row in settled:
                row.activate()

    def _places(self, expressions: Iterable[Any]) -> set[Any]:
        """Where their free variables stand in a point; None for one of the user's own."""
        found = (v for e in expressions for v in identify_variables(e, include_fixed=False))
        return {self._place.get(id(variable)) for variable in found}

    def _load(self, plan: Plan, places: set[Any]) -> Floats:
        point = self._layout.point(plan)
        for i in places - {None}:
            self._variables[i].set_value(point.item(i), skip_validation=True)
        return point

    def _out_of_bounds(self, point: Floats) -> Floats:
        misses = np.maximum(self._lower - point, point - self._upper)
        return np.where(misses > ROUNDING * np.abs(point), misses, 0.0)

    def _objective_at(self, plan: Plan) -> float:
        assert self._objective is not None
        self._load(plan, self._in_objective)
        value = _evaluated(self._objective)
        return -math.inf if math.isnan(value) else -int(self._objective.sense) * value


def _is_same(formula: Any, built: Any) -> bool:
    return formula is built or compare_expressions(formula, built)


def _miss(row: Any) -> float:
    """By how much a constraint is missed, in units of its bound if that is above 1."""
    if math.isnan(body := _evaluated(row.body)):
        return 1.0
    for bound, sign in ((row.lb, -1), (row.ub, 1)):
        if bound is not None and (miss := sign * (body - bound)) > (
            ROUNDING * abs(bound) or _ZERO_SLACK
        ):
            return miss / max(abs(bound), 1.0)
    return 0.0


def _evaluated(expression: Any) -> float:
    """NaN where a variable has no value yet, or a function is not defined."""
    with suppress(TypeError, ValueError, ArithmeticError):
        return float(pyo.value(expression, exception=False))
    return math.nan
