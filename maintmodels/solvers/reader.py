"""Read a Pyomo model once, as a `Problem`."""

import io
import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.log import LoggingIntercept
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.network import Port
from pyomo.repn.quadratic import QuadraticRepnVisitor
from pyomo.repn.util import VarRecorder
from scipy.sparse import coo_array, csr_array

from maintmodels.core.errors import InfeasibleError, InputError
from maintmodels.solvers.problem import Problem
from maintmodels.solvers.profiles import ModelClass

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix, Port)


def read(model: Any) -> Problem:
    """The active part of a model as a `Problem`. The model is not changed."""
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise InputError(
            f"Expected a concrete Pyomo model; got {type(model).__name__}. "
            "For an AbstractModel, call create_instance() first."
        )
    for part in model.component_objects(active=True):
        if isinstance(part, ActiveComponent) and part.ctype not in _UNDERSTOOD:
            raise InputError(
                f"{part.name} is a {part.ctype.__name__}, which solvers don't take. "
                "Apply the Pyomo transformation that turns it into constraints."
            )
    objectives = _active(model, pyo.Objective)
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives[:5])
        raise InputError(f"Several objectives are active ({names}). Deactivate all but one.")
    objective = objectives[0] if objectives else None
    with PauseGC(), LoggingIntercept(io.StringIO(), "pyomo"):
        return _Reader(model).problem(objective, _active(model, pyo.Constraint))


def linear_relaxation(problem: Problem) -> Problem:
    """The relaxation that has only the linear rows of a continuous problem, and no objective."""
    if problem.kind in ("lp", "qp"):
        return replace(problem.without_objective(), kind="lp")
    rows = [row for row in problem.rows if row.body.polynomial_degree() in (0, 1)]
    reader = _Reader(problem.model)
    for variable in problem.columns:
        reader.columns.add(variable)
    with PauseGC():
        return reader.problem(None, rows)


