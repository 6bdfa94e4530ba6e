"""Hand a Pyomo model to a back end: one of ours, one that a user has changed, or their own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from maintmodels import solvers
from maintmodels.core.errors import InfeasibleError, SolverError, UnboundedError
from maintmodels.core.options import DEFAULT_TOLERANCE, SolveOptions
from maintmodels.core.result import Result, Status
from maintmodels.solvers import Outcome
from maintmodels.solvers.problem import assign
from maintmodels.solvers.profiles import GAP, configuration

WITHOUT_REVENUE = "The program holds only the costs: the profit is the revenue less those."
#: An objective and a bound this close to each other have no gap.
_NO_GAP = 1e-9


class Origin(ABC):
    """What `formulate` leaves on a Pyomo model, to make a policy of its solution."""

    @abstractmethod
    def solve(self, lp: Any, goal: SolveOptions) -> Result:
        """Solve the program as the user left it."""

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self  # a clone of the program has the same origin


class Loaded(NamedTuple):
    """A solution that a user's own solver left in a formulated program."""

    origin: Origin | None
    #: Of the free variables, in their order.
    values: list[float]
    outcome: Outcome


@dataclass(frozen=True)
class Solved(SolveOptions):
    """The goal for a program that has a solution already: `run` gives that, and calls no solver."""

    loaded: Loaded = field(kw_only=True)


@contextmanager
def building() -> Iterator[None]:
    """Pause the garbage collector while a Pyomo model grows. Only one thread at a time may."""
    with solvers.LOCK, PauseGC():
        yield


def origin_of(lp: Any) -> Origin | None:
    """None for a Pyomo model that did not come from `formulate`."""
    origin = getattr(lp, "maintmodels_origin", None)
    return origin if isinstance(origin, Origin) else None


def solve(lp: Any, goal: SolveOptions) -> Result:
    """Solve any Pyomo model. One that came from `formulate` also gives a policy."""
    if (origin := origin_of(lp)) is not None:
        lp._starting_point = None  # the solution may be the same point
        return origin.solve(lp, goal)
    return _plain_result(lp, run(lp, goal), goal)


def run(lp: Any, goal: SolveOptions) -> Outcome:
    """Hand a Pyomo model to a back end, within what is left of the time limit."""
    if isinstance(goal, Solved) and origin_of(lp) is goal.loaded.origin:
        variables = free_variables(lp)
        if len(variables) == len(goal.loaded.values):  # else the method has fixed some since
            assign(variables, goal.loaded.values)
            return goal.loaded.outcome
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
    """Solve, and lend the program the suffix `dual` for the block, unless it has its own."""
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


def _plain_result(lp: Any, outcome: Outcome, goal: SolveOptions) -> Result:
    objectives = lp.component_data_objects(pyo.Objective, active=True)
    is_max = any(objective.sense == pyo.maximize for objective in objectives)
    value, notes = outcome.objective or 0.0, outcome.notes
    status = status_of(outcome, goal)
    if status == "feasible" and outcome.bound is None:
        notes = (*notes, "The solver gave no bound: this may be a local optimum only.")
    elif status == "optimal" and status_of(outcome, SolveOptions(goal.tolerance)) != "optimal":
        notes = (*notes, f"Optimal only within the gap of {goal.settings.gap:g} that was set.")
    return Result(
        sense="max" if is_max else "min",
        value=value,
        lower=value if is_max else outcome.bound,
        upper=outcome.bound if is_max else value,
        bounds_are="proven",
        status=status,
        method="pyomo",
        solver=outcome.solver,
        states=None,
        iterations=None,
        seconds=goal.timer.seconds,
        decision=None,
        notes=notes,
        policy=None,
        model=lp,
    )
