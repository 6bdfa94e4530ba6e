"""A Pyomo model as the arrays that the adapters, the checks and the files all use."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.core.expr import evaluate_expression
from scipy.sparse import coo_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from maintmodels.solvers.profiles import ModelClass

Vector = NDArray[np.float64]

#: Solvers take a bound of this size for none.
INFINITE = 1e20
#: Added to a unit diagonal, so that rounding does not make a singular Hessian look indefinite.
_SHIFT = 1e-12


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
