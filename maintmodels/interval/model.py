"""The interval model: a stop after every so much running time, for as long as the plant lives."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, model_validator

from maintmodels.core.errors import suggest
from maintmodels.core.validation import FieldError, Finite, Name, NonNegative, Positive, counting
from maintmodels.reliability.lives import Discrete
from maintmodels.system.access import job_path
from maintmodels.system.plant import ContinuousPlant

MAX_MULTIPLE = 10_000
NEVER = "never"


def _multiple(value: Any) -> int | str:
    if value is None or value == NEVER:
        return NEVER
    if (number := counting(value)) > MAX_MULTIPLE:
        raise ValueError(f"is past the limit of {MAX_MULTIPLE:,}. Lower it, or write {NEVER!r}.")
    return number


Every = dict[Name, Annotated[int | str, PlainValidator(_multiple)]]


class Interval(ContinuousPlant):
    """A plant in continuous time whose life ends at the first failure.

    The first component is replaced at each stop, and each further one at every n-th, where n is a
    multiple of the one before. The keys are those of the model file.
    """

    kind_name: ClassVar[str] = "interval"
    _part_keys: ClassVar[tuple[str, ...]] = (
        "replace_cost",
        "duration",
        "life",
        "usage_rate",
        "age",
    )

    revenue_rate: Finite = 0.0
    loss_cost: NonNegative = 0.0
    #: Where given, these are fixed and not optimised.
    interval: Positive | None = None
    every: Every | None = None

    def multiples_of(self, every: Mapping[str, int | str]) -> tuple[int, ...]:
        """By component, with 0 for never. One that is left out goes with the one before."""
        homes = {component.name: i for i, component in enumerate(self.components)}
        homes |= dict(zip(self.position_of, self.component_of, strict=True))
        given: dict[int, int] = {}
        for name, value in every.items():
            if name not in homes:
                raise FieldError("every", f"no part is named {name!r}. {suggest(name, homes)}")
            number = 0 if value == NEVER else int(value)
            if given.setdefault(homes[name], number) != number:
                raise FieldError(
                    "every", f"{name!r} differs from its copies. Give them one number."
                )
        multiples = [1]
        for i, component in enumerate(self.components):
            before = multiples[-1]
            own = given.get(i, before)
            if not i and own != 1:
                problem = "is the first component, and is replaced at every stop. Give it 1."
                raise FieldError("every", f"{component.name!r} {problem}")
            if own and (not before or own % before):
                problem = f"has {own}, which is no multiple of {before or NEVER!r} before it."
                raise FieldError("every", f"{component.name!r} {problem} Change one of the two.")
            multiples.append(own)
        return tuple(multiples[1:])

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_one_discount(self.discount)
        if self.discount is not None and self.discount > 1:
            raise FieldError("discount", f"must be at most 1, not {self.discount:g}.")
        for component in self.components:
            for key, series in component.amounts():
                if not isinstance(series, float):
                    problem = "can't vary, as this kind has no periods. Give one number."
                    raise FieldError(f"{job_path(component)}.{key}", problem)
            if isinstance(component.life, Discrete):
                problem = "is discrete, but time is continuous here. Use another type of life."
                raise FieldError(f"{job_path(component)}.life", problem)
        self.multiples_of(self.every or {})
        return self
