"""The replacement model: which parts to replace in each period, at the least expected cost."""

import math
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from maintmodels.models.access import job_path
from maintmodels.models.components import PartState
from maintmodels.models.plant import PeriodicPlant
from maintmodels.models.series import over
from maintmodels.reliability.lives import Fixed
from maintmodels.validation import (
    Chance,
    Counting,
    FieldError,
)

#: A chance that misses the floor by no more than this, in relative terms, meets it.
FLOOR_SLACK = 1e-12


class Replacement(PeriodicPlant):
    """A plant whose parts are replaced at the start of periods.

    In a period: see the state, replace a set of parts, pay, then run. The keys are those of the
    model file, with `[time]` and `[system]` side by side.
    """

    _kind: ClassVar[str] = "replacement"
    _part_keys: ClassVar[tuple[str, ...]] = (
        *("replace_cost", "after", "life", "usage_rate", "age", "failed", "max_age"),
        *("failure_cost", "down_cost", "condition", "state"),
    )

    maintain: Literal["any_period", "on_failure"] = "any_period"
    failures: Literal["independent", "first", "first_approx"] = "independent"
    min_reliability: Chance | None = None
    max_replacements: Counting | None = None

    @property
    def _start(self) -> tuple[PartState, ...]:
        return tuple(part._start() for part in self.parts)

    @property
    def _crew(self) -> int:
        return self.max_replacements or len(self.parts)

    @property
    def _log_floor(self) -> float:
        return math.log(self.min_reliability) - FLOOR_SLACK if self.min_reliability else -math.inf

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_crew()
        self._check_options_have_a_subject()
        self._check_floor()
        self._check_first_failures()
        return self

    def _check_crew(self) -> None:
        for part in self.parts:
            if (needed := self._graph.fewest_parts[part.name]) > self._crew:
                raise FieldError(
                    job_path(part),
                    f"has no access: it takes {needed} replacements to reach it, and "
                    f"max_replacements is {self._crew}. Raise that, or add a shorter way in.",
                )
            if self.max_replacements and part.life is not None and part.down_cost is None:
                raise FieldError(
                    f"{job_path(part)}.down_cost",
                    "is missing. Under max_replacements a failed part may have to wait: "
                    "give the cost of one period of waiting.",
                )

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
            if part.life is not None and part.life._jumps() and not isinstance(part.life, Fixed):
                raise FieldError(
                    f"{job_path(part)}.life",
                    'holds a fixed life, which failures = "first" can\'t time inside a structure. '
                    'Use `max_age` for it, or "first_approx".',
                )

    def _check_floor(self) -> None:
        if not self.min_reliability:
            return
        count = min(self._cycle, self.periods or self._cycle)
        logs = {}
        for part in self.components:
            if part.life is not None:
                usage = self.step * over(part.usage_rate, 0, count)
                life = part.life._on_grid(usage[0])
                logs[part.name] = part.count * life._log_reliability(np.zeros(count), usage)
        total = np.sum(list(logs.values()), axis=0)
        if total[worst := int(total.argmin())] < self._log_floor:
            weakest = min(logs, key=lambda name: logs[name][worst])
            raise FieldError(
                "min_reliability",
                f"even new parts miss the floor of {self.min_reliability:g}: they last "
                f"{f'period {worst}' if count > 1 else 'a period'} with chance "
                f"{math.exp(total[worst]):.6g}, and {weakest!r} is the weakest. "
                "Lower the floor, or shorten `step`.",
            )
