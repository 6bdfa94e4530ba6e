"""A user's function is a policy, `f(state[, period])`, or a method, `f(model, **options)`.

`solve` and `sweep` take only methods. Where both are taken, a method is known by its first
parameter, or else by how it fails when it is given a state.
"""

import inspect
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from maintmodels.core.errors import InputError, suggest
from maintmodels.core.policy import Policy
from maintmodels.core.validation import FieldError

Function = Callable[..., Any]

#: A first parameter with one of these names is surely meant for a state.
_STATE_NAMES = ("state", "belief", "ages")
_HOW_TO_TELL = (
    "{} was taken for a policy, a function of the state. If it is a method, a function of the "
    "model, name its first parameter `model`."
)


class NotAModelError(InputError):
    """Something else was given where a model is expected."""


def function_name(function: Function) -> str:
    while isinstance(function, partial) and not hasattr(function, "__name__"):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


def is_method(given: Any, model: Any) -> bool:
    """Whether its first parameter is named `model`, or annotated with the model's class."""
    first = _first_parameter(given)
    if first is None:
        return False
    annotation = re.findall(r"\w+", str(first.annotation))  # it may be text, or a union
    classes = [cls.__name__ for cls in type(model).__mro__ if hasattr(cls, "kind_name")]
    return first.name == "model" or any(name in annotation for name in classes)


def asked_for_a_model(given: Any, model: Any, error: Exception) -> bool:
    """Whether a function that was taken for a policy failed by using its state as a model.

    If it failed otherwise and yet may be a method, the error gets a note on how to say so.
    """
    first = _first_parameter(given)
    if first is None or first.name in _STATE_NAMES or is_method(given, model):
        return False
    if isinstance(error, NotAModelError):
        return True
    if isinstance(error, AttributeError) and hasattr(model, error.name or ""):
        return True
    error.add_note(_HOW_TO_TELL.format(function_name(given)))
    return False


def method_arguments(
    function: Function,
    options: Mapping[str, Any],
    chosen: Mapping[str, Any],
    defaults: Mapping[str, Any],
) -> dict[str, Any]:
    """The keywords to call a method with, checked against its signature.

    They are its `options`, and those of the package's own settings that it names: the `chosen`
    ones, and the `defaults` of the others where the function has no default but None.
    """
    name, signature = function_name(function), _signature(function)
    if signature is None:
        return dict(options)
    parameters = list(signature.parameters.values())
    if parameters and parameters[0].name in _STATE_NAMES:
        raise FieldError(
            "method",
            f"{name} is a function of the state, and a method is one of the model. Give it to "
            "`evaluate`, or return it from a function of `model`.",
        )
    named = [p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    arguments = {}
    for parameter in named:
        key, has_default = parameter.name, parameter.default is not parameter.empty
        if key in chosen:
            arguments[key] = chosen[key]
        elif key in defaults and (not has_default or parameter.default is None):
            arguments[key] = defaults[key]
    known = [parameter.name for parameter in named]
    unknown = [key for key in options if key not in known]
    if unknown and not any(p.kind is p.VAR_KEYWORD for p in parameters):
        raise FieldError(unknown[0], f"is no option of {name}. {suggest(unknown[0], known)}")
    arguments.update(options)
    try:
        signature.bind(None, **arguments)
    except TypeError as error:
        problem = f"{name} can't be called as {name}(model, **options): {error}."
        raise FieldError("method", problem) from None
    return arguments


def _signature(function: Function) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may not tell
        return None


def _first_parameter(given: Any) -> inspect.Parameter | None:
    if not callable(given) or isinstance(given, Policy):
        return None
    signature = _signature(given)
    return None if signature is None else next(iter(signature.parameters.values()), None)
