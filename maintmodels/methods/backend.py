"""Hand a Pyomo model to a back end: one of ours, one that a user has changed, or their own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from maintmodels import solvers
from maintmodels.errors import InfeasibleError, SolverError, UnboundedError
from maintmodels.methods.goal import Goal
from maintmodels.methods.result import Result
from maintmodels.solvers import Outcome


class Origin(ABC):
    """What `formulate` leaves on a Pyomo model, as `_origin`, to make a policy of its solution."""

    @abstractmethod
    def solve(self, lp: Any, goal: Goal) -> Result:
        """Solve the program as the user left it."""

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self  # a clone of the program has the same origin


@contextmanager
def building() -> Iterator[None]:
    """Pause the garbage collector while a Pyomo model grows. Only one thread at a time may."""
    with solvers.LOCK, PauseGC():
        yield


def solve(lp: Any, goal: Goal) -> Result:
    """Solve any Pyomo model. One that came from `formulate` also gives a policy."""
    if isinstance(origin := getattr(lp, "_origin", None), Origin):
        return origin.solve(lp, goal)
    return _plain_result(lp, run(lp, goal), goal)


def run(lp: Any, goal: Goal) -> Outcome:
    """Hand a Pyomo model to a back end, within what is left of the time limit."""
    if goal.watch.expired:
        raise SolverError(
            "The time limit came before the solver had any answer. Raise the limit; for a "
            "model's own optimum, the method auto is much faster than a linear program."
        )
    with goal.watch.waiting("solver"):
        settings = replace(goal.settings, time_limit=goal.watch.remaining)
        return solvers.run(lp, goal.solver, settings)


def run_unchanged(lp: Any, goal: Goal) -> Outcome:
    """The same for a program as it was built, which is known to have an optimum."""
    try:
        return run(lp, goal)
    except (InfeasibleError, UnboundedError) as error:
        raise SolverError(
            "The solver found no optimum, though there is one. Rounding errors are the likely "
            "cause: try another solver, or the method auto."
        ) from error


def _plain_result(lp: Any, outcome: Outcome, goal: Goal) -> Result:
    objectives = lp.component_data_objects(pyo.Objective, active=True)
    is_max = any(objective.sense == pyo.maximize for objective in objectives)
    value, notes = outcome.objective or 0.0, outcome.notes
    if outcome.status == "feasible" and outcome.bound is None:
        notes = (*notes, "The solver gave no bound: this may be a local optimum only.")
    return Result(
        sense="max" if is_max else "min",
        value=value,
        lower=value if is_max else outcome.bound,
        upper=outcome.bound if is_max else value,
        bounds_are="proven",
        status=outcome.status,
        method="pyomo",
        solver=outcome.solver,
        states=None,
        iterations=None,
        seconds=goal.watch.seconds,
        decision=None,
        notes=notes,
        policy=None,
        model=lp,
    )
