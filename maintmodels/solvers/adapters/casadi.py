"""The Ipopt that comes in CasADi's wheel, and the translation that cyipopt uses too.

Pyomo's own interface to cyipopt needs a compiled library that no wheel ships. So the model is
written as an NL file and read by CasADi, which differentiates it exactly.
"""

import io
import math
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.repn.plugins.nl_writer import NLWriter

from maintmodels.solvers import adapters
from maintmodels.solvers.adapters import Answer, BadOption, Job, Status, Unusable
from maintmodels.solvers.problem import Problem, Vector, values_of
from maintmodels.solvers.profiles import Profile

#: No banner, no log, and no options from an `ipopt.opt` that happens to lie in the folder.
_QUIET = {"sb": "yes", "print_level": 0, "option_file_name": ""}
_CASADI_QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}

#: Ipopt finds local optima, so none of its endings is "optimal".
_STATUSES: dict[str, Status] = {
    "Solve_Succeeded": "feasible",
    "Solved_To_Acceptable_Level": "feasible",
    "Feasible_Point_Found": "feasible",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "User_Requested_Stop": "limit",
    "Maximum_Iterations_Exceeded": "limit",
    "Maximum_CpuTime_Exceeded": "limit",
    "Maximum_WallTime_Exceeded": "limit",
}


@dataclass(frozen=True)
class Program:
    """Minimise `objective` over `x` in its bounds, with `rows` in theirs."""

    x: Any
    objective: Any
    rows: Any
    start: Vector
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector


@dataclass(frozen=True)
class Ending:
    """Ipopt's name for how it ended, its last point, and the multipliers of rows and bounds."""

    name: str
    x: Vector
    multipliers: Vector
    bound_multipliers: Vector


#: Runs Ipopt with these options for as long as the function given last says so.
Route = Callable[[Program, Mapping[str, Any], Callable[[], bool]], Ending]


def probe(name: str, profile: Profile) -> tuple[str, str]:
    if not casadi.has_nlpsol("ipopt"):
        raise Unusable(f"this build has no Ipopt. To install one that has: {profile.install}")
    return casadi.CasadiMeta.version(), "The Ipopt that comes with CasADi; finds local optima."


def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    x = casadi.SX.sym("x")

    def set_option(key: str, value: Any) -> None:
        own: Any = {"ipopt": _QUIET | {key: value}}
        casadi.nlpsol("blank", "ipopt", {"x": x, "f": x}, own)

    with adapters.silenced():
        return {key: accepted(key, value, set_option) for key, value in options.items()}


def solve(job: Job) -> Answer:
    probe(job.name, job.profile)
    return solve_by(job, _run, check_options)


def solve_by(job: Job, route: Route, check: Callable[[Mapping[str, Any]], Any]) -> Answer:
    """Translate the model, run Ipopt by this route, and translate its ending back."""
    # The clock is ours: Ipopt's would miss the translation, and older releases have no wall time.
    deadline = time.monotonic() + job.seconds
    problem = job.problem
    timer = job.profile.settings.get("time_limit")
    options = _QUIET | check({key: value for key, value in job.options.items() if key != timer})
    try:
        program, columns, rows = _translate(problem)
    except InfeasibleConstraintException as error:
        return Answer("infeasible", str(error))

    def stop() -> None:
        nonlocal deadline
        deadline = -math.inf

    def work() -> Ending:
        if time.monotonic() >= deadline:  # the derivatives take longer still, and can't be stopped
            start = program.start
            return Ending("User_Requested_Stop", start, np.zeros(len(rows)), np.zeros(len(start)))
        return route(program, options, lambda: time.monotonic() < deadline)

    with adapters.silenced():
        ending, interrupted = adapters.interruptible(work, stop)
    status = "interrupted" if interrupted else _STATUSES.get(ending.name, "failed")
    said = ending.name.replace("_", " ").lower().replace("user requested stop", "stopped")
    if status in ("infeasible", "unbounded", "failed"):
        return Answer(status, said)
    unit = -problem.sign / _scale(problem)
    return Answer(
        status,
        said,
        values=problem.rounded(_reordered(ending.x, columns, problem.columns)),
        duals=unit * _reordered(ending.multipliers, rows, problem.rows),
        reduced_costs=unit * _reordered(ending.bound_multipliers, columns, problem.columns),
    )


def _reordered(numbers: Vector, written: list[Any], wanted: list[Any]) -> Vector:
    """The file leaves out variables whose terms cancel, and rows that hold no variable."""
    found = dict(zip(map(id, written), numbers.tolist(), strict=True))
    return np.array([found.get(id(part), 0.0) for part in wanted])


