"""Read a Pyomo model once, as the arrays that the adapters, the checks and the files all use."""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC
from pyomo.common.log import LoggingIntercept
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import evaluate_expression
from pyomo.network import Port
from pyomo.repn.quadratic import QuadraticRepnVisitor
from pyomo.repn.util import VarRecorder
from scipy.sparse import coo_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from maintmodels.core.errors import InfeasibleError, InputError
from maintmodels.solvers.profiles import ModelClass

Vector = NDArray[np.float64]

#: Solvers take a bound of this size for none.
INFINITE = 1e20
#: Added to a unit diagonal, so that rounding does not make a singular Hessian look indefinite.
_SHIFT = 1e-12
_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix, Port)


@dataclass(frozen=True)
class Problem:
    """Optimise `offset + cost x + x' quadratic_cost x` for `row_lower <= matrix x <= row_upper`.

    Row i also has the term `x' quadratic_rows[i] x`, if present. For the classes "nlp" and "minlp"
    the objective and the rows are left incomplete, so an adapter works from `model`. It must then
    apply the bounds `lower` and `upper`, and the factors that the arrays have been scaled by.
    """

    model: Any
    kind: ModelClass
    objective: Any | None
    maximise: bool
    columns: list[Any]
    lower: Vector
    upper: Vector
    integer: NDArray[np.bool_]
    offset: float
    cost: Vector
    quadratic_cost: coo_array | None
    rows: list[Any]
    row_lower: Vector
    row_upper: Vector
    matrix: csr_array
    quadratic_rows: dict[int, coo_array]
    sos: list[tuple[int, list[int], list[float]]]  # level, columns, weights
    unused: list[tuple[Any, float]]  # variables that nothing refers to, and a value for each
    basis: tuple[list[bool], list[bool]] | None  # a start: which columns and rows are basic
    is_warm: bool  # the variables' values are near an optimum
    wants_duals: bool = False
    objective_factor: float = 1.0
    row_factors: Vector | None = None

    @property
    def needs(self) -> tuple[ModelClass, ...]:
        """What a profile must list under `solves` to take this problem."""
        return (self.kind, "sos") if self.sos else (self.kind,)

    @property
    def discrete(self) -> bool:
        return bool(self.sos) or bool(self.integer.any())

    @property
    def is_nonlinear(self) -> bool:
        """Whether it has terms that the arrays leave out."""
        return self.kind in ("nlp", "minlp")

    @property
    def dual_suffix(self) -> Any | None:
        return imported_suffix(self.model, "dual")

    @property
    def sign(self) -> int:
        """The factor that makes the objective one to minimise."""
        return -1 if self.maximise else 1

    @cached_property
    def hessian(self) -> csr_array:
        if self.quadratic_cost is None:
            return csr_array((len(self.columns), len(self.columns)))
        return csr_array(self.quadratic_cost + self.quadratic_cost.T)

    @cached_property
    def is_convex(self) -> bool:
        """Whether the objective is known to be convex, or concave if it is maximised."""
        if self.is_nonlinear:
            return False
        return self.quadratic_cost is None or _is_semidefinite(self.sign * self.hessian)

    @property
    def has_duality(self) -> bool:
        """Whether it is an LP or a convex QP, whose duals can prove a solution optimal."""
        return self.kind in ("lp", "qp") and not self.sos and self.is_convex

    @cached_property
    def has_whole_objective(self) -> bool:
        """Whether the objective, less its constant, is a whole number at every solution."""
        is_whole = self.integer & (self.cost == np.round(self.cost))
        return self.kind == "milp" and bool((is_whole | (self.cost == 0)).all())

    @cached_property
    def largest_cost(self) -> float:
        return float(max(abs(self.cost).max(initial=0), abs(self.hessian.data).max(initial=0)))

    @property
    def smallest_cost(self) -> float:
        sizes = abs(np.concatenate([self.cost, self.hessian.data]))
        return float(sizes[sizes > 0].min(initial=self.largest_cost))

    @cached_property
    def magnitudes(self) -> csr_array:
        matrix = self.matrix  # `abs` would first sort each row
        return csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)

    def by_row(self, reduction: np.ufunc) -> Vector:
        """The sizes of each row's linear coefficients, reduced to one number; 0 if it has none."""
        starts, reduced = self.matrix.indptr, np.zeros(len(self.rows))
        filled = np.flatnonzero(np.diff(starts))
        reduced[filled] = reduction.reduceat(self.magnitudes.data, starts[filled])
        return reduced

    @cached_property
    def largest_in_rows(self) -> Vector:
        """The size of each row's largest coefficient."""
        largest = self.by_row(np.maximum)
        for row, square in self.quadratic_rows.items():
            largest[row] = max(largest[row], abs(square.data).max())
        return largest

    @property
    def least_in_bounds(self) -> float:
        """A bound on `sign` times the objective, from the columns' bounds alone."""
        if not self.is_convex:
            return -math.inf
        cost = self.sign * self.cost
        ends = np.where(cost > 0, self.lower, self.upper)
        return float(self.sign * self.offset + cost[cost != 0] @ ends[cost != 0])

    def objective_at(self, point: Vector) -> float:
        """NaN where it has no value."""
        if not self.is_nonlinear or self.objective is None:
            return float(self.offset + (self.cost + self.hessian @ point / 2) @ point)
        try:
            with self.holding(point):
                return float(evaluate_expression(self.objective.expr))
        except (ValueError, TypeError, ArithmeticError):
            return math.nan

    def minimised_at(self, values: Vector) -> float:
        """The objective of these values as they would be loaded, negated if it is maximised."""
        return self.sign * self.objective_at(self.rounded(values))

    def gradient_at(self, point: Vector) -> Vector:
        return self.cost + self.hessian @ point

    def without_objective(self) -> "Problem":
        """The same constraints with nothing to optimise, which can't be unbounded."""
        return replace(
            self,
            objective=None,
            offset=0.0,
            cost=np.zeros_like(self.cost),
            quadratic_cost=None,
            wants_duals=False,
        )

    def with_objective_times(self, factor: float) -> "Problem":
        return replace(
            self,
            objective_factor=factor,
            offset=factor * self.offset,
            cost=factor * self.cost,
            quadratic_cost=None if self.quadratic_cost is None else factor * self.quadratic_cost,
        )

    def rounded(self, values: Vector) -> Vector:
        """The nearest point that is within the bounds, and whole in the integer columns."""
        values = np.clip(values, self.lower, self.upper)
        return np.where(self.integer, np.round(values), values) + 0.0  # no -0.0

    @contextmanager
    def holding(self, point: Vector) -> Iterator[None]:
        """Give the model's variables these values for a while."""
        before = [variable.value for variable in self.columns]
        try:
            assign(self.columns, point.tolist())
            yield
        finally:
            assign(self.columns, before)

    def load(self, values: Vector) -> float | None:
        """Write a solution into the model, and return its objective."""
        values = self.rounded(values)
        assign(self.columns, values.tolist())
        for variable, value in self.unused:
            variable.set_value(value, skip_validation=True)
        return None if self.objective is None else self.objective_at(values)


def assign(variables: Sequence[Any], values: Sequence[float | None]) -> None:
    for variable, value in zip(variables, values, strict=True):
        variable.set_value(value, skip_validation=True)


def values_of(variables: Sequence[Any]) -> Vector:
    """NaN for a variable that has no value."""
    return np.array([variable.value for variable in variables], float)


def imported_suffix(model: Any, name: str) -> Any | None:
    """The model's suffix of this name, if it asks a solver for values."""
    suffix = model.component(name)
    return suffix if isinstance(suffix, pyo.Suffix) and suffix.import_enabled() else None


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


def _is_semidefinite(matrix: Any) -> bool:
    """Whether symmetric elimination meets only positive pivots, after a shift for rounding.

    The diagonal is first scaled to 1, so that the shift hides no variable with small terms.
    """
    used = np.flatnonzero(abs(matrix).sum(axis=0))
    if not used.size:
        return True
    matrix = csr_array(matrix)[used][:, used]
    if (matrix.diagonal() <= 0).any():
        return False
    scale = diags_array(matrix.diagonal() ** -0.5)
    shifted = scale @ matrix @ scale + _SHIFT * eye_array(used.size)
    try:
        factors = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
