"""Find a method by its name, and run it, on a model of any kind."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from maintmodels.core.errors import InputError, TooLargeError, suggest
from maintmodels.core.options import SolveOptions
from maintmodels.core.protocols import Kind, Method
from maintmodels.core.registry import KINDS, load_kind
from maintmodels.core.result import Result


def kind_of(model: Any) -> Kind[Any]:
    return load_kind(model.kind_name)


def choose(name: str, model: Any) -> Method:
    """The method of this name, checked against the model's kind and horizon."""
    methods = {method.name: method for method in kind_of(model).methods}
    is_finite = getattr(model, "periods", None) is not None
    fitting = [method.name for method in methods.values() if method.fits(is_finite)]
    cure = f"Here, use: {', '.join(fitting)}."
    if isinstance(name, str):
        if name in fitting:
            return methods[name]
        if name in methods and is_finite:
            raise InputError(f"The method {name} needs an infinite horizon (no `periods`). {cure}")
        if name in methods:
            raise InputError(f"The method {name} needs a finite horizon (`periods`). {cure}")
        if any(name == method.name for kind in KINDS for method in load_kind(kind).methods):
            raise InputError(
                f"The method {name} does not apply to a model of the kind {model.kind_name!r}. "
                f"{cure}"
            )
    raise InputError(f"There is no method {name!r}. {suggest(str(name), methods)}")


def run(model: Any, method: Method, goal: SolveOptions, options: Any) -> Result:
    """`options` is what the method's `prepare` gave."""
    try:
        result = method.solve(model, goal, options)
    except MemoryError:
        raise TooLargeError("Memory ran out. Try a longer `step`, or fewer periods.") from None
    notes = [*kind_of(model).input_notes(model), *result.notes]
    was_named = goal.solver not in (None, "auto") or goal.settings.options
    if was_named and result.solver is None:
        if method.uses_solver:
            notes.append("No answer of the solver went into this result.")
        else:
            notes.append(f"The method {result.method} needs no solver, so none ran.")
    return result if len(notes) == len(result.notes) else replace(result, notes=tuple(notes))


def solve(model: Any, name: str, goal: SolveOptions, **options: Any) -> Result:
    """For a method that builds on another."""
    method = choose(name, model)
    return run(model, method, goal, method.prepare(options, goal))


def formulate(model: Any, name: str | None, options: Mapping[str, Any]) -> Any:
    kind = kind_of(model)
    method = choose(kind.formulation if name is None or name == "auto" else name, model)
    if not method.has_formulation:
        names = " or ".join(m.name for m in kind.methods if m.uses_solver and m.has_formulation)
        cure = f"Use {names}." if names else f"No method for the kind {model.kind_name!r} has one."
        raise InputError(f"The method {method.name} has no Pyomo model. {cure}")
    return method.formulate(model, options)
