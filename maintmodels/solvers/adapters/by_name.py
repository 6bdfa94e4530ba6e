"""Any solver that Pyomo's `SolverFactory` knows.

It works on a copy of the model, because Pyomo's interfaces leave caches and values behind.
"""

import io
import math
import re
import shutil
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from decimal import Decimal
from functools import partial
from inspect import signature
from subprocess import TimeoutExpired
from typing import Any

import numpy as np
import psutil
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.modeling import unique_component_name
from pyomo.opt import OptSolver, SolverStatus
from pyomo.opt.solver import SystemCallSolver
from pyomo.solvers.plugins.solvers.gurobi_direct import GurobiDirect
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from maintmodels.core.errors import suggest
from maintmodels.solvers import adapters
from maintmodels.solvers.adapters import Answer, BadOption, Job, Status, Unusable
from maintmodels.solvers.problem import assign, values_of
from maintmodels.solvers.profiles import GAP, Profile, configuration

_STATUSES: dict[str, Status] = {
    "optimal": "optimal",
    "globallyOptimal": "optimal",
    "locallyOptimal": "feasible",
    "feasible": "feasible",
    "maxTimeLimit": "limit",
    "maxIterations": "limit",
    "maxEvaluations": "limit",
    "minFunctionValue": "limit",
    "intermediateNonInteger": "limit",
    "resourceInterrupt": "limit",
    "userInterrupt": "interrupted",
    # Several interfaces report each of these as the other, so none is taken at its word.
    "infeasible": "infeasible or unbounded",
    "unbounded": "infeasible or unbounded",
    "infeasibleOrUnbounded": "infeasible or unbounded",
}
# How GLPK says so, in cases that Pyomo reports only as "other".
_NO_OPTIMUM = ("HAS NO PRIMAL FEASIBLE", "HAS NO INTEGER FEASIBLE", "HAS UNBOUNDED")
_LARGE_CONSTANT = 1e5
_BOUND_MULTIPLIERS = ("ipopt_zL_out", "ipopt_zU_out")


def probe(name: str, profile: Profile) -> tuple[str | None, str]:
    with _quiet(), _opened(name, profile) as solver:
        version = solver.version() if hasattr(solver, "version") else None
    return ".".join(map(str, version)) if version else None, "Reached through Pyomo."


