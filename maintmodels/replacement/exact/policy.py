"""The solved policy of a replacement model."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from maintmodels.core.arrays import Sets
from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import MAX_LISTED_SETS
from maintmodels.core.policy import Policy, draw, ranked
from maintmodels.replacement.exact.tables import Entry, GroupTable, Members
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.situation import all_sets, period_costs, read_state
from maintmodels.system.components import PartState

Names = tuple[str, ...]
State = Mapping[str, PartState] | None
#: Solves the model again from a state and a period.
Resolver = Callable[[tuple[PartState, ...], int], Sequence[GroupTable]]


class ReplacementPolicy(Policy[Names]):
    """An action is a tuple of the names of the parts to replace, in the model's order.

    A state maps each name to an age in life units, `FAILED`, or the number of a condition.
    Parts with a constant hazard may be left out while they work.

    The tables hold the states that can be reached from the model's start. Any other state is
    answered by solving again from it, and so are the costs to go of a finite horizon after
    period 0: keeping those would take eight times the memory of the decisions.
    """

    #: Its value from the start of its own model, where a solve has said.
    _value: float | None = None

    def __init__(
        self, model: Replacement, tables: Sequence[GroupTable], resolve: Resolver, seed: int = 0
    ) -> None:
        super().__init__(seed)
        self._model, self._tables, self._resolve = model, tables, resolve
        self._resolved: tuple[object, dict[int, Entry]] = None, {}

    def __repr__(self) -> str:
        return f"<policy for {len(self._model.parts)} parts>"

    def chances(self, state: State = None, period: int = 0) -> dict[Names, float]:
        by_group = [entry.chances().items() for entry in self._entries(state, period)]
        if (count := math.prod(map(len, by_group))) > MAX_LISTED_SETS:
            raise TooLargeError(f"The policy mixes {count:,} sets here. Draw one with `decide`.")
        chances = {
            self._names(i for positions, _ in picks for i in positions): math.prod(
                chance for _, chance in picks
            )
            for picks in product(*by_group)
        }
        return dict(sorted(chances.items(), key=lambda item: -item[1]))

    def cost_to_go(
        self, state: State = None, period: int = 0, sets: Iterable[Iterable[str]] | None = None
    ) -> dict[Names, float]:
        """Each allowed set, cheapest first, with its expected cost from now on.

        That is the cost of replacing the set now and deciding at best afterwards, discounted to
        this period and without revenue. For a long-run average it is the extra cost over the
        best set. With more than 16 parts, name the `sets` to compare.
        """
        entries = self._entries(state, period, with_onward=True)
        chosen = self._all_sets() if sets is None else as_rows(self._model, sets)
        costs = period_costs(self._model, read_state(self._model, state), int(period), chosen)
        for entry in entries:
            entry.chances()  # raises at a dead end
            costs += entry.onward(chosen)
        allowed = np.flatnonzero(costs < np.inf)
        names = [self._names(np.flatnonzero(row)) for row in chosen[allowed]]
        is_average = self._model.is_average
        return ranked(names, costs[allowed], relative=is_average)

    def to_frame(self, period: int | None = None) -> Any:
        from maintmodels.replacement.exact.frames import replacement_frame

        return replacement_frame(self._model, self._tables, period)

    def as_decision(self, action: Names) -> dict[str, Any]:
        return {"replace": list(action)}

    def _draw(self, state: State, period: int, rng: np.random.Generator) -> Names:
        return self._names(i for e in self._entries(state, period) for i in draw(e.chances(), rng))

    def _entries(self, given: State, period: int, with_onward: bool = False) -> list[Entry]:
        """An entry for each group of coupled parts."""
        state, period = read_state(self._model, given), self._model.checked_period(period)
        entries = []
        for table in self._tables:
            for members in table.copies:
                entry = table.look_up(members, state, period)
                if entry is None or (with_onward and entry.stage.record.onward is None):
                    entry = self._solved_again(state, period)[_first_part(members)]
                entries.append(entry)
        return entries

    def _solved_again(self, state: tuple[PartState, ...], period: int) -> dict[int, Entry]:
        if self._resolved[0] != (state, period):
            entries = {}
            for table in self._resolve(state, period):
                for members in table.copies:
                    entry = table.look_up(members, state, 0)
                    assert entry is not None, "a table holds its own start state"
                    entries[_first_part(members)] = entry
            self._resolved = (state, period), entries
        return self._resolved[1]

    def _names(self, positions: Iterable[int]) -> Names:
        return tuple(self._model.parts[i].name for i in sorted(positions))

    def _all_sets(self) -> Sets:
        count = len(self._model.parts)
        if 2**count > MAX_LISTED_SETS:
            raise TooLargeError(
                f"{count} parts have too many sets to list. Name those to compare with `sets`."
            )
        return all_sets(count)


def as_rows(model: Replacement, sets: Iterable[Iterable[str]]) -> Sets:
    listed = [model.in_model_order(names) for names in sets]
    rows = np.zeros((len(listed), len(model.parts)), dtype=bool)
    for row, names in zip(rows, listed, strict=True):
        row[[model.position_of[name] for name in names]] = True
    return rows


def _first_part(members: Members) -> int:
    return min(map(min, members))
