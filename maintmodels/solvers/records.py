"""What goes into a solve and what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal

from maintmodels.core.errors import InputError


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
class Outcome:
    """How a solve that found a solution ended. `bound` is the best that the optimum can be."""

    status: Literal["optimal", "feasible", "limit"]
    solver: str
    objective: float | None
    bound: float | None
    raw_status: str
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Backend:
    """Whether a solver can be used here; `detail` tells of its licence or how to install it."""

    name: str
    usable: bool
    version: str | None
    solves: tuple[str, ...]
    detail: str
