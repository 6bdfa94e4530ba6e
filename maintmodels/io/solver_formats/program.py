"""A linear or quadratic Pyomo model as named rows and columns, with nothing left to a default.

Readers disagree about a constant in the objective, an empty row and a range. So constants are
multiples of a column that is fixed at 1, and a range is two rows. The bounds of an integer are
whole numbers, since GLPK refuses others.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import pyomo.environ as pyo

from maintmodels.formulations.blocks import rows
from maintmodels.io.solver_formats.names import Names, plain
from maintmodels.solvers.problem import Problem

#: From here on, HiGHS and Gurobi take a bound for infinite. GLPK would calculate with it.
_INFINITE = 1e20
_ONE = "ONE_VAR_CONSTANT"

Relation = Literal["=", "<=", ">="]


class Terms(NamedTuple):
    """Coefficients, each after the names of the columns that it multiplies."""

    linear: list[tuple[str, float]]
    quadratic: list[tuple[str, str, float]]


class Column(NamedTuple):
    name: str
    lower: float
    upper: float
    is_integer: bool


class Row(NamedTuple):
    name: str
    terms: Terms
    relation: Relation
    bound: float


class OrderedSet(NamedTuple):
    name: str
    level: int
    weights: list[tuple[str, float]]


@dataclass(frozen=True)
class Program:
    name: str
    objective_name: str
    maximise: bool
    #: It names every column that no row does, with a coefficient of 0 if need be.
    objective: Terms
    rows: list[Row]
    columns: list[Column]
    ordered_sets: list[OrderedSet]

    def negated(self) -> "Program":
        """The program with the same solutions and the opposite sense."""
        linear = [(name, -weight) for name, weight in self.objective.linear]
        quadratic = [(left, right, -weight) for left, right, weight in self.objective.quadratic]
        return replace(self, maximise=not self.maximise, objective=Terms(linear, quadratic))


def program_of(problem: Problem) -> Program:
    name_of = Names()
    names = [name_of(variable) for variable in problem.columns]
    domains = zip(problem.lower.tolist(), problem.upper.tolist(), problem.integer, strict=True)
    columns = [
        Column(name, *_with_infinities(lower, upper), bool(is_integer))
        for name, (lower, upper, is_integer) in zip(names, domains, strict=True)
    ]
    own_rows = list(_rows(problem, names, name_of))
    if not own_rows:  # GLPK needs one
        own_rows = [Row(f"c_e_{_ONE}", Terms([(_ONE, 1.0)], []), "=", 1.0)]
    in_rows = {name for row in own_rows for name, _ in row.terms.linear}
    costs = zip(names, problem.cost.tolist(), strict=True)
    linear = [(name, cost) for name, cost in costs if cost or name not in in_rows]
    if problem.offset or not linear or _ONE in in_rows:
        linear.append((_ONE, problem.offset))
        columns.append(Column(_ONE, 1.0, 1.0, is_integer=False))
    sets = problem.model.component_data_objects(pyo.SOSConstraint, active=True)
    ordered_sets = [
        OrderedSet(name_of(own), level, [(names[j], w) for j, w in zip(js, ws, strict=True)])
        for own, (level, js, ws) in zip(sets, problem.sos, strict=True)
    ]
    return Program(
        name=plain(problem.model.name) or "model",
        objective_name=name_of(problem.objective),
        maximise=problem.maximise,
        objective=Terms(linear, _products(problem.quadratic_cost, names)),
        rows=own_rows,
        columns=columns,
        ordered_sets=ordered_sets,
    )


def number(amount: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(amount + 0.0).removesuffix(".0")


def _rows(problem: Problem, names: list[str], name_of: Names) -> Iterator[Row]:
    for i, (columns, weights) in enumerate(rows(problem.matrix)):
        linear = [(names[j], weight) for j, weight in zip(columns, weights, strict=True) if weight]
        quadratic = _products(problem.quadratic_rows.get(i), names)
        terms = Terms(linear if linear or quadratic else [(_ONE, 0.0)], quadratic)
        name = name_of(problem.rows[i])
        lower, upper = _with_infinities(problem.row_lower.item(i), problem.row_upper.item(i))
        if lower == upper:
            yield Row(f"c_e_{name}_", terms, "=", lower)
            continue
        kind = "r" if math.isfinite(lower) and math.isfinite(upper) else "c"
        if math.isfinite(lower):
            yield Row(f"{kind}_l_{name}_", terms, ">=", lower)
        if math.isfinite(upper):
            yield Row(f"{kind}_u_{name}_", terms, "<=", upper)


def _products(square: Any, names: list[str]) -> list[tuple[str, str, float]]:
    if square is None:
        return []
    entries = zip(square.row.tolist(), square.col.tolist(), square.data.tolist(), strict=True)
    return [(names[min(i, j)], names[max(i, j)], weight) for i, j, weight in entries if weight]


def _with_infinities(lower: float, upper: float) -> tuple[float, float]:
    return -math.inf if lower <= -_INFINITE else lower, math.inf if upper >= _INFINITE else upper
