"""Hand a Pyomo model to a back end, for a method or for a user, and make a result of its solution.

A method calls `run`. A program from `formulate` carries an `Origin`, which makes a policy of its
solution, whether `solve` finds that or the user's own solver has left it there for `result_of`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, SupportsIndex

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from maintmodels import solvers
from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import InfeasibleError, InputError, SolverError, UnboundedError
from maintmodels.core.options import DEFAULT_TOLERANCE, SolveOptions
from maintmodels.core.result import Result, Status, build_result
from maintmodels.core.validation import brief
from maintmodels.solvers import Outcome
from maintmodels.solvers.checks import violation_at
from maintmodels.solvers.problem import assign, values_of
from maintmodels.solvers.profiles import GAP, configuration
from maintmodels.solvers.reader import read

WITHOUT_REVENUE = "The program holds only the costs: the profit is the revenue less those."
#: An objective and a bound this close to each other have no gap.
_NO_GAP = 1e-9
#: The options under which a method takes its solver's first answer as it is.
_ONE_SOLVE = {"rounds": 1, "start": "cold", "polish": False}
_NOT_SOLVED = (
    "The program holds no solution{}. Solve it first, and have the solver load its values; "
    "or pass it to `solve`."
)
_NO_SOLVERS_BOUND = (
    "The values in the program were checked against its rows. Their solver's word that they are "
    "optimal is not known here; `solve` may give closer bounds."
)


class Origin(ABC):
    """What `formulate` leaves on a Pyomo model, to make a policy of its solution."""

    @abstractmethod
    def solve(self, lp: Any, goal: SolveOptions) -> Result:
        """Solve the program as the user left it."""

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self  # a clone of the program has the same origin


@dataclass(frozen=True, kw_only=True)
class Solved(SolveOptions):
    """The goal for a program that has a solution already: `run` gives that, and calls no solver."""

    origin: Origin
    #: Of the free variables, in their order.
    values: list[float]
    outcome: Outcome


class Program(pyo.ConcreteModel):
    """A concrete model whose components can be pickled though local functions built them."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        for component in self.component_objects():
            _forget_rules(component)
        return super().__reduce_ex__(protocol)


@contextmanager
def building() -> Iterator[None]:
    """Pause the garbage collector while a Pyomo model grows. Only one thread at a time may."""
    with solvers.LOCK, PauseGC():
        yield


def run(lp: Any, goal: SolveOptions) -> Outcome:
    """Hand a Pyomo model to a back end, within what is left of the time limit."""
    if isinstance(goal, Solved) and origin_of(lp) is goal.origin:
        variables = free_variables(lp)
        if len(variables) == len(goal.values):  # else the method has fixed some since
            assign(variables, goal.values)
            return goal.outcome
    if goal.timer.expired:
        raise SolverError(
            "The time limit came before the solver had any answer. Raise the limit; for a "
            "model's own optimum, the method auto is much faster than a linear program."
        )
    with goal.timer.waiting("solver"):
        settings = replace(goal.settings, time_limit=goal.timer.remaining)
        return solvers.run(lp, goal.solver, settings)


def run_unchanged(lp: Any, goal: SolveOptions) -> Outcome:
    """The same for a program as it was built, which is known to have an optimum."""
    try:
        return run(lp, goal)
    except (InfeasibleError, UnboundedError) as error:
        raise SolverError(
            "The solver found no optimum, though there is one. Rounding errors are the likely "
            "cause: try another solver, or the method auto."
        ) from error


def free_variables(lp: Any) -> list[Any]:
    return [variable for variable in lp.component_data_objects(pyo.Var) if not variable.fixed]


def _is_discrete(lp: Any) -> bool:
    has_sets = any(True for _ in lp.component_data_objects(pyo.SOSConstraint, active=True))
    return has_sets or not all(variable.is_continuous() for variable in free_variables(lp))


def to_tolerance(lp: Any, goal: SolveOptions) -> SolveOptions:
    """With the gap that lets the bounds meet, unless the user has set one."""
    if goal.settings.gap is not None or not _is_discrete(lp):
        return goal
    return replace(goal, settings=replace(goal.settings, gap=goal.tolerance / 2))


def within_precision(goal: SolveOptions, outcome: Outcome) -> SolveOptions:
    """For comparing with a solver's own bound: the default tolerance, plus its precision."""
    if goal.tolerance != DEFAULT_TOLERANCE or outcome.status != "optimal":
        return goal
    precision = configuration().profile(outcome.solver).precision
    return replace(goal, tolerance=goal.tolerance + precision)


@contextmanager
def run_with_duals(lp: Any, goal: SolveOptions) -> Iterator[Outcome]:
    """Solve, and give the program the suffix `dual` within the block, unless it has its own."""
    if hasattr(lp, "dual"):
        yield run(lp, goal)
        return
    lp.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    try:
        outcome = run(lp, goal)
        yield replace(outcome, notes=tuple(n for n in outcome.notes if "`dual`" not in n))
    finally:
        lp.del_component("dual")


