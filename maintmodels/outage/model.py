"""The outage model: a plan of dates and scopes, against prices and the risk of losing the plant."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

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
from maintmodels.outage.downtime import DowntimePrice
from maintmodels.system.amounts import Amount, Series
from maintmodels.system.plant import PeriodicPlant


def _names(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return (value,) if isinstance(value, str) else as_list(value)


class FixedOutage(Description):
    """In this period exactly these parts are replaced."""

    period: Whole
    replace: Annotated[tuple[Name, ...], BeforeValidator(_names)]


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
    entries = sorted(value, key=str) if isinstance(value, set | frozenset) else as_list(value)
    closures = []
    for entry in entries if isinstance(entries, list | tuple | range) else [entries]:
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
    #: Allow no outage but the fixed ones, so that solving prices that plan.
    only_fixed: Flag = False
    #: The maintenance concept to compare with: each part's limit on the leading life counter.
    concept: dict[Name, Positive] | None = None
    #: Whether downtime loses the rate of the outage's period, or those of the periods it covers.
    downtime_price: DowntimePrice = "start"

    def amounts(self) -> Iterator[tuple[str, Series]]:
        yield from super().amounts()
        yield "loss_cost", self.loss_cost

    def _forbids(self, period: int) -> bool:
        return any(
            period >= c.first and (period - c.first) % (c.every or math.inf) <= c.last - c.first
            for c in self.forbidden_periods
        )

    def _named(self, key: str, names: Any) -> tuple[str, ...]:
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

    def _scopes(self, key: str, outages: tuple[FixedOutage, ...]) -> dict[int, tuple[str, ...]]:
        """The parts by period, checked against the calendar."""
        scopes = {}
        for outage in outages:
            period = outage.period
            if period >= self.periods:
                problem = f"is past the last one, {self.periods - 1}. Move or remove that outage."
            elif period in scopes:
                problem = "is listed twice. Merge the two outages."
            elif outage.replace and self._forbids(period):
                problem = "is among the `forbidden_periods`. Move the outage, or allow the period."
            else:
                scopes[period] = self._named(key, outage.replace)
                continue
            raise FieldError(key, f"period {period} {problem}")
        return scopes

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._scopes("fixed_outages", self.fixed_outages)
        self._named("concept", self.concept or ())
        return self
