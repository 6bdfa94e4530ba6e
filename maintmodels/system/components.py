"""The parts of a plant, and the jobs that give access to them."""

import math
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Final, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from maintmodels.core.validation import (
    ROUNDING,
    Counting,
    Description,
    FieldError,
    Finite,
    Flag,
    Name,
    NonNegative,
    Positive,
    as_list,
    checked_index,
    whole,
)
from maintmodels.reliability.counters import counted
from maintmodels.reliability.cracks import Crack
from maintmodels.reliability.lives import Discrete
from maintmodels.reliability.structures import AnyLife
from maintmodels.system.amounts import Amount, Series, entries, varies
from maintmodels.system.chain import Chain, fault_of_row

#: The state of a failed part, in place of its age.
FAILED: Final = "failed"

#: An age in life units, `FAILED`, the number of a condition, or the name of a chain's state.
PartState = float | str

_FORMS = ("life", "condition", "crack", "chain")
_FOR_AGES = ("usage_rate", "age", "failed", "max_age", "failure_cost", "down_cost")


def _number_or_name(value: Any) -> int | str:
    return value if isinstance(value, str) else whole(value)


class Condition(Description):
    """Wear through numbered states, best first.

    A part that is kept pays `operating_cost[state]` and moves by that row of `transitions`.
    One that is replaced pays the best state's cost, and is in that state at the next decision.
    """

    transitions: Annotated[tuple[tuple[Finite, ...], ...], BeforeValidator(as_list)]
    operating_cost: Annotated[tuple[Amount, ...], BeforeValidator(as_list)] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.transitions)
        if not size:
            raise FieldError("transitions", "is empty. Give one row for each state.")
        for state, row in enumerate(self.transitions):
            not_square = f"has {len(row)} entries, but there are {size} rows. Make it square."
            if problem := fault_of_row(row) if len(row) == size else not_square:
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

    def with_amounts(self, change: Callable[[Series], Series]) -> Self:
        """A copy with each of `amounts` changed."""
        changes: dict[str, Any] = {k: change(a) for k, a in self.amounts() if k.isidentifier()}
        if self.after:
            changes["after"] = {other: change(cost) for other, cost in self.after.items()}
        return self.updated(**changes)


class Operation(Job):
    """A job that only gives access, such as opening a casing.

    `cost` is its cost with direct access, and `after` its cost once another job is done.
    """

    cost: Amount | None = None

    def _direct_cost(self) -> Series | None:
        return self.cost


class Component(Job):
    """A part with a `life`, a `condition`, a `crack` or a `chain`. Its keys are the file's."""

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
    chain: Chain | None = None
    #: The number of its condition at the start, or the name of its chain's state.
    state: Annotated[Any, PlainValidator(_number_or_name)] = 0

    crack: Crack | None = None
    #: The age at which it last passed an inspection.
    last_inspection: NonNegative = 0.0
    inspect_cost: Amount | None = None
    inspect_after: dict[Name, Amount] | None = None
    finding_cost: Amount = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in _FORMS if getattr(self, key) is not None]
        if not given:
            problem = "has neither a life nor a condition, nor a crack or a chain. Give it one."
            raise FieldError("", problem)
        if len(given) > 1:
            raise FieldError("", f"has both a {given[0]} and a {given[1]}. Keep one of the two.")
        if self.condition is not None:
            self._refuse(
                _FOR_AGES,
                "has no meaning for a part with a condition, which neither ages nor fails. "
                "Remove it; use `state` and `operating_cost`.",
            )
            checked_index("state", self.state, len(self.condition.transitions))
        elif self.chain is not None:
            self._check_chain(self.chain)
        else:
            self._check_life()
        return self

    def _refuse(self, keys: tuple[str, ...], problem: str) -> None:
        for key in keys:
            if getattr(self, key) != Component.model_fields[key].default:
                raise FieldError(key, problem)

    def _check_chain(self, chain: Chain) -> None:
        self._refuse(
            _FOR_AGES,
            "has no meaning for a part with a chain. Remove it; use `state` and `chain.costs`.",
        )
        if "replace" not in chain.action_names:
            self._refuse(
                ("replace_cost", "after"),
                'goes with an action named "replace", and the chain has none. Remove it.',
            )
        chain.number_of("state", self.state)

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
        for key, series in self.chain.amounts() if self.chain else ():
            yield f"chain.{key}", series

    def with_amounts(self, change: Callable[[Series], Series]) -> Self:
        changed = super().with_amounts(change)
        if self.chain is not None:
            return changed.updated(chain=self.chain.with_amounts(change))
        if self.condition is not None and self.condition.operating_cost:
            costs = [change(cost) for cost in self.condition.operating_cost]
            return changed.updated(condition=self.condition.updated(operating_cost=costs))
        return changed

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
