"""The states, actions and observations of a model of arrays, by name or by position.

Text is a name, and an integer is a position from 0. Where names are numbers too, an integer can be
meant either way. It stays a position, with a warning.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from maintmodels.core.errors import InputError, suggest, tell
from maintmodels.core.validation import brief, checked_index


class Position(int):
    """An integer that is known not to be meant as a name."""


FIRST_STATE = Position(0)


def number_of(noun: str, given: Any, names: Sequence[str] | None, count: int) -> int:
    """The position of a state, action or observation, from its name or its position."""
    if isinstance(given, str):
        if names is not None and given in names:
            return names.index(given)
        if not given.isdecimal() or len(given) > 18:
            hint = suggest(given, names) if names else f"Give a number from 0 to {count - 1}."
            raise InputError(f"No {noun} is named {brief(given)}. {hint}")
        given = int(given)
    if note := two_meanings(given, names):
        if given >= count:
            raise InputError(f"{noun}: {given} is past the last position. {_as_text(given)}")
        tell(noun, note)
    return checked_index(noun, given, count)


def two_meanings(given: Any, names: Sequence[str] | None) -> str | None:
    """What to tell the user, if `given` is a number and also the name of another position."""
    is_whole = isinstance(given, Real) and float(given).is_integer() and float(given) >= 0
    if names is None or not is_whole or isinstance(given, Position):
        return None
    position = int(given)
    own = names[position] if position < len(names) else None
    if own == str(position) or str(position) not in names:
        return None
    return (
        f"{position} is read as a position from 0, which is the one named {own!r}. "
        f"{_as_text(position)}"
    )


def _as_text(number: int) -> str:
    return f"For the one named {number}, give the name as text: '{number}'."
