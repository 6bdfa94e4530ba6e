"""What every program from `formulate` can do: be pickled, and be solved by other means."""

from dataclasses import replace
from typing import Any, SupportsIndex

import numpy as np
import pyomo.environ as pyo

from maintmodels import solvers
from maintmodels.core.errors import InputError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import brief
from maintmodels.solvers import backend
from maintmodels.solvers.checks import violation_at
from maintmodels.solvers.problem import assign, read, values_of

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


class Program(pyo.ConcreteModel):
    """A concrete model whose components can be pickled though local functions built them."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        for component in self.component_objects():
            _forget_rules(component)
        return super().__reduce_ex__(protocol)


def hand_out(lp: Any) -> Any:
    """Make a freshly formulated model a `Program`."""
    lp.__class__ = Program
    variables = lp.component_data_objects(pyo.Var)
    if all(variable.value is not None for variable in variables):
        lp._starting_point = np.array([v.value for v in lp.component_data_objects(pyo.Var)])
    return lp


def result_of(lp: Any, goal: SolveOptions) -> Result:
    """The result of the values that a program holds, which is left as it is."""
    if (origin := backend.origin_of(lp)) is None:
        raise InputError(f"Expected a Pyomo model that `formulate` gave; not {brief(lp)}.")
    with solvers.LOCK:
        variables = list(lp.component_data_objects(pyo.Var))
        held = [variable.value for variable in variables]
        start = getattr(lp, "_starting_point", None)
        if start is not None and held[: len(start)] == start.tolist():
            raise InputError(_NOT_SOLVED.format(", only its starting point"))
        try:
            solved = backend.Solved(**vars(goal), loaded=_checked_solution(lp))
            result = _solving_once(origin).solve(lp, solved)
        finally:
            assign(variables, held)
    if result.status == "optimal":
        return result
    return replace(result, notes=(*result.notes, _NO_SOLVERS_BOUND))


def _checked_solution(lp: Any) -> backend.Loaded:
    problem = read(lp)
    values = values_of(problem.columns)
    if values.size and np.isnan(values).all():
        raise InputError(_NOT_SOLVED.format(""))
    if (violation := violation_at(problem, values)) is not None:
        raise InputError(
            f"The values in the program are no solution of it: {violation}. Check how the solver "
            "ended, and solve again if you have changed the program since."
        )
    objective = problem.load(values)  # it rounds, and fills the variables that no solver saw
    outcome = solvers.Outcome("feasible", "external", objective, None, "values found in the model")
    free = [variable.value for variable in backend.free_variables(lp)]
    return backend.Loaded(backend.origin_of(lp), free, outcome)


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