def check_options(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """Nothing is known beforehand; a solver's complaints are read from its log."""
    return options


def solve(job: Job) -> Answer:
    options = job.options
    if owner := configuration().owner(job.name):
        options = adapters.load(owner).check_options(options)
    with _quiet() as messages, _opened(job.name, job.profile) as solver:
        copy = _Copy(job)
        try:
            results, interrupted = _call(solver, copy.model, job, options)
            _raise_complaint(job, _log(solver))
            return copy.answer(results, _log(solver), interrupted)
        except BadOption:
            raise
        except TimeoutExpired:
            return Answer("limit", "ended for overrunning the time limit")
        except Exception as error:  # each interface has errors of its own
            _raise_complaint(job, _log(solver) + messages.getvalue())
            return Answer("failed", f"{type(error).__name__}: {' '.join(str(error).split())[:300]}")


@contextmanager
def _quiet() -> Iterator[io.StringIO]:
    messages = io.StringIO()
    with adapters.silenced(), LoggingIntercept(messages, "pyomo"):
        yield messages


@contextmanager
def _opened(name: str, profile: Profile) -> Iterator[Any]:
    known = [other for other in pyo.SolverFactory if not other.startswith("_")]
    profiled = configuration().profiles
    name, asked = profile.pyomo_name or name, name
    # Pyomo takes any other name for a program that reads NL files.
    if name.partition(":")[0] not in known and not shutil.which(name):
        if asked in profiled:
            raise adapters.missing(profile, "there is no such program on the PATH")
        raise Unusable(f"unknown solver. {suggest(name, dict.fromkeys([*profiled, *known]))}")
    interface = pyo.SolverFactory.get_class(name) if name in known else object
    own_licence = isinstance(interface, type) and issubclass(interface, GurobiDirect)
    solver = pyo.SolverFactory(name, **({"manage_env": True} if own_licence else {}))
    try:
        try:
            ready = solver.available(exception_flag=False)
            licensed = ready and solver.license_is_valid()
        except Exception as error:
            raise adapters.missing(profile, str(error).strip().partition("\n")[0]) from error
        if not ready:
            raise adapters.missing(profile, "Pyomo can't find it")
        if not licensed:
            raise Unusable("installed, but not licensed.")
        yield solver
    finally:
        for release in ("close", "release_license"):
            with suppress(Exception):
                getattr(solver, release)()


def _call(solver: Any, model: Any, job: Job, options: Mapping[str, Any]) -> tuple[Any, bool]:
    arguments: dict[str, Any] = {"load_solutions": False, "options": dict(options)}
    timed = isinstance(solver, OptSolver) or "timelimit" in signature(solver.solve).parameters
    if timed and job.seconds < math.inf and not job.profile.settings.get("time_limit"):
        arguments["timelimit"] = job.seconds
    if isinstance(solver, SystemCallSolver):
        work = partial(solver.solve, model, **arguments)
        return adapters.interruptible(work, partial(_stop, solver))
    if isinstance(solver, PersistentSolver):
        solver.set_instance(model)
    if highspy := sys.modules.get("highspy"):
        highspy.Highs.resetGlobalScheduler(True)  # or HiGHS refuses a new number of threads
    return solver.solve(model, **arguments), False


def _stop(solver: Any) -> None:
    """Pass Ctrl-C on to the program that is reading this solve's own temporary file."""
    for child in psutil.Process().children():
        with suppress(psutil.Error, ValueError):  # on Windows the console has told it already
            if set(getattr(solver, "_problem_files", None) or ()) & set(child.cmdline()):
                child.send_signal(signal.SIGINT)


def _log(solver: Any) -> str:
    return str(getattr(solver, "_log", None) or "")


def _raise_complaint(job: Job, log: str) -> None:
    for line in log.splitlines():
        if any(complaint in line for complaint in job.profile.complaints):
            named = [key for key in job.options if key.lower() in line.lower()]
            valued = [key for key, value in job.options.items() if f"'{value}'" in line]
            if keys := named or valued or list(job.options):
                raise BadOption(max(keys, key=len) if named else ", ".join(keys), line.strip())


class _Copy:
    """A copy of the model, with the bounds and the scaling of the job's problem."""

    def __init__(self, job: Job) -> None:
        self.job = job
        problem = job.problem
        #: -1 if the copy minimises the negative of the model's objective.
        self.sign = -1 if problem.maximise and job.profile.minimise_only else 1
        # In a file the objective's constant is the cost of a fixed column, and a large one widens
        # the solver's tolerances. It stays only if an option, such as a wide gap, refers to it.
        is_large = abs(problem.offset) > _LARGE_CONSTANT * problem.smallest_cost
        is_needed = adapters.is_in_objective_units(job.options) or _gap(job) > GAP
        self.keeps_large_constant = is_large and is_needed
        self.dropped_constant = problem.offset if is_large and not is_needed else 0.0

        copies: dict[int, Any] = {}
        self.model = model = problem.model.clone(copies)
        model.name = "model"  # it is written to a file, in whatever encoding the locale has
        self.columns = [copies.get(id(variable), variable) for variable in problem.columns]
        self.rows = [copies[id(row)] for row in problem.rows]
        for variable, low, high in zip(problem.columns, problem.lower, problem.upper, strict=True):
            if id(variable) in copies and not variable.fixed:
                copies[id(variable)].bounds = float(low), float(high)
        if problem.row_factors is not None:
            for number in np.flatnonzero(problem.row_factors != 1):
                _scale_row(self.rows[number], float(problem.row_factors[number]))
        if problem.objective is None:
            for objective in model.component_data_objects(pyo.Objective, active=True):
                objective.deactivate()
            model.add_component(unique_component_name(model, "nothing"), pyo.Objective(expr=0))
        else:
            self.objective = copies[id(problem.objective)]
            scaled = problem.objective_factor * self.objective.expr
            self.objective.expr = self.sign * (scaled - self.dropped_constant)
            if self.sign < 0:
                self.objective.sense = pyo.minimize
        self._declare_suffixes()

    def _declare_suffixes(self) -> None:
        model, problem = self.model, self.job.problem
        for suffix in list(model.component_objects(pyo.Suffix)):
            if not suffix.export_enabled() or suffix.local_name in ("dual", "rc", "slack"):
                suffix.parent_block().del_component(suffix)
        for name in ("dual", "rc", "slack"):  # some interfaces take any such part for a suffix
            if (part := model.component(name)) is not None:
                model.del_component(part)
                model.add_component(unique_component_name(model, f"own_{name}"), part)
        if problem.wants_duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        if problem.wants_duals and problem.is_nonlinear and self.job.profile.is_local:
            for name in _BOUND_MULTIPLIERS:
                if model.component(name) is None:
                    model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))

    def answer(self, results: Any, log: str, interrupted: bool) -> Answer:
        model, problem = self.model, self.job.problem
        raw_status = str(results.solver.termination_condition)
        status = "interrupted" if interrupted else _STATUSES.get(raw_status, "failed")
        if status == "failed" and any(phrase in log for phrase in _NO_OPTIMUM):
            status = "infeasible or unbounded"
        if status == "infeasible or unbounded":
            return Answer(status, raw_status)
        if not len(results.solution):
            return Answer(status if status in ("limit", "interrupted") else "failed", raw_status)

        # Pyomo leaves out a variable whose terms cancel, so any value in bounds will do for it.
        assign(self.columns, np.clip(0, problem.lower, problem.upper).tolist())
        results.solver.status = SolverStatus.ok  # or Pyomo refuses to load what a stopped run found
        model.solutions.load_from(results)

        duals = None
        if problem.wants_duals and len(model.dual):
            duals = self.sign * np.array([model.dual.get(row, 0.0) for row in self.rows])
        reduced_costs = None
        if found := [suffix for name in _BOUND_MULTIPLIERS if (suffix := model.component(name))]:
            sides = [[suffix.get(variable, 0.0) for variable in self.columns] for suffix in found]
            reduced_costs = self.sign * np.sum(sides, axis=0)
        bound = self._bound(results, log)
        may_be_local = problem.kind not in ("lp", "milp") and bound is None
        if status == "failed" or (status == "optimal" and may_be_local):
            status = "feasible"  # Pyomo calls a local optimum optimal
        return Answer(status, raw_status, values_of(self.columns), duals, bound, reduced_costs)

    def _bound(self, results: Any, log: str) -> float | None:
        """The solver's bound, unless it is on the wrong side of the solution."""
        job = self.job
        if job.problem.objective is None or job.problem.kind == "lp":
            return None
        sense = 1 if self.objective.is_minimizing() else -1
        bound = results.problem.lower_bound if sense > 0 else results.problem.upper_bound
        if job.profile.bound_in_log and (printed := _number_after(job.profile.bound_in_log, log)):
            last_digit = 10.0 ** int(Decimal(printed).as_tuple().exponent)
            bound = float(printed) - sense * last_digit
        if not isinstance(bound, int | float) or not math.isfinite(bound):
            return None
        value = pyo.value(self.objective)
        distance = sense * (value - bound)
        if distance < -1e-6 * (1 + abs(value)):
            return None
        if self.keeps_large_constant:  # then the bound is good only to the gap
            bound = value - sense * max(distance, _gap(job) * abs(value))
        return self.sign * bound + self.dropped_constant


def _scale_row(row: Any, factor: float) -> None:
    low, body, high = row.to_bounded_expression(True)
    low, high = (None if end is None else factor * end for end in (low, high))
    row.set_value(factor * body == low if row.equality else (low, factor * body, high))


def _gap(job: Job) -> float:
    try:
        return float(job.options.get(job.profile.settings.get("gap", ""), 0))
    except (TypeError, ValueError):  # the solver will complain
        return 0.0


def _number_after(phrase: str, log: str) -> str | None:
    found = re.findall(re.escape(phrase) + r"\s*(-?\d+\.?\d*(?:e[-+]?\d+)?)", log)
    return found[-1] if found else None