def status_of(outcome: Outcome, goal: SolveOptions) -> Status:
    """The solver's, but "optimal" only if its bound is within the tolerance or the user's gap."""
    if outcome.status != "optimal" or outcome.objective is None:
        return outcome.status
    if outcome.bound is None:
        return "feasible"
    gap = max(goal.tolerance, goal.settings.gap or 0.0, GAP)
    allowed = gap * max(abs(outcome.objective), abs(outcome.bound)) + _NO_GAP
    return "optimal" if abs(outcome.objective - outcome.bound) <= allowed else "feasible"


def without_own_bound(result: Result) -> Result:
    """For a policy that may break a constraint: its value does not bound the optimum."""
    status = "feasible" if result.status == "optimal" else result.status
    if result.sense == "min":
        return replace(result, upper=None, status=status)
    return replace(result, lower=None, status=status)


def part_removed(error: Exception) -> SolverError:
    return SolverError(
        f"No policy can be read, as part of the formulation was removed ({error}). "
        "Add to it, or deactivate constraints, but keep its variables."
    )


def origin_of(lp: Any) -> Origin | None:
    """None for a Pyomo model that did not come from `formulate`."""
    origin = getattr(lp, "maintmodels_origin", None)
    return origin if isinstance(origin, Origin) else None


def hand_out(lp: Any) -> Any:
    """Make a freshly formulated model a `Program`."""
    lp.__class__ = Program
    if all(variable.value is not None for variable in lp.component_data_objects(pyo.Var)):
        lp.maintmodels_start = values_of(list(lp.component_data_objects(pyo.Var)))
    return lp


def solve(lp: Any, goal: SolveOptions) -> Result:
    """Solve any Pyomo model. One that came from `formulate` also gives a policy."""
    if (origin := origin_of(lp)) is not None:
        lp.maintmodels_start = None  # the solution may be the same point
        return origin.solve(lp, goal)
    return _plain_result(lp, run(lp, goal), goal)


def _plain_result(lp: Any, outcome: Outcome, goal: SolveOptions) -> Result:
    objectives = lp.component_data_objects(pyo.Objective, active=True)
    is_max = any(objective.sense == pyo.maximize for objective in objectives)
    value = outcome.objective or 0.0
    if is_max:
        bounds = Bounds(value, np.inf if outcome.bound is None else outcome.bound)
    else:
        bounds = Bounds(-np.inf if outcome.bound is None else outcome.bound, value)
    notes = list(outcome.notes)
    status = status_of(outcome, goal)
    if status == "feasible" and outcome.bound is None:
        notes.append("The solver gave no bound: this may be a local optimum only.")
    elif status == "optimal" and status_of(outcome, SolveOptions(goal.tolerance)) != "optimal":
        notes.append(f"Optimal only within the gap of {goal.settings.gap:g} that was set.")
    goal.timer.interrupted |= outcome.interrupted
    return build_result(
        lp,
        None,
        goal,
        method="pyomo",
        sense="max" if is_max else "min",
        value=value,
        bounds=bounds,
        is_optimal=status == "optimal",
        stopped=status == "limit",
        solver=outcome.solver,
        notes=notes,
    )


def result_of(lp: Any, goal: SolveOptions) -> Result:
    """The result of the values that a program holds, which is left as it is."""
    if (origin := origin_of(lp)) is None:
        raise InputError(f"Expected a Pyomo model that `formulate` gave; not {brief(lp)}.")
    with solvers.LOCK:
        variables = list(lp.component_data_objects(pyo.Var))
        held = [variable.value for variable in variables]
        start = getattr(lp, "maintmodels_start", None)
        if start is not None and held[: len(start)] == start.tolist():
            raise InputError(_NOT_SOLVED.format(", only its starting point"))
        try:
            outcome = _held_solution(lp)
            values = [variable.value for variable in free_variables(lp)]
            solved = Solved(**vars(goal), origin=origin, values=values, outcome=outcome)
            result = _solving_once(origin).solve(lp, solved)
        finally:
            assign(variables, held)
    if result.status == "optimal":
        return result
    return replace(result, notes=(*result.notes, _NO_SOLVERS_BOUND))


def _held_solution(lp: Any) -> Outcome:
    """Check the values in a program, and load them as a solver's solution would be."""
    problem = read(lp)
    values = values_of(problem.columns)
    if values.size and np.isnan(values).all():
        raise InputError(_NOT_SOLVED.format(""))
    if (violation := violation_at(problem, values)) is not None:
        raise InputError(
            f"The values in the program are no solution of it: {violation}. Check how the solver "
            "ended, and solve again if you have changed the program since."
        )
    objective = problem.load(values)
    return Outcome("feasible", "external", objective, None, "values found in the model")


def _solving_once(origin: Any) -> Any:
    if (options := getattr(origin, "options", None)) is None:
        return origin
    own = {key: value for key, value in _ONE_SOLVE.items() if hasattr(options, key)}
    return replace(origin, options=options.updated(**own))


def _forget_rules(component: Any) -> None:
    """Pyomo keeps the functions that built a component. Only a sparse variable calls them again."""
    names: tuple[str, ...] = ()
    if component.ctype in (pyo.Constraint, pyo.Expression, pyo.Objective, pyo.Param, pyo.Block):
        names = ("_rule",)
    elif component.ctype is pyo.Var and component._dense:
        names = ("_rule_bounds", "_rule_init")
    for name in names:
        if getattr(component, name, None) is not None:
            setattr(component, name, None)
