"""The outage model: a plan of dates and scopes, against prices and the risk of losing the plant."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, model_validator

from maintmodels.core.errors import InputError
from maintmodels.core.validation import (
    Counting,
    Description,
    FieldError,
    Flag,
    Name,
    Positive,
    Whole,
    as_list,
    brief,
    whole,
)
from maintmodels.system.amounts import Amount, Series
from maintmodels.system.downtime import DowntimePrice
from maintmodels.system.plant import PeriodicPlant


def _as_sequence(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return (value,) if isinstance(value, str) else as_list(value)


class FixedOutage(Description):
    """In this period exactly these parts are replaced."""

    period: Whole
    replace: Annotated[tuple[Name, ...], BeforeValidator(_as_sequence)]


class Closure(Description):
    """The periods `first` to `last`, and the same again after `every` periods if that is given."""

    first: Whole
    last: Whole
    every: Counting | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.last < self.first:
            raise FieldError("last", f"must not come before `first`, which is {self.first}.")
        return self


def as_outages(value: Any) -> Any:
    """A list of tables with `period` and `replace`, also from a dict of parts by period."""
    if not isinstance(value, Mapping):
        return value
    if value.keys() == {"outages"}:  # a result's decision
        return value["outages"]
    if "period" in value:
        return [value]
    return [
        {"period": int(key) if isinstance(key, str) and key.isdecimal() else key, "replace": names}
        for key, names in value.items()
    ]


def _as_closures(value: Any) -> Any:
    entries = _as_sequence(value)
    if not isinstance(entries, list | tuple | range):
        entries = [entries]
    closures = []
    for entry in entries:
        if not isinstance(entry, Mapping | Closure):
            try:
                entry = Closure(first=whole(entry), last=entry)
            except ValueError:
                raise ValueError(
                    "takes periods, counting from 0, and tables such as "
                    f"{{ first = 5, last = 7, every = 12 }}; not {brief(entry)}."
                ) from None
        closures.append(entry)
    return closures


class Outage(PeriodicPlant):
    """A plant whose outages are planned in advance, and whose life ends at the first failure.

    The keys are those of the model file, with `[time]` and `[system]` side by side.
    """

    kind_name: ClassVar[str] = "outage"
    _part_keys: ClassVar[tuple[str, ...]] = (
        *("replace_cost", "after", "duration", "life", "usage_rate", "age", "max_age"),
    )

    periods: Counting
    loss_cost: Amount = 0.0
    forbidden_periods: Annotated[tuple[Closure, ...], BeforeValidator(_as_closures)] = ()
    fixed_outages: Annotated[tuple[FixedOutage, ...], BeforeValidator(as_outages)] = ()
    #: Allow no outage but the fixed ones, so that solving evaluates that plan.
    only_fixed: Flag = False
    #: The maintenance concept to compare with: each part's limit on the leading life counter.
    concept: dict[Name, Positive] | None = None
    #: Whether downtime loses the rate of the outage's period, or those of the periods it covers.
    downtime_price: DowntimePrice = "start"

    def amounts(self) -> Iterator[tuple[str, Series]]:
        yield from super().amounts()
        yield "loss_cost", self.loss_cost

    def forbidden_mask(self) -> NDArray[np.bool_]:
        """For each period, whether it is among the `forbidden_periods`."""
        is_forbidden = np.zeros(self.periods, dtype=bool)
        for closure in self.forbidden_periods:
            width = closure.last - closure.first + 1
            for start in range(closure.first, self.periods, closure.every or self.periods):
                is_forbidden[start : start + width] = True
        return is_forbidden

    def parts_named(self, key: str, names: Any) -> tuple[str, ...]:
        """The parts of these names. That of a component with a `count` stands for all copies."""
        copies: dict[str, list[str]] = {}
        for part, origin in zip(self.parts, self.component_of, strict=True):
            copies.setdefault(self.components[origin].name, []).append(part.name)
        try:
            return self.in_model_order(
                copy
                for name in names
                for copy in ([name] if name in self.position_of else copies.get(name, [name]))
            )
        except InputError as error:
            raise FieldError(key, str(error)) from None

    def scopes_by_period(
        self, key: str, outages: tuple[FixedOutage, ...]
    ) -> dict[int, tuple[str, ...]]:
        """The parts by period, checked against the horizon and the forbidden periods."""
        is_forbidden = self.forbidden_mask()
        scopes = {}
        for outage in outages:
            period = outage.period
            if period >= self.periods:
                problem = f"is past the last one, {self.periods - 1}. Move or remove that outage."
            elif period in scopes:
                problem = "is listed twice. Merge the two outages."
            elif outage.replace and is_forbidden[period]:
                problem = "is among the `forbidden_periods`. Move the outage, or allow the period."
            else:
                scopes[period] = self.parts_named(key, outage.replace)
                continue
            raise FieldError(key, f"period {period} {problem}")
        return scopes

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.scopes_by_period("fixed_outages", self.fixed_outages)
        self.parts_named("concept", self.concept or ())
        return self
