"""Life counters: how fast a way of running a machine uses up its parts.

By linear damage accumulation, each hour and each start counts with a factor that compares it with
the reference condition (section 2.2 of Gröger, "Models and Methods for reliability based
Maintenance Scheduling"). The box model keeps hours and starts apart; equivalent operating hours
add them up.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from maintmodels.core.errors import InputError, suggest
from maintmodels.core.validation import (
    ROUNDING,
    Description,
    FieldError,
    Name,
    NonNegative,
    Positive,
    checked,
    positive,
)


def _by_type(value: Any) -> Any:
    return value if isinstance(value, Mapping) else {"normal": value}


_ByType = Annotated[dict[Name, NonNegative], BeforeValidator(_by_type)]


class Regime(Description):
    """How a machine is run over a span of `duration`, by default a year in hours.

    `hours` and `starts` are each a number, or numbers by the name of a mode or a type of start.
    `factors` weighs them by those names, and 1 is the default. In equivalent operating hours, a
    start of factor 1 counts as `hours_per_start`.
    """

    hours: _ByType
    starts: _ByType = {}  # noqa: RUF012
    factors: dict[Name, NonNegative] = {}  # noqa: RUF012
    hours_per_start: NonNegative = 0.0
    duration: Positive = 8760.0

    def equivalent_baseload_hours(self) -> float:
        """The box model's counter for damage by time."""
        return self._weighted(self.hours)

    def equivalent_starts(self) -> float:
        """The box model's counter for damage by cycles."""
        return self._weighted(self.starts)

    def equivalent_operating_hours(self) -> float:
        """Both kinds of damage on one counter."""
        return self.equivalent_baseload_hours() + self.hours_per_start * self.equivalent_starts()

    def usage_rate(self, counter: str = "eoh") -> float:
        """The advance per unit of time of "eoh", "ebh", "es", or the unweighted "starts"."""
        counts = {
            "eoh": self.equivalent_operating_hours(),
            "ebh": self.equivalent_baseload_hours(),
            "es": self.equivalent_starts(),
            "starts": math.fsum(self.starts.values()),
        }
        if not isinstance(counter, str) or counter not in counts:
            raise FieldError("counter", f"{counter!r} is unknown. {suggest(str(counter), counts)}")
        return counts[counter] / self.duration

    def time_to_limit(self, **limits: float) -> float:
        """The time until the first of these counters is at its limit: `eoh=50000, starts=1800`."""
        if not limits:
            raise InputError("Give the limit of at least one counter, as in eoh=25000.")
        pairs = [(checked(key, positive, x), self.usage_rate(key)) for key, x in limits.items()]
        return min(limit / rate if rate else math.inf for limit, rate in pairs)

    def _weighted(self, amounts: Mapping[str, float]) -> float:
        return math.fsum(self.factors.get(name, 1.0) * amount for name, amount in amounts.items())

    @model_validator(mode="after")
    def _check(self) -> Self:
        known = self.hours | self.starts
        for name in self.factors:
            if name not in known:
                problem = f"no mode or type of start is named {name!r}. {suggest(name, known)}"
                raise FieldError("factors", problem)
            if name in self.hours and name in self.starts:
                problem = f"{name!r} names both a mode and a type of start. Rename one of the two."
                raise FieldError("factors", problem)
        if (total := math.fsum(self.hours.values())) > self.duration * (1 + ROUNDING):
            raise FieldError(
                "hours",
                f"add up to {total:g}, more than the `duration` of {self.duration:g}. "
                "Give the span of time that they are counted over.",
            )
        return self


def counted(value: Any) -> Any:
    """A regime, or its table with an optional `counter`, as a usage rate. All else passes."""
    if isinstance(value, Mapping) and value.keys() & {"counter", *Regime.model_fields}:
        keys = dict(value)
        counter = keys.pop("counter", "eoh")
        return Regime(**keys).usage_rate(counter)
    return value.usage_rate() if isinstance(value, Regime) else value