class _Columns(VarRecorder):
    """Numbers the variables as they are met; Pyomo's own recorder adds all their siblings too."""

    def __init__(self) -> None:
        super().__init__({}, None)
        self.var_order: dict[int, int] = {}

    def add(self, variable: Any) -> None:
        self.var_map[id(variable)] = variable
        self.var_order.setdefault(id(variable), len(self.var_order))

    def add_all_in(self, expression: Any) -> None:
        """The free ones. Pyomo's `identify_variables` takes several times as long."""
        nodes, seen = [expression], set()
        while nodes:
            if type(node := nodes.pop()) in native_types or id(node) in seen:
                continue
            seen.add(id(node))
            if node.is_expression_type():
                nodes += node.args
            elif node.is_variable_type() and not node.fixed:
                self.add(node)


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.columns = _Columns()
        self.visitor = QuadraticRepnVisitor({}, var_recorder=self.columns)
        self.nonlinear = False

    def problem(self, objective: Any | None, rows: list[Any]) -> Problem:
        costs = self.visitor.Result() if objective is None else self._terms(objective)[1]

        column_of = self.columns.var_order.__getitem__
        starts = [0]
        row_bounds = []
        quadratic = {}
        indices: list[int] = []
        coefficients: list[float] = []
        for number, row in enumerate(rows):
            low, terms, high = self._terms(row)
            indices.extend(map(column_of, terms.linear))
            coefficients.extend(terms.linear.values())
            starts.append(len(indices))
            row_bounds.append((low - terms.constant, high - terms.constant))
            if terms.quadratic:
                quadratic[number] = terms.quadratic
        sos = [self._ordered_set(one) for one in _active(self.model, pyo.SOSConstraint)]

        columns = list(self.columns.var_map.values())
        cost = np.zeros(len(columns))
        cost[list(map(column_of, costs.linear))] = list(costs.linear.values())
        lower, upper, integer = np.array([_domain(v) for v in columns], float).reshape(-1, 3).T
        row_lower, row_upper = np.array(row_bounds, float).reshape(-1, 2).T
        if self.nonlinear:
            kind = "nlp"
        elif quadratic:
            kind = "qcp"
        else:
            kind = "qp" if costs.quadratic else "lp"
        warm = self.model.component("warm_start")
        return Problem(
            model=self.model,
            kind=cast(ModelClass, f"mi{kind}" if integer.any() else kind),
            objective=objective,
            maximise=objective is not None and not objective.is_minimizing(),
            columns=columns,
            lower=lower,
            upper=upper,
            integer=integer.astype(bool),
            offset=float(costs.constant),
            cost=cost,
            quadratic_cost=self._square(costs.quadratic) if costs.quadratic else None,
            rows=rows,
            row_lower=row_lower,
            row_upper=row_upper,
            matrix=csr_array((coefficients, indices, starts), (len(rows), len(columns)), float),
            quadratic_rows={number: self._square(terms) for number, terms in quadratic.items()},
            sos=sos,
            unused=[
                (variable, float(np.clip(0, *_domain(variable)[:2])))
                for variable in _active(self.model, pyo.Var)
                if not variable.fixed and id(variable) not in self.columns.var_map
            ],
            basis=self._basis(columns, rows),
            is_warm=isinstance(warm, pyo.Param) and not warm.is_indexed() and bool(warm(False)),
        )

    def _basis(self, columns: list[Any], rows: list[Any]) -> tuple[list[bool], list[bool]] | None:
        """What the suffix doesn't name, such as a row added later, leaves the basis square."""
        basic = self.model.component("basic")
        if not isinstance(basic, pyo.Suffix):
            return None
        basic_columns = [bool(basic.get(variable, False)) for variable in columns]
        return basic_columns, [bool(basic.get(row, True)) for row in rows]

    def _terms(self, part: Any) -> tuple[float, Any, float]:
        """The lower bound, terms and upper bound of a constraint or an objective."""
        try:
            if part.ctype is pyo.Constraint:
                low, body, high = part.to_bounded_expression(True)
                low, high = _range(part, low, high)
            else:
                low, body, high = -math.inf, part.expr, math.inf
            if self.nonlinear:  # the class is settled, and no adapter will use the arrays
                self.columns.add_all_in(body)
                return -math.inf, self.visitor.Result(), math.inf
            terms = self.visitor.walk_expression(body)
            total = sum(terms.linear.values(), terms.constant)
            total += sum(terms.quadratic.values()) if terms.quadratic else 0
            if not isinstance(total, int | float) or not math.isfinite(total):
                raise ValueError("a coefficient is infinite, not a number, or has no value")
        except InfeasibleError:
            raise
        except (ValueError, TypeError, ArithmeticError) as error:
            raise InputError(f"{part.name} can't be evaluated: {error}") from error
        if terms.nonlinear is not None:
            self.nonlinear = True
            self.columns.add_all_in(terms.nonlinear)
        return low, terms, high

    def _square(self, terms: dict[tuple[int, int], float]) -> coo_array:
        order = self.columns.var_order
        places = [order[left] for left, _ in terms], [order[right] for _, right in terms]
        return coo_array((list(terms.values()), places), (len(order), len(order)), float)

    def _ordered_set(self, constraint: Any) -> tuple[int, list[int], list[float]]:
        members, weights = [], []
        for variable, weight in constraint.get_items():
            self.columns.add(variable)
            members.append(self.columns.var_order[id(variable)])
            weights.append(float(weight))
        return constraint.level, members, weights


def _active(model: Any, ctype: type) -> list[Any]:
    return list(model.component_data_objects(ctype, active=True))


def _domain(variable: Any) -> tuple[float, float, bool]:
    """The bounds of a variable, and whether it is an integer."""
    if variable.fixed:
        return variable.value, variable.value, False
    try:
        low, high = variable.bounds
    except ValueError as error:
        raise InputError(f"The bounds of {variable.name} can't be evaluated: {error}") from error
    integer = not variable.is_continuous()
    if integer and not variable.is_integer():
        raise InputError(f"The domain of {variable.name} must be a range of reals or of integers.")
    if integer:
        low = None if low is None else np.ceil(low - 1e-9) + 0.0
        high = None if high is None else np.floor(high + 1e-9)
    low, high = _range(variable, low, high)
    return low, high, integer


def _range(part: Any, low: float | None, high: float | None) -> tuple[float, float]:
    """The bounds of a variable or a constraint. Ends that cross by a rounding error are joined."""
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if low <= high:
        return low, high
    if math.isnan(low) or math.isnan(high):
        raise InputError(f"A bound of {part.name} is not a number.")
    if not math.isclose(low, high, rel_tol=1e-12, abs_tol=1e-15):
        raise InfeasibleError(f"The model is infeasible: {part.name} has no value in bounds.")
    return high, high
