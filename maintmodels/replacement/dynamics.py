"""A plant of any size, one period at a time, for many states at once.

The ladders of all parts lie end to end, so a state is a row with one slot for each part, and any
figure of it is found by indexing a flat table. A set is a row of flags.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from maintmodels.core.arrays import Floats, Sets
from maintmodels.core.jit import kernel
from maintmodels.core.limits import require_memory
from maintmodels.replacement.chain import NEVER, Figures, Ladder, ladders_of
from maintmodels.replacement.exact.ages import DOWN
from maintmodels.replacement.joint_access import links_of
from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import at, varies
from maintmodels.system.components import FAILED, PartState

#: One row for each state, one column for each part.
States = NDArray[np.int64]

_BYTES_PER_SLOT = 100
_CACHE_BYTES = 2**28


class Dynamics:
    def __init__(
        self, model: Replacement, true_ages: bool = False, ladders: Sequence[Ladder] = ()
    ) -> None:
        self.model, self.true_ages = model, true_ages
        self.ladders = list(ladders or ladders_of(model, true_ages))
        self.sizes = np.array([ladder.size for ladder in self.ladders])
        self.parts, self.slots = len(self.sizes), int(self.sizes.sum())
        subject = f"The parts have {self.slots:,} ages between them"
        require_memory(8 * _BYTES_PER_SLOT * self.slots, subject, "Use a longer `step`.")
        #: Each part's slot 0, and the part of each slot.
        self.first = np.cumsum(self.sizes) - self.sizes
        self.owner = np.repeat(np.arange(self.parts), self.sizes)
        self.fresh = self.first + [ladder.fresh for ladder in self.ladders]
        self.start = (self.first + [ladder.start for ladder in self.ladders])[None]
        self.has_life = np.array([part.life is not None for part in model.parts])
        self.wear = np.concatenate([ladder.wear for ladder in self.ladders])
        self.remaining = np.concatenate([ladder.remaining for ladder in self.ladders])
        #: Failed, or in the worst of several conditions.
        self.is_spent = np.zeros(self.slots, dtype=bool)
        worst = (self.first + self.sizes - 1)[~self.has_life & (self.sizes > 2)]
        self.is_spent[np.append(self.first[self.has_life], worst)] = True
        #: The wear, with what is spent before all else.
        self.badness = self.wear + NEVER * self.is_spent
        #: For a life, the slot of a part that lasts the period.
        self.aged = self.first[self.owner] + np.concatenate(
            [x.targets[:, -1] for x in self.ladders]
        )
        self.links = links_of(model)
        self.discount, self.crew = model.discount_factor, min(model.crew_size, self.parts)
        self.cycle = model.phase_count
        #: The periods of a finite horizon, or of the cycle of an infinite one.
        self.length = model.periods or self.cycle
        self.is_average = model.is_average
        #: Whether nothing but the crew limits a set, and nothing but set-up ties its costs.
        self.is_plain = not (self.links or model.min_reliability)
        self.has_dead_ends = model.has_dead_ends
        self.has_varying_usage = any(varies(part.usage_rate) for part in model.components)
        #: Kept by those who derive something from the plant.
        self.derived: dict[str, Any] = {}
        self._tables: dict[int, Tables] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_tables": {}}

    def at(self, period: int) -> "Tables":
        phase = period % self.cycle
        if (tables := self._tables.get(phase)) is None:
            own = {id(ladder): ladder for ladder in self.ladders}
            figures = {key: ladder.figures(phase) for key, ladder in own.items()}
            tables = Tables(self, phase, [figures[id(ladder)] for ladder in self.ladders])
            if len(self._tables) * self.slots * _BYTES_PER_SLOT < _CACHE_BYTES:
                self._tables[phase] = tables
        return tables

    def locate(self, state: Sequence[PartState], period: int) -> tuple["Tables", States]:
        """The slots of any state, with the period's tables.

        An age that no slot holds takes the nearest one, in tables that give it that age's figures.
        """
        now, slots = self.at(period), self.first.copy()
        levels = np.array([DOWN if found == FAILED else found for found in state], dtype=float)
        is_held = np.ones(self.parts, dtype=bool)
        for part, ladder in enumerate(self.ladders):
            slot, is_held[part] = ladder.slots_of(levels[part], now.phase)
            slots[part] += slot
        if (is_off := ~is_held & (slots > self.fresh)).any():
            states = now.states.copy()
            states[slots[is_off]] = levels[is_off]
            pairs = zip(self.ladders, np.split(states, self.first[1:]), strict=True)
            now = Tables(self, now.phase, [ladder.figures(period, own) for ladder, own in pairs])
            now.is_for_one_state = True
        return now, slots[None]

    def replaced(self, states: States, sets: Sets) -> States:
        """The slots after the decision."""
        return np.where(sets, self.fresh, states)

    def keys(self, states: States) -> NDArray[np.uint64]:
        """A hash of each row. Two of a million different rows agree once in 3e7 such lists."""
        return self._slot_keys[states].sum(axis=1)

    @cached_property
    def lifespan(self) -> int:
        """The periods in which most parts go through a life."""
        lives = np.minimum(self.remaining[self.fresh], np.where(self.has_life, self.sizes, 100))
        return max(int(np.quantile(lives, 0.9)), 2)

    @cached_property
    def is_certain(self) -> bool:
        """Whether nothing is left to chance."""
        return self.model.failures == "independent" and all(
            self.at(t).moves.nnz == self.slots for t in range(self.cycle)
        )

    @cached_property
    def _slot_keys(self) -> NDArray[np.uint64]:
        """By Steele, Lea and Flood's SplitMix: saved tables rely on these staying the same."""
        keys = np.arange(1, self.slots + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            keys = (keys ^ keys >> np.uint64(shift)) * np.uint64(factor)
        return keys ^ keys >> np.uint64(31)


class Tables:
    """One period: the fields of `Figures` for all slots, the prices, and the moves."""

    is_for_one_state = False

    def __init__(self, plant: Dynamics, phase: int, figures: Sequence[Figures]) -> None:
        self.plant, self.phase, model = plant, phase, plant.model
        joined = Figures(*map(np.concatenate, zip(*figures, strict=True)))
        self.states, self.running, self.surcharge = joined[:3]
        self.log_reliability, self.occasion, self.deadline = joined[3:]
        self.is_due = np.isinf(self.running)
        #: Whether a part in the slot is enough to permit maintenance.
        self.permits = self.occasion | (model.maintain == "any_period")
        self.setup = at(model.setup_cost, phase)
        #: Each part's cheapest way in; that is its whole price unless it is linked.
        arcs = [model.access_graph.arcs[part.name].values() for part in model.parts]
        self.least_prices = np.array([min(at(series, phase) for series in own) for own in arcs])
        self.link_prices = [link.prices(phase) for link in plant.links]
        self._prices = self.least_prices.copy()
        for link in plant.links:
            self._prices[link.positions] = 0.0
        #: Kept by those who derive something from these tables.
        self.derived: dict[str, Any] = {}

    @cached_property
    def moves(self) -> sparse.csr_array:
        """[slot after the decision, next slot], were the parts to fail independently."""
        plant, columns, chances, widths = self.plant, [], [], []
        for ladder, first in zip(plant.ladders, plant.first, strict=True):
            columns.append(first + ladder.targets.ravel())
            chances.append(
                ladder.chances(self.log_reliability[first : first + ladder.size]).ravel()
            )
            widths.append(ladder.targets.shape[1])
        starts = np.append(0, np.cumsum(np.repeat(widths, plant.sizes)))
        entries = np.concatenate(chances), np.concatenate(columns), starts
        moves = sparse.csr_array(entries, (plant.slots, plant.slots))
        moves.eliminate_zeros()
        return moves

    def canonical(self, states: States) -> States:
        """The same states in the slots that `locate` gives them.

        Where usage varies, several slots can hold one age, and no policy may tell those apart.
        """
        states = np.ascontiguousarray(states)  # NumPy's order of summation goes by the layout
        return self._canonical_slots[states] if self.plant.has_varying_usage else states

    @cached_property
    def _canonical_slots(self) -> States:
        slots = np.arange(self.plant.slots)
        for ladder, first in zip(self.plant.ladders, self.plant.first, strict=True):
            own = slice(first + 1, first + ladder.size)
            found, is_held = ladder.slots_of(self.states[own], self.phase)
            slots[own] = np.where(is_held, first + found, slots[own])
        return slots

    def costs(self, states: States, sets: Sets) -> Floats:
        """What each row's set costs in this period, running included; infinite if not allowed."""
        plant, model, costs = self.plant, self.plant.model, np.empty(len(states))
        _price(
            *(np.ascontiguousarray(states), np.ascontiguousarray(sets), plant.fresh, self._prices),
            *(self.running, self.surcharge, self.log_reliability, self.occasion, self.setup),
            *(plant.crew, model.log_floor, model.maintain == "on_failure", costs),
        )
        for link, prices in zip(plant.links, self.link_prices, strict=True):
            costs += link.cost(prices, sets)
        return costs

    def may_maintain(self, states: States) -> NDArray[np.bool_]:
        model = self.plant.model
        if model.maintain == "any_period":
            return np.ones(len(states), dtype=bool)
        allowed: Any = self.occasion[states].any(axis=1)
        if model.min_reliability:
            allowed |= self.log_reliability[states].sum(axis=1) < model.log_floor
        return allowed

    def described(self, state: States) -> dict[str, PartState]:
        """One row as users write a state."""
        found = zip(self.plant.model.parts, self.states[state].tolist(), strict=True)
        return {
            part.name: int(x) if part.life is None else FAILED if x == DOWN else float(f"{x:.12g}")
            for part, x in found
        }


@kernel
def _price(
    states: States, sets: Sets, fresh: States, prices: Floats, running: Floats, surcharge: Floats,
    logs: Floats, occasion: Sets, setup: float, crew: int, floor: float, on_failure: bool,
    costs: Floats,
) -> None:  # fmt: skip
    for row in range(len(states)):
        cost, log_before, log_after, count, is_occasion = 0.0, 0.0, 0.0, 0, not on_failure
        for part in range(states.shape[1]):
            slot = np.uint64(states[row, part])
            log_before += logs[slot]
            is_occasion |= occasion[slot]
            if sets[row, part]:
                cost += prices[part] + surcharge[slot]
                count += 1
                slot = np.uint64(fresh[part])
            cost += running[slot]
            log_after += logs[slot]
        is_untimely = count > 0 and not is_occasion and log_before >= floor
        if is_untimely or count > crew or log_after < floor:
            cost = np.inf
        costs[row] = cost + setup if count else cost
