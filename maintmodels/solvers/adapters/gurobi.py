"""Gurobi, through gurobipy. Each solve has an environment of its own, so no licence stays held."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from maintmodels.core.errors import suggest
from maintmodels.solvers import adapters
from maintmodels.solvers.adapters import Answer, BadOption, Job, Status, Unusable, folded, typed
from maintmodels.solvers.problem import Problem, Vector
from maintmodels.solvers.profiles import Profile

_SIZE_LIMIT = "2,000 variables and 2,000 constraints (200 variables with quadratic terms)"
_PARAMETERS = {folded(name): name for name in dir(GRB.Param) if not name.startswith("_")}
_STATUS_NAMES = {getattr(GRB.Status, name): name for name in dir(GRB.Status) if name.isupper()}
_STATUSES: dict[str, Status] = {
    "OPTIMAL": "optimal",
    "LOCALLY_OPTIMAL": "feasible",
    "SUBOPTIMAL": "feasible",
    "INFEASIBLE": "infeasible",
    "INF_OR_UNBD": "infeasible or unbounded",
    "UNBOUNDED": "infeasible or unbounded",  # it has found a ray, but maybe no feasible point
    "INTERRUPTED": "interrupted",
    "CUTOFF": "limit",
    **{name: "limit" for name in _STATUS_NAMES.values() if name.endswith("_LIMIT")},
}


def probe(name: str, profile: Profile) -> tuple[str, str]:
    version = ".".join(map(str, gurobipy.gurobi.version()))
    with _empty_model() as model:
        # Only a solve reveals that a licence is size-limited.
        model.addVars(2001)
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            if error.errno != GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise Unusable(f"installed, but it does not run ({error}).") from error
            return version, f"The licence is size-limited: {_SIZE_LIMIT}."
    return version, "Licensed; no limit on size."


def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    with _empty_model() as model:
        return _checked(model, options)


def solve(job: Job) -> Answer:
    with _empty_model() as model:
        try:
            for key, value in _checked(model, job.options).items():
                try:
                    model.setParam(key, value)
                except gurobipy.GurobiError as error:
                    raise BadOption(key, f"{error}.") from error
            if job.problem.wants_duals and job.problem.quadratic_rows:
                model.setParam("QCPDual", 1)
            columns, sides = _build(model, job.problem)
            # Gurobi 13 answers Ctrl-C on standard output, whatever `OutputFlag` says.
            with adapters.silenced() if gurobipy.gurobi.version() < (14,) else nullcontext():
                _, interrupted = adapters.interruptible(model.optimize, model.terminate)
            return _answer(model, job.problem, columns, sides, interrupted)
        except gurobipy.GurobiError as error:
            if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise Unusable(
                    f"the model ({model.NumVars:,} variables, {model.NumConstrs:,} constraints) is "
                    f"too large for the size-limited licence, which allows {_SIZE_LIMIT}. "
                    "Point GRB_LICENSE_FILE at a full licence."
                ) from error
            return Answer("failed", str(error))


@contextmanager
def _empty_model() -> Iterator[Any]:
    with gurobipy.Env(empty=True) as environment:
        environment.setParam("OutputFlag", 0)
        try:
            environment.start()
        except gurobipy.GurobiError as error:
            raise Unusable(
                f"installed, but not licensed ({error}). Point GRB_LICENSE_FILE at a valid licence."
            ) from error
        with gurobipy.Model(env=environment) as model:
            model.setParam("LogToConsole", 0)
            yield model


def _checked(model: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Gurobi would move a value that is out of range to the nearest end, and say nothing."""
    checked = {}
    for key, value in options.items():
        if folded(key) not in _PARAMETERS:
            raise BadOption(key, f"no such option. {suggest(key, _PARAMETERS.values())}")
        try:
            name, kind, _, lowest, highest, _ = model.getParamInfo(_PARAMETERS[folded(key)])
        except gurobipy.GurobiError as error:
            raise BadOption(key, f"{error}.") from error
        checked[name] = typed(key, value, kind)
        if kind is not str and not lowest <= checked[name] <= highest:
            raise BadOption(key, f"expected a value from {lowest} to {highest}; got {value!r}.")
    if "LogFile" in checked:
        checked.setdefault("OutputFlag", 1)
    return checked


def _build(model: Any, problem: Problem) -> tuple[Any, list[tuple[Any, Any, str]]]:
    """Returns the columns, and for each batch of constraints: its rows, itself, its dual's name."""
    kinds = np.where(problem.integer, GRB.INTEGER, GRB.CONTINUOUS)
    x = model.addMVar(len(kinds), lb=problem.lower, ub=problem.upper, vtype=kinds)
    direction = GRB.MAXIMIZE if problem.maximise else GRB.MINIMIZE
    model.setMObjective(problem.quadratic_cost, problem.cost, problem.offset, x, x, x, direction)

    linear = np.ones(len(problem.rows), bool)
    linear[list(problem.quadratic_rows)] = False
    equal = problem.row_lower == problem.row_upper
    sides: list[tuple[Any, Any, str]] = []
    # A range becomes two rows, of which at most one binds.
    for sense, limits, present in (
        ("=", problem.row_upper, equal),
        ("<", problem.row_upper, ~equal & np.isfinite(problem.row_upper)),
        (">", problem.row_lower, ~equal & np.isfinite(problem.row_lower)),
    ):
        if (rows := np.flatnonzero(present & linear)).size:
            batch = model.addMConstr(problem.matrix[rows], x, sense, limits[rows])
            sides.append((rows, batch, "Pi"))
        for row in np.flatnonzero(present & ~linear).tolist():
            square, line = problem.quadratic_rows[row], problem.matrix[[row]].toarray().ravel()
            sides.append(
                (row, model.addMQConstr(square, line, sense, limits[row], x, x, x), "QCPi")
            )
    for level, members, weights in problem.sos:
        model.addSOS(level, x[members].tolist(), weights)
    return x, sides


def _answer(
    model: Any, problem: Problem, x: Any, sides: list[tuple[Any, Any, str]], interrupted: bool
) -> Answer:
    raw_status = _STATUS_NAMES.get(model.Status, str(model.Status))
    status = "interrupted" if interrupted else _STATUSES.get(raw_status, "failed")
    if status not in ("optimal", "feasible", "limit", "interrupted"):
        return Answer(status, raw_status)
    if not model.SolCount:
        return Answer("failed" if status == "feasible" else status, raw_status)
    duals = _duals(problem, sides) if problem.wants_duals else None
    return Answer(status, raw_status, x.X, duals, _bound(model))


def _bound(model: Any) -> float | None:
    """Gurobi also branches on a problem that is not convex, though it does not call that a MIP."""
    try:
        return model.ObjBound
    except (AttributeError, gurobipy.GurobiError):
        return None


def _duals(problem: Problem, sides: list[tuple[Any, Any, str]]) -> Vector | None:
    duals = np.zeros(len(problem.rows))
    try:
        for rows, batch, attribute in sides:
            duals[rows] += batch.getAttr(attribute)
    except (AttributeError, gurobipy.GurobiError):  # a problem that is not convex has none
        return None
    return duals
