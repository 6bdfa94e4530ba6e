"""Refuse a subclass that redefines a rule of its model.

The methods work from a model's keys, and don't call members such as `set_cost` or `survival`. An
override would be passed over, and the answer would be that of another model.
"""

from collections.abc import Iterator
from typing import Any

from maintmodels.core.dispatch import kind_of
from maintmodels.core.errors import InputError
from maintmodels.core.validation import Description

#: These only show or copy a model, as do the members that pydantic brings.
_HARMLESS = ("plot", "plot_modules", "updated")


def refuse_overrides(model: Any) -> None:
    if kind_of(model).allows_overrides:
        return
    for description in _descriptions(model):
        if (member := _overridden(type(description))) is not None:
            raise InputError(
                f"{type(description).__name__} overrides `{member}`, which the methods don't "
                "call, so they would solve another model than yours. Remove the override, and "
                "state the rule by keys, such as `after` for the cost of a set or a SciPy "
                "distribution for a life; or give the arrays of an `MDP`."
            )


def _descriptions(value: Any) -> Iterator[Any]:
    """A model, and the descriptions in it: its components, their lives, and so on."""
    yield value
    if isinstance(value, Description):
        for key in type(value).model_fields:
            field = getattr(value, key)
            items = field if isinstance(field, tuple) else (field,)
            if items and isinstance(items[0], Description):
                for item in items:
                    yield from _descriptions(item)


def _overridden(cls: type) -> str | None:
    """A public method or property of the package's own that the class redefines."""
    if _is_ours(cls):
        return None
    for base in filter(_is_ours, cls.__mro__):
        for name, member in vars(base).items():
            is_rule = not name.startswith(("_", "model_")) and name not in _HARMLESS
            owner = next(owner for owner in cls.__mro__ if name in vars(owner))
            if is_rule and hasattr(member, "__get__") and not _is_ours(owner):
                return name
    return None


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("maintmodels.")
