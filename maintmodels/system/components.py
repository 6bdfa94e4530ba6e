"""The parts of a plant, and the jobs that give access to them."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Final, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.validation import (
    ROUNDING,
    ROW_SUM_SLACK,
    Counting,
    Description,
    FieldError,
    Finite,
    Flag,
    Name,
    NonNegative,
    Positive,
    Whole,
    as_list,
    checked_index,
)
from maintmodels.reliability.counters import counted
from maintmodels.reliability.cracks import Crack
from maintmodels.reliability.lives import Discrete
from maintmodels.reliability.structures import AnyLife
from maintmodels.system.amounts import Amount, Series, entries, varies

#: The state of a failed part, in place of its age.
FAILED: Final = "failed"

#: An age in life units, `FAILED`, or the number of a condition state.
PartState = float | str


class Condition(Description):
    """Wear through numbered states, best first.

    A part that is kept pays `operating_cost[state]` and moves by that row of `transitions`.
    One that is replaced pays the best state's cost, and is in that state at the next decision.
    """

    transitions: Annotated[tuple[tuple[Finite, ...], ...], BeforeValidator(as_list)]
    operating_cost: Annotated[tuple[Amount, ...], BeforeValidator(as_list)] = ()

    @property
    def _costs(self) -> tuple[Series, ...]:
        return self.operating_cost or (0.0,) * len(self.transitions)

    def _matrix(self) -> Floats:
        """The transitions, with each row rescaled to sum to 1."""
        matrix = np.array(self.transitions)
        return matrix / matrix.sum(axis=1, keepdims=True)

    def _outcomes(self) -> tuple[Ints, Floats]:
        """The next states and their chances: a row for a replaced part, then one for each state."""
        matrix = self._matrix()
        rows = np.vstack([np.arange(len(matrix)) == 0, matrix])
        width = np.count_nonzero(rows, axis=1).max()
        targets = np.argsort(rows == 0, axis=1, kind="stable")[:, :width]
        return targets, np.take_along_axis(rows, targets, axis=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.transitions)
        if not size:
            raise FieldError("transitions", "is empty. Give one row for each state.")
        for state, row in enumerate(self.transitions):
            if len(row) != size:
                problem = f"has {len(row)} entries, but there are {size} rows. Make it square."
            elif min(row) < 0:
                problem = f"has the negative entry {min(row):g}. A chance is 0 or more."
            elif abs(math.fsum(row) - 1) > ROW_SUM_SLACK:
                problem = f"sums to {math.fsum(row):.6g}. The chances in a row must sum to 1."
            else:
                continue
            raise FieldError("transitions", f"row {state} (counting from 0) {problem}")
        if "operating_cost" in self.model_fields_set and len(self.operating_cost) != size:
            problem = f"has {len(self.operating_cost)} entries. Give one for each of {size} states."
            raise FieldError("operating_cost", problem)
        return self


class Job(Description):
    """A node of the dependency graph."""

    name: Name
    after: dict[Name, Amount] | None = None
    duration: NonNegative = 0.0

    def __init__(self, name: str | None = None, **fields: Any) -> None:
        super().__init__(**fields if name is None else {"name": name, **fields})

    def _direct_cost(self) -> Series | None:
        raise NotImplementedError

    def access_arcs(self) -> dict[str | None, Series]:
        """What the job costs after each other job; the key None stands for direct access."""
        direct = self._direct_cost()
        if direct is None and self.after is None:
            direct = 0.0
        arcs: dict[str | None, Series] = {} if direct is None else {None: direct}
        arcs.update((self.after or {}).items())
        return arcs

    def amounts(self) -> Iterator[tuple[str, Series]]:
        """Each amount that may vary by period, with its key."""
        for key in ("cost", "replace_cost", "failure_cost", "down_cost", "usage_rate"):
            if (series := getattr(self, key, None)) is not None:
                yield key, series
        for other, series in (self.after or {}).items():
            yield f"after[{other!r}]", series


class Operation(Job):
    """A job that only gives access, such as opening a casing.

    `cost` is its cost with direct access, and `after` its cost once another job is done.
    """

    cost: Amount | None = None

    def _direct_cost(self) -> Series | None:
        return self.cost


class Component(Job):
    """A part with a `life`, a `condition` or a `crack`. The keys are those of the model file."""

    count: Counting = 1
    replace_cost: Amount | None = None

    life: AnyLife | None = None
    usage_rate: Annotated[Amount, BeforeValidator(counted)] = 1.0
    age: NonNegative = 0.0
    failed: Flag = False
    max_age: Positive | None = None
    failure_cost: Amount = 0.0
    down_cost: Amount | None = None

    condition: Condition | None = None
    state: Whole = 0

    crack: Crack | None = None
    #: The age at which it last passed an inspection.
    last_inspection: NonNegative = 0.0
    inspect_cost: Amount | None = None
    inspect_after: dict[Name, Amount] | None = None
    finding_cost: Amount = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in ("life", "condition", "crack") if getattr(self, key) is not None]
        if not given:
            problem = "has neither a life nor a condition, nor a crack. Give it one of them."
            raise FieldError("", problem)
        if len(given) > 1:
            raise FieldError("", f"has both a {given[0]} and a {given[1]}. Keep one of the two.")
        if self.condition is None:
            self._check_life()
            return self
        for key in ("usage_rate", "age", "failed", "max_age", "failure_cost", "down_cost"):
            if getattr(self, key) != Component.model_fields[key].default:
                raise FieldError(
                    key,
                    "has no meaning for a part with a condition, which neither ages nor fails. "
                    "Remove it; use `state` and `operating_cost`.",
                )
        checked_index("state", self.state, len(self.condition.transitions))
        return self

    def _check_life(self) -> None:
        if self.state:
            raise FieldError("state", "has no meaning for a part with a life. Use `age`.")
        if not any(entries(self.usage_rate)):
            raise FieldError("usage_rate", "is always 0. Make it positive in some period.")
        if isinstance(self.life, Discrete) and varies(self.usage_rate):
            raise FieldError(
                "usage_rate",
                "can't vary for a discrete life, whose hazard goes by whole periods. "
                "Use a constant rate, or another type of life.",
            )

    def _direct_cost(self) -> Series | None:
        return self.replace_cost

    def amounts(self) -> Iterator[tuple[str, Series]]:
        yield from super().amounts()
        if self.crack is not None:
            yield "inspect_cost", self.inspect_cost or 0.0
            yield "finding_cost", self.finding_cost
            for other, series in (self.inspect_after or {}).items():
                yield f"inspect_after[{other!r}]", series
        for state, series in enumerate(self.condition.operating_cost if self.condition else ()):
            yield f"condition.operating_cost[{state}]", series

    @property
    def due_age(self) -> float:
        """The age from which it must be replaced, with room for rounding."""
        return (self.max_age or math.inf) * (1 - ROUNDING)

    def copies(self) -> list["Component"]:
        """The single parts that `count` stands for."""
        if self.count == 1:
            return [self]
        names = (f"{self.name} {number}" for number in range(1, self.count + 1))
        return [self.model_copy(update={"name": name, "count": 1}) for name in names]

    def _start(self) -> PartState:
        if self.condition is not None:
            return self.state
        return FAILED if self.failed else self.age
