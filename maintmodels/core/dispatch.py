"""Run a method, by name, on a model of any kind."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

from maintmodels import solvers
from maintmodels.core.errors import InputError, TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.registry import ExactMethod, Method, choose, kind_of
from maintmodels.core.result import Result
from maintmodels.core.validation import Description


def prepare(
    model: Any, name: str, goal: SolveOptions, options: Mapping[str, Any]
) -> tuple[Method, Description | None]:
    """Check what was asked for, and do the imports, before the clock starts."""
    method = choose(name, model)
    if goal.solver is not None or (method.uses_solver and isinstance(method, ExactMethod)):
        solvers.check(goal.solver)
    if isinstance(method, ExactMethod):
        import_module("maintmodels.mdp.driver")
    return method, method.options(options)


def run(model: Any, method: Method, goal: SolveOptions, options: Description | None) -> Result:
    try:
        if isinstance(method, ExactMethod):
            from maintmodels.mdp import driver

            result = driver.solve(model, method, goal)
        else:
            result = method.load().solve(model, goal, options)
    except MemoryError:
        raise TooLargeError("Memory ran out. Try a longer `step`, or fewer periods.") from None
    if notes := getattr(model, "_notes", ()):  # on an input that has two meanings
        result = replace(result, notes=(*notes, *result.notes))
    was_named = goal.solver not in (None, "auto") or goal.settings.options
    if was_named and result.solver is None:
        note = f"The method {result.method} needs no solver, so none ran."
        if method.uses_solver:
            note = "No answer of the solver went into this result."
        result = replace(result, notes=(*result.notes, note))
    return result


def solve(model: Any, name: str, goal: SolveOptions, **options: Any) -> Result:
    """For a method that builds on another."""
    method, checked = prepare(model, name, goal, options)
    return run(model, method, goal, checked)


def formulate(model: Any, name: str | None, options: Mapping[str, Any]) -> Any:
    kind = kind_of(model)
    method = choose((kind.formulation or "auto") if name in (None, "auto") else name, model)
    if not _has_formulation(method):
        names = " or ".join(m.name for m in kind.methods if m.uses_solver and _has_formulation(m))
        cure = f"Use {names}." if names else f"No method for the kind {model.kind_name!r} has one."
        raise InputError(f"The method {method.name} has no Pyomo model. {cure}")
    checked = method.options(options)
    if isinstance(method, ExactMethod):
        from maintmodels.mdp import editable

        return editable.formulate(model, method)
    return method.load().formulate(model, checked)


def _has_formulation(method: Method) -> bool:
    if isinstance(method, ExactMethod):
        return method.uses_solver
    return hasattr(method.load(), "formulate")
