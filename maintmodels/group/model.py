"""The group model: identical parts that age in continuous time, and may be stopped at any time."""

from typing import ClassVar, Self

from pydantic import model_validator

from maintmodels.core.validation import FieldError
from maintmodels.reliability.lives import Discrete
from maintmodels.system.access import job_path
from maintmodels.system.plant import ContinuousPlant

#: The values have an axis for each part but one.
MAX_GROUP = 5
_AMOUNTS = ("replace_cost", "failure_cost", "usage_rate")


class Group(ContinuousPlant):
    """One to five identical parts. A failed one is replaced at once, and others may be with it.

    A stop costs `setup_cost`, `replace_cost` for each part, and `failure_cost` for a failure.
    Parts of different start ages are components that differ in nothing but name and age.
    """

    kind_name: ClassVar[str] = "group"
    _part_keys: ClassVar[tuple[str, ...]] = ("life", "age", "failed", *_AMOUNTS)

    def common(self, key: str) -> float:
        """A cost or the usage rate, which all parts share."""
        return getattr(self.components[0], key) or 0.0

    def with_one_new_part(self) -> Self:
        return self.updated(components=[self.components[0].updated(count=1, age=0.0, failed=False)])

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.parts) > MAX_GROUP:
            raise FieldError(
                "components",
                f"{len(self.parts):,} parts are past the limit of {MAX_GROUP} for a group. "
                'Use kind = "replacement", which goes by periods.',
            )
        self._check_discount()
        self._check_parts_are_alike()
        self._check_life()
        return self

    def _check_discount(self) -> None:
        self._check_one_discount(self.discount)
        for key in ("discount", "discount_rate"):
            if getattr(self, key) is not None and self.continuous_rate <= 0:
                raise FieldError(key, "discounts nothing. Leave it out for the long-run average.")

    def _check_parts_are_alike(self) -> None:
        first = self.components[0]
        for part in self.components:
            for key in _AMOUNTS:
                if not isinstance(getattr(part, key) or 0.0, float):
                    problem = "can't vary by period, as time is continuous here. Give one number."
                    raise FieldError(f"{job_path(part)}.{key}", problem)
            differing = [key for key in _AMOUNTS if (getattr(part, key) or 0) != self.common(key)]
            if part.life != first.life:
                differing.append("life")
            if differing:
                raise FieldError(
                    f"{job_path(part)}.{differing[0]}",
                    f"differs from that of {first.name!r}, but the parts of a group are identical. "
                    'Make them the same, or use kind = "replacement".',
                )

    def _check_life(self) -> None:
        for part in self.components:
            assert part.life is not None
            if isinstance(part.life, Discrete):
                raise FieldError(
                    f"{job_path(part)}.life",
                    "a discrete life goes by periods, and has no hazard rate. Give a "
                    'continuous life such as a Weibull, or use kind = "replacement".',
                )
            if not part.failed and not part.life.log_survival(part.age) > -1e12:
                raise FieldError(
                    f"{job_path(part)}.age",
                    f"no part of this life lives to {part.age:g}. Lower it, or set failed = true.",
                )
