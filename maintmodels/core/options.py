"""What every method is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import InputError
from maintmodels.core.timer import Timer

DEFAULT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Settings:
    """Limits that are spelled the same for every solver, and raw options in the solver's words."""

    time_limit: float | None = None
    gap: float | None = None
    threads: int | None = None
    seed: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, kind, lowest in (
            ("time_limit", Real, 0),
            ("gap", Real, 0),
            ("threads", Integral, 1),
            ("seed", Integral, 0),
        ):
            value = getattr(self, name)
            is_number = isinstance(value, kind) and not isinstance(value, bool)
            if value is not None and not (is_number and value >= lowest):
                noun = "a whole number" if kind is Integral else "a number"
                raise InputError(f"{name} must be {noun}, {lowest} or more; got {value!r}.")
        if not isinstance(self.options, Mapping) or not all(
            isinstance(key, str) for key in self.options
        ):
            raise InputError(f"Solver options must map names to values; got {self.options!r}.")


@dataclass(frozen=True)
class SolveOptions:
    #: Stop when the bounds are this close, relative to their size, or `absolute` apart.
    tolerance: float = DEFAULT_TOLERANCE
    absolute: float = 0.0
    timer: Timer = field(default_factory=Timer)
    threads: int = 1
    seed: int = 0
    #: For the methods that call a back end.
    solver: str | None = None
    settings: Settings = field(default_factory=Settings)

    def allowance(self, bounds: Bounds) -> float:
        return max(self.tolerance * min(map(abs, bounds)), self.absolute)

    def is_met(self, bounds: Bounds) -> bool:
        return bounds.upper - bounds.lower <= self.allowance(bounds)
