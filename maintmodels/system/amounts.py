"""Amounts that may vary by period: a number, a tuple with an entry a period, or a `Cycle`."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import suggest
from maintmodels.core.limits import MAX_PERIODS
from maintmodels.core.validation import (
    Description,
    FieldError,
    Finite,
    as_list,
    brief,
    checked,
    finite,
    non_negative,
)


class Cycle(Description):
    """Values that repeat from period 0, such as twelve monthly prices."""

    cycle: tuple[Finite, ...]

    def __init__(self, cycle: Iterable[float]) -> None:
        super().__init__(cycle=_entries(checked("cycle", as_list, cycle), finite))


Series = float | tuple[float, ...] | Cycle


def at(series: Series, period: int) -> float:
    """The amount in one period."""
    if isinstance(series, float):
        return series
    values = entries(series)
    return values[period % len(values)]


def over(series: Series, start: int, count: int) -> Floats:
    """The amounts in `count` periods from `start` on."""
    return np.take(entries(series), np.arange(start, start + count) % len(entries(series)))


def entries(series: Series) -> tuple[float, ...]:
    """The amounts that a series lists."""
    if isinstance(series, Cycle):
        return series.cycle
    return series if isinstance(series, tuple) else (series,)


def varies(series: Series) -> bool:
    return not isinstance(series, float) and min(entries(series)) != max(entries(series))


def _entries(values: Any, check: Callable[[Any], float]) -> tuple[float, ...]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise FieldError("", "a cycle must be a list of numbers.")
    result: list[float] = []
    for period, value in enumerate(values):
        if period >= MAX_PERIODS:
            raise FieldError("", f"has more than {MAX_PERIODS:,} entries. Use longer periods.")
        try:
            result.append(check(value))
        except ValueError as error:
            raise FieldError("", f"the entry for period {period} {error}") from None
    if not result:
        raise FieldError("", "is an empty list. Give at least one number.")
    return tuple(result)


def _reading_call(table: Mapping[str, Any]) -> str:
    options = "".join(f"{key}={brief(value)}, " for key, value in table.items() if key != "file")
    return f"mm.read_series({brief(table['file'])}, {options}periods=..., step=..., unit=...)"


def _as_series(value: Any, check: Callable[[Any], float]) -> Series:
    if isinstance(value, Mapping):
        if "file" in value:
            raise ValueError(
                "amounts can't be read from a file here, where the periods are not known. "
                f"Give {_reading_call(value)}."
            )
        for key in value:
            if key != "cycle":
                raise FieldError(str(key), f"unknown key. {suggest(str(key), ['cycle'])}")
        value = Cycle(value.get("cycle", ()))
    if isinstance(value, Cycle):
        _entries(value.cycle, check)
        return value
    value = as_list(value)
    if isinstance(value, Iterable) and not isinstance(value, str):
        return _entries(value, check)
    return check(value)


#: Costs and usage rates are never negative; a price may be.
Amount = Annotated[Series, PlainValidator(partial(_as_series, check=non_negative))]
SignedAmount = Annotated[Series, PlainValidator(partial(_as_series, check=finite))]
