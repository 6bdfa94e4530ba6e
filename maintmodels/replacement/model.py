"""The replacement model: which parts to replace in each period, at the least expected cost."""

from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from maintmodels.core.arrays import Floats
from maintmodels.core.validation import FieldError
from maintmodels.reliability.lives import Fixed
from maintmodels.reliability.periods import log_reliability
from maintmodels.system.access import job_path
from maintmodels.system.components import Component, PartState
from maintmodels.system.observed import ObservedPlant


class Replacement(ObservedPlant):
    """A plant whose parts are replaced at the start of periods.

    In a period: see the state, replace a set of parts, pay, then run. The keys are those of the
    model file, with `[time]` and `[system]` side by side.
    """

    kind_name: ClassVar[str] = "replacement"
    _part_keys: ClassVar[tuple[str, ...]] = (
        *("replace_cost", "after", "life", "usage_rate", "age", "failed", "max_age"),
        *("failure_cost", "down_cost", "condition", "state"),
    )

    failures: Literal["independent", "first", "first_approx"] = "independent"

    @property
    def _start(self) -> tuple[PartState, ...]:
        return tuple(part._start() for part in self.parts)

    @property
    def has_dead_ends(self) -> bool:
        """Whether more parts can fall due at once than the crew can take. Failed ones may wait."""
        falls_due = self.min_reliability or any(part.max_age for part in self.components)
        return self.has_crew_limit and bool(falls_due)

    def _log_reliability_when_new(self, part: Component, usage: Floats) -> Floats:
        new = np.zeros_like(usage)
        return (
            new if part.life is None else log_reliability(part.life.on_grid(usage[0]), new, usage)
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_options_have_a_subject()
        self._check_first_failures()
        return self

    def _check_options_have_a_subject(self) -> None:
        if all(part.life is None for part in self.components):
            for key in ("maintain", "failures", "min_reliability"):
                if getattr(self, key) != Replacement.model_fields[key].default:
                    raise FieldError(
                        key,
                        f"{getattr(self, key)!r} has no meaning here, as no part has a life "
                        "and so none can fail. Remove the key.",
                    )

    def _check_first_failures(self) -> None:
        for part in self.components if self.failures == "first" else ():
            if (
                part.life is not None
                and part.life.survival_jumps()
                and not isinstance(part.life, Fixed)
            ):
                raise FieldError(
                    f"{job_path(part)}.life",
                    'holds a fixed life, which failures = "first" can\'t time inside a structure. '
                    'Use `max_age` for it, or "first_approx".',
                )
