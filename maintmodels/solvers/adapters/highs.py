"""HiGHS, through highspy.

Pyomo's own interface passes the matrix before the options, so HiGHS has dropped every coefficient
up to 1e-9 before `small_matrix_value` is set. It also ignores a wrong option.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from threading import Event
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from maintmodels.core.errors import suggest
from maintmodels.solvers import adapters
from maintmodels.solvers.adapters import Answer, BadOption, Job, Status, Unusable, typed
from maintmodels.solvers.problem import Problem
from maintmodels.solvers.profiles import Profile

_STATUSES: dict[str, Status] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "infeasible or unbounded",
    "kUnboundedOrInfeasible": "infeasible or unbounded",
    "kTimeLimit": "limit",
    "kIterationLimit": "limit",
    "kSolutionLimit": "limit",
    "kMemoryLimit": "limit",
    "kObjectiveBound": "limit",
    "kObjectiveTarget": "limit",
}
#: Interior point needs far fewer. In 1.14 and before, it may go on for ever on an unbounded LP.
_STALLED = {"ipm_iteration_limit": 1000}


def probe(name: str, profile: Profile) -> tuple[str, str]:
    return highspy.Highs().version(), "Open source; no limit on size."


def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    highs = _with_options(options)
    return {key: highs.getOptionValue(key)[1] for key in options}


def solve(job: Job) -> Answer:
    problem = job.problem
    # The active-set method for QPs can cycle.
    cycling = {"qp_iteration_limit": 1000 + 20 * sum(problem.matrix.shape)}
    highs = _with_options({**_STALLED, **cycling, **job.options})
    if highs.passModel(_model(problem)) == highspy.HighsStatus.kError:
        return Answer("failed", "the model was refused; look for coefficients of 1e15 or more")

    if problem.basis is not None:
        highs.setBasis(_basis(*problem.basis))

    def work() -> None:
        highs.run()
        # The pool of workers belongs to this thread, which is new for each solve, so `threads` can
        # change from one to the next. On Windows a thread can't end until its pool is released.
        getattr(highs, "resetThreadScheduler", highs.resetGlobalScheduler)(False)

    with _listening(highs) as stop:
        _, interrupted = adapters.interruptible(work, stop)

    code, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    status = "interrupted" if interrupted else _STATUSES.get(code.name, "failed")
    raw_status = highs.modelStatusToString(code)
    if code.name == "kIterationLimit" and not any("iteration_limit" in key for key in job.options):
        return Answer("failed", "stalled")  # not the user's limit: try a fallback
    feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    if status != "optimal" and not (feasible and status in ("limit", "interrupted")):
        return Answer(status, raw_status)
    return Answer(
        status,
        raw_status,
        values=np.array(solution.col_value),
        duals=np.array(solution.row_dual) if solution.dual_valid else None,
        bound=info.mip_dual_bound if problem.discrete else None,
    )


@contextmanager
def _listening(highs: Any) -> Iterator[Callable[[], None]]:
    """A function that stops the run. highspy's own handling of Ctrl-C leaves out the QP solver."""
    is_stopped = Event()

    def check(event: Any) -> None:
        if is_stopped.is_set():
            event.interrupt()

    callbacks = [c for c in highs.callbacks if c.callback_type.name.endswith("Interrupt")]
    for callback in callbacks:
        callback.subscribe(check)
    try:
        yield is_stopped.set
    finally:
        for callback in callbacks:  # they would keep the matrix in memory
            callback.unsubscribe(check)


def _with_options(options: Mapping[str, Any]) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    for key, value in options.items():
        found, default = highs.getOptionValue(key)
        if found != highspy.HighsStatus.kOk:
            known = [name for name in dir(highspy.HighsOptions) if not name.startswith("_")]
            raise BadOption(key, f"no such option. {suggest(key, known)}")
        if highs.setOptionValue(key, typed(key, value, type(default))) != highspy.HighsStatus.kOk:
            raise BadOption(key, f"{value!r} is not a value that it takes (default {default!r}).")
    return highs


def _model(problem: Problem) -> Any:
    model = highspy.HighsModel()
    lp = model.lp_
    lp.num_row_, lp.num_col_ = problem.matrix.shape
    lp.sense_ = highspy.ObjSense.kMaximize if problem.maximise else highspy.ObjSense.kMinimize
    lp.offset_, lp.col_cost_ = problem.offset, problem.cost
    lp.col_lower_, lp.col_upper_ = problem.lower.tolist(), problem.upper.tolist()
    lp.row_lower_, lp.row_upper_ = problem.row_lower.tolist(), problem.row_upper.tolist()
    lp.a_matrix_.format_ = highspy.MatrixFormat.kColwise
    _fill(lp.a_matrix_, problem.matrix)
    if problem.discrete:
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[integer] for integer in problem.integer.tolist()]
    if problem.quadratic_cost is not None:
        if not problem.is_convex:
            raise Unusable("takes a quadratic objective only if the problem is convex.")
        model.hessian_.dim_ = lp.num_col_
        _fill(model.hessian_, sparse.tril(problem.hessian))
    return model


def _basis(columns: list[bool], rows: list[bool]) -> Any:
    basis = highspy.HighsBasis()
    kinds = highspy.HighsBasisStatus.kNonbasic, highspy.HighsBasisStatus.kBasic
    basis.col_status, basis.row_status = [kinds[b] for b in columns], [kinds[b] for b in rows]
    basis.valid = basis.alien = True  # "alien": HiGHS mends it if it is singular or not square
    return basis


def _fill(target: Any, matrix: Any) -> None:
    by_column = matrix.tocsc()
    target.start_ = by_column.indptr.tolist()
    target.index_ = by_column.indices.tolist()
    target.value_ = by_column.data.tolist()
