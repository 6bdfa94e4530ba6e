"""The inspection model: when to look for hidden cracks, and when to replace."""

from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from maintmodels.errors import suggest
from maintmodels.models.access import AccessGraph, job_path
from maintmodels.models.components import Component
from maintmodels.models.plant import PeriodicPlant
from maintmodels.models.series import at
from maintmodels.reliability.lives import Floats
from maintmodels.validation import FieldError

#: What can be done to one part. A joint action is a number in base 3, the first part last.
KEEP, INSPECT, REPLACE = MOVES = range(3)
#: All joint actions are priced, and there are 3 to the power of the parts.
MAX_INSPECTED_PARTS = 8


class Inspection(PeriodicPlant):
    """A plant whose parts have a `crack`, and are inspected or replaced at the start of periods.

    A failure is seen and a crack is not. A part in which an inspection finds one is replaced at
    once. The keys are those of the model file, with `[time]` and `[system]` side by side.
    """

    _kind: ClassVar[str] = "inspection"
    _part_keys: ClassVar[tuple[str, ...]] = (
        *("crack", "replace_cost", "after", "inspect_cost", "inspect_after", "finding_cost"),
        *("failure_cost", "down_cost", "usage_rate", "age", "last_inspection", "failed", "max_age"),
    )

    maintain: Literal["any_period"] = "any_period"
    failures: Literal["independent"] = "independent"

    @cached_property
    def _graph(self) -> AccessGraph:
        """Each inspection is a job of its own, which gives no access to any other."""
        self._check_inspections()
        return AccessGraph((*self.parts, *map(_inspection_of, self.parts)), self.operations)

    @property
    def _moves(self) -> NDArray[np.int64]:
        """By joint action and part."""
        powers = 3 ** np.arange(len(self.parts))
        return np.arange(3 * powers[-1])[:, None] // powers % 3

    def _action_costs(self, period: int) -> Floats:
        """Set-up and access of each joint action; infinite where there is no access."""
        count, moves = len(self.parts), self._moves
        bits = 1 << np.arange(count)
        sets = (moves == REPLACE) @ bits + ((moves == INSPECT) @ bits << count)
        costs = self._graph.all_costs(list(self._graph.jobs)[: 2 * count], period)[sets]
        return np.asarray(costs + (sets > 0) * at(self.setup_cost, period))

    def _check_inspections(self) -> None:
        if len(self.parts) > MAX_INSPECTED_PARTS:
            raise FieldError(
                "components",
                f"{len(self.parts)} parts are past the limit of {MAX_INSPECTED_PARTS} for an "
                "inspection model. Solve the groups that share no set-up apart.",
            )
        names = [job.name for job in (*self.parts, *self.operations)]
        for part in self.components:
            key = f"{job_path(part)}.inspect_after"
            if part.inspect_after == {} and part.inspect_cost is None:
                raise FieldError(key, "is empty, so there is no access. Add a job, or remove it.")
            for other in part.inspect_after or ():
                if other == part.name and part.count == 1:
                    raise FieldError(key, "a part that is replaced needs no inspection. Remove it.")
                if other not in names:
                    hint = suggest(other, names)
                    raise FieldError(key, f"no component or operation is named {other!r}. {hint}")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for part in self.components:
            if part.last_inspection > part.age:
                raise FieldError(
                    f"{job_path(part)}.last_inspection",
                    f"is the age at that inspection, so at most `age`, which is {part.age:g}.",
                )
        return self


def _inspection_of(part: Component) -> Component:
    job = {"replace_cost": part.inspect_cost, "after": part.inspect_after}
    return part.model_copy(update={"name": f"inspect: {part.name}", **job})
