"""A part of the user's own, given as a small Markov decision process."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, model_validator

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import suggest
from maintmodels.core.validation import (
    ROW_SUM_SLACK,
    Description,
    FieldError,
    Finite,
    Name,
    as_list,
    as_numbers,
    brief,
)
from maintmodels.system.amounts import Cycle, Series, SignedAmount

MAX_STATES, MAX_ACTIONS = 1000, 16


def _transitions(value: Any) -> Any:
    """A state's name, a row of probabilities or a matrix of them."""
    if isinstance(value, str):
        return value
    if max(getattr(value, "shape", ()), default=0) > MAX_STATES:
        raise ValueError(f"has more than {MAX_STATES:,} states. Merge some.")
    array = as_numbers("", value.toarray() if hasattr(value, "toarray") else value)
    if array.ndim not in (1, 2):
        raise ValueError(f"must be a matrix, one row or a state's name, not {brief(value)}.")
    return tuple(array.tolist()) if array.ndim == 1 else tuple(map(tuple, array.tolist()))


def _by_state(value: Any) -> Any:
    """A list of costs, in which None stands for infinity. One entry holds for all states."""
    value = as_list(value)
    if isinstance(value, numbers.Real | Cycle | Mapping):
        value = [value]
    if not isinstance(value, list | tuple):
        raise ValueError(f"must be a number, or a list by state, not {brief(value)}.")
    return [None if isinstance(cost, float) and cost == math.inf else cost for cost in value]


Names = Annotated[tuple[Name, ...], BeforeValidator(as_list)]
Costs = Annotated[tuple[SignedAmount | None, ...], BeforeValidator(_by_state)]


class Chain(Description):
    """A part's own states, actions, costs and transitions.

    In each period the part takes one action, pays `costs[action][state]`, and moves by that row of
    `transitions[action]`. Every action but "keep" brings the set-up cost and takes a place in the
    crew. An action named "replace" also pays the component's `replace_cost` or `after`.

    Args:
        states: The names of the states, best first.
        transitions: By action: a matrix [state][next state], one row for all states, or the name
            of the state that follows for sure.
        costs: By action: a number, or a list with an entry for each state. An entry may be
            negative or vary by period. `math.inf` bars the action in that state.
        failed: The states that count as failures.
        terminal_costs: By state: what is paid after the last period of a finite horizon.
    """

    states: Names
    transitions: dict[Name, Annotated[Any, PlainValidator(_transitions)]]
    costs: dict[Name, Costs]
    failed: Names = ()
    terminal_costs: Annotated[tuple[Finite, ...], BeforeValidator(as_list)] = ()

    @property
    def action_names(self) -> tuple[str, ...]:
        """First "keep", then "replace" if there is one, then the others as they were given."""
        return tuple(sorted(self.transitions, key=lambda name: (name != "keep", name != "replace")))

    def costs_of(self, action: str) -> tuple[Series | None, ...]:
        """By state; None where the action is barred."""
        costs = self.costs[action]
        return costs * len(self.states) if len(costs) == 1 else costs

    def matrix_of(self, action: str) -> Floats:
        """[state, next state], as it was given."""
        given = self.transitions[action]
        if isinstance(given, str):
            given = [float(state == given) for state in self.states]
        return np.broadcast_to(given, (len(self.states), len(self.states)))

    def amounts(self) -> Iterator[tuple[str, Series]]:
        for action, costs in self.costs.items():
            for state, cost in enumerate(costs):
                if cost is not None:
                    yield f"costs.{action}[{state}]", cost

    def with_amounts(self, change: Callable[[Series], Series]) -> Self:
        costs = {
            action: [None if cost is None else change(cost) for cost in by_state]
            for action, by_state in self.costs.items()
        }
        return self.updated(costs=costs)

    def number_of(self, key: str, state: Any) -> int:
        """The position of a state, from its name or its position. `key` is for the error."""
        if isinstance(state, str) and state in self.states:
            return self.states.index(state)
        is_number = isinstance(state, numbers.Real) and not isinstance(state, bool)
        if is_number and state in range(len(self.states)):
            return int(state)
        raise FieldError(
            key, f"there is no state {brief(state)}. {suggest(str(state), self.states)}"
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_states()
        self._check_actions()
        for action in self.transitions:
            self._check_transitions(action)
        for number, state in enumerate(self.states):
            if all(self.costs_of(action)[number] is None for action in self.costs):
                raise FieldError("costs", f"bar every action in {state!r}. Allow at least one.")
        return self

    def _check_states(self) -> None:
        size = len(self.states)
        if not 1 <= size <= MAX_STATES:
            raise FieldError("states", f"must list 1 to {MAX_STATES:,} names, not {size:,}.")
        if len(set(self.states)) < size:
            twin = next(state for state in self.states if self.states.count(state) > 1)
            raise FieldError("states", f"{twin!r} is used twice. Rename one of the two.")
        for state in self.failed:
            self.number_of("failed", state)
        if len(self.terminal_costs) not in (0, size):
            problem = f"has {len(self.terminal_costs)} entries. Give one for each of {size} states."
            raise FieldError("terminal_costs", problem)

    def _check_actions(self) -> None:
        if "keep" not in self.transitions:
            raise FieldError(
                "transitions",
                'has no action "keep". Give that name to doing nothing, which needs neither '
                "the set-up nor the crew.",
            )
        if not 2 <= len(self.transitions) <= MAX_ACTIONS:
            problem = f"must have 2 to {MAX_ACTIONS} actions, not {len(self.transitions)}."
            raise FieldError("transitions", problem)
        for action in sorted(self.transitions.keys() ^ self.costs.keys()):
            key = "costs" if action in self.transitions else "transitions"
            raise FieldError(key, f"has no entry for the action {action!r}. Add one.")
        for action, costs in self.costs.items():
            if len(costs) not in (1, len(self.states)):
                problem = (
                    f"has {len(costs)} entries. Give one for each of {len(self.states)} states."
                )
                raise FieldError(f"costs.{action}", problem)
            if all(cost is None for cost in costs):
                raise FieldError(f"costs.{action}", "bars it in every state. Allow it in one.")

    def _check_transitions(self, action: str) -> None:
        key, given, size = f"transitions.{action}", self.transitions[action], len(self.states)
        if isinstance(given, str):
            self.number_of(key, given)
        elif np.shape(given) not in ((size,), (size, size)):
            problem = f"has the shape {np.shape(given)}. Give {size} rows of {size}, or one row."
            raise FieldError(key, problem)
        rows = zip(self.states, self.matrix_of(action), self.costs_of(action), strict=True)
        for state, row, cost in rows:
            if cost is not None and (fault := fault_of_row(row)):
                raise FieldError(key, f"the row of {state!r} {fault}")


def fault_of_row(row: Any) -> str | None:
    """Why these numbers are not the probabilities of the next state, if they are not."""
    if np.min(row) < 0:
        return f"has the negative entry {np.min(row):g}. A probability is 0 or more."
    if not abs(np.sum(row) - 1) <= ROW_SUM_SLACK:
        return f"sums to {np.sum(row):.6g}. The probabilities in a row must sum to 1."
    return None