def accepted(key: str, value: Any, set_option: Callable[[str, Any], None]) -> Any:
    """The value in the type that Ipopt takes for this option: it has three, and converts none."""
    spellings: list[Any] = [str(value)]
    if isinstance(value, bool):
        spellings = ["yes" if value else "no"]
    else:
        with suppress(TypeError, ValueError):
            number = float(value)
            spellings.insert(0, number)
            if number.is_integer() and abs(number) < 2**31:
                spellings.insert(0, int(number))
    for spelling in spellings:
        with suppress(RuntimeError, TypeError):  # CasADi's error, and cyipopt's
            set_option(key, spelling)
            return spelling
    raise BadOption(key, f"Ipopt has no such option, or refuses the value {value!r}.")


def _translate(problem: Problem) -> tuple[Program, list[Any], list[Any]]:
    """The program, and the Pyomo variables and constraints in its order."""
    reader = casadi.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        try:
            written = _write(problem.model, path)
            reader.import_nl(str(path))
        except (RuntimeError, ValueError) as error:
            reason = str(error).strip().rpartition(": ")[2]
            raise Unusable(
                f"CasADi can't read an expression of the model ({reason}). Write it without "
                "Expr_if, inverse hyperbolic or external functions."
            ) from error
    whole = casadi.Function(
        "model", [casadi.vcat(reader.x)], [reader.f, casadi.vcat(reader.g)]
    ).expand()
    x = whole.sx_in(0)
    objective, rows = whole(x)
    weight = 0 if problem.objective is None else _scale(problem) * problem.objective_factor
    objective = casadi.densify(casadi.sum1(casadi.vec(objective)) * weight)
    factors = np.ones(len(written.constraints))
    if problem.row_factors is not None:
        factors = _reordered(problem.row_factors, problem.rows, written.constraints)
    # Ends that cross by a rounding error are joined.
    lower, row_lower = np.minimum(reader.x_lb, reader.x_ub), np.minimum(reader.g_lb, reader.g_ub)
    program = Program(
        x,
        objective,
        casadi.densify(casadi.vec(rows) * casadi.DM(factors)),
        start=_start(written.variables, lower, np.array(reader.x_ub)),
        lower=lower,
        upper=np.array(reader.x_ub),
        row_lower=factors * row_lower,
        row_upper=factors * np.array(reader.g_ub),
    )
    return program, written.variables, written.constraints


def _start(variables: list[Any], lower: Vector, upper: Vector) -> Vector:
    """The variables' values, within their bounds. One with no value starts a little inside them.

    Ipopt scales the model by its gradients here, and at a pole that would cost it eight digits.
    """
    values = values_of(variables)
    inset = 0.01 * np.minimum(upper - lower, 1)
    guesses = np.clip(0, lower + inset, upper - inset)
    return np.where(np.isnan(values), guesses, np.clip(values, lower, upper))


def _write(model: Any, path: Path) -> Any:
    suffixes = list(model.component_objects(pyo.Suffix, active=True))  # CasADi reads none
    try:
        for suffix in suffixes:
            suffix.deactivate()
        # The model's name stands in a comment.
        file = path.open("w", newline="", encoding="ascii", errors="replace")
        with file, LoggingIntercept(io.StringIO(), "pyomo"):
            return NLWriter().write(
                model,
                file,
                linear_presolve=False,
                scale_model=False,
                export_defined_variables=False,
            )
    finally:
        for suffix in suffixes:
            suffix.activate()


def _scale(problem: Problem) -> float:
    """The objective's entry in Pyomo's customary suffix for scaling."""
    factors = problem.model.component("scaling_factor")
    if problem.objective is None or not isinstance(factors, pyo.Suffix):
        return 1.0
    return abs(float(factors.get(problem.objective, 1.0))) or 1.0


def _run(program: Program, options: Mapping[str, Any], goes_on: Callable[[], bool]) -> Ending:
    clock = _Clock(goes_on)
    ipopt = casadi.nlpsol(
        "ipopt",
        "ipopt",
        {"x": program.x, "f": program.objective, "g": program.rows},
        _CASADI_QUIET | {"ipopt": dict(options), "iteration_callback": clock},
    )
    found = ipopt(
        x0=program.start,
        lbx=program.lower,
        ubx=program.upper,
        lbg=program.row_lower,
        ubg=program.row_upper,
    )
    vectors = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
    return Ending(ipopt.stats()["return_status"], *vectors)


class _Clock(casadi.Callback):
    """Called after each iteration; 1 tells Ipopt to stop. It takes none of the iterate."""

    def __init__(self, goes_on: Callable[[], bool]) -> None:
        super().__init__()
        self._goes_on = goes_on
        self.construct("clock", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, iterate: Any) -> list[int]:
        return [0 if self._goes_on() else 1]
