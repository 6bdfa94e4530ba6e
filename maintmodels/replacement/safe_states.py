"""The states from which the constraints can be kept on every path.

A state is safe if it has an allowed set all of whose outcomes are safe. After the last period all
states are. Going back from there gives the safe states of each period. Over an infinite horizon it
is repeated until nothing changes, which gives the greatest such set.

A failed part may wait, permits maintenance, and counts for neither the floor nor `max_age`. So the
worst outcome is that every part lasts which can. Only where the first failure spares a part that
is sure to fail must the outcomes be listed.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from itertools import combinations, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats, Sets
from maintmodels.core.errors import TooLargeError
from maintmodels.replacement.chain import ladders_of
from maintmodels.replacement.dynamics import Dynamics, States, Tables
from maintmodels.replacement.transitions import all_outcomes
from maintmodels.system.amounts import entries, varies
from maintmodels.system.components import Component

#: One flag for each combination of slots, with an axis for each part that bears on safety.
Flags = NDArray[np.bool_]

_MOST_STATES, _MOST_SETS = 10_000_000, 4096
#: States times passes over them in all steps back, and the fewest steps to leave room for.
_WORK, _LEAST_STEPS = 6e9, 10
#: What a pass costs in those units, whatever its size; and listing one outcome.
_STEP_WORK, _OUTCOME_WORK = 3000, 100


class SafeStates:
    """Raises `TooLargeError` if they are too many to find. The limits never go by the clock."""

    def __init__(self, plant: Dynamics) -> None:
        self._plant, self._parts = plant, _parts_that_matter(plant)
        self._shape = tuple(plant.sizes[self._parts].tolist())
        if math.prod(self._shape) > _MOST_STATES:
            raise TooLargeError("The plant has too many states to find the safe ones.")
        rates = [part.usage_rate for part in plant.model.components]
        self.cycle_length = min(
            math.lcm(*(len(entries(r)) for r in rates if varies(r))), plant.cycle
        )
        #: The sets within the crew's and the graph's limits among which a safe one is to be found.
        self.sets = _possible_sets(plant, self._parts)
        self._axis_sets = np.unique(self.sets[:, self._parts], axis=0)
        self._work_left = _WORK
        #: The flags after the decision by period, from the period `_first` on.
        self._after: dict[int, Flags] = {}
        self._first = 0
        start = (plant.start[0] - plant.first)[self._parts]
        #: Whether the start state is safe.
        self.is_feasible = bool(self._solve()[tuple(start)])
        #: Whether no constraint can tell apart the old ages that share a last slot.
        self.is_exact = not any(x.risk and _old_age_matters(plant, x.part) for x in plant.ladders)

    def contain(self, now: Tables, period: int, post: States) -> Flags:
        """Whether each row of slots after the decision is allowed, and has only safe outcomes."""
        if "safe cells" not in now.derived:
            now.derived["safe cells"] = self._cells_by_slot(now)
        return self._after_in(period).ravel()[now.derived["safe cells"][post].sum(axis=1)]

    def _after_in(self, period: int) -> Flags:
        if period not in self._after:  # the flags repeat
            period = self._first + (period - self._first) % self.cycle_length
        return self._after[period]

    def _cells_by_slot(self, now: Tables) -> States:
        """For the slots of another layout, by their ages: what each adds to a row's cell."""
        other, cells = now.plant, np.zeros(now.plant.slots, dtype=np.int64)
        for axis, part in enumerate(self._parts):
            own = slice(other.first[part], other.first[part] + other.sizes[part])
            slots, _ = self._plant.ladders[part].slots_of(now.states[own], now.phase)
            cells[own] = slots * math.prod(self._shape[axis + 1 :])
        return cells

    def _solve(self) -> Flags:
        """The safe states of period 0. Fills `_after`, as far back as its flags change."""
        periods, cycle = self._plant.model.periods, self.cycle_length
        passes = len(self._axis_sets) + 2 * len(self._shape) + 10
        step_work = (math.prod(self._shape) + _STEP_WORK) * passes
        if step_work * min(periods or math.inf, max(_LEAST_STEPS, 2 * cycle)) > _WORK:
            raise TooLargeError("The safe states would take too long to find.")
        safe, period = np.ones(self._shape, dtype=bool), periods or 0
        while True:
            period -= 1
            self._spend(step_work)
            now = self._plant.at(period % cycle)
            after = self._safe_after(now, safe)
            key = period if periods else period % cycle
            a_cycle_later = self._after.get(period + cycle if periods else key)
            self._after[key] = after
            if a_cycle_later is not None and np.array_equal(after, a_cycle_later):
                self._first = min(self._after)
                return self._safe_before(self._plant.at(0), self._after_in(0))
            safe = self._safe_before(now, after)
            if periods and period == 0:
                return safe

    def _safe_after(self, now: Tables, safe: Flags) -> Flags:
        """After the decision, given the safe states of the next period."""
        plant, logs = self._plant, now.log_reliability
        can_last = np.exp(logs) > 0
        worst = np.where(can_last, plant.aged - plant.first[plant.owner], 0)
        after = safe
        for axis, targets in enumerate(self._by_axis(worst)):
            after = after.take(targets.ravel(), axis)
        if plant.model.failures != "independent":
            is_sure_to_fail = self._joined(np.logical_or, ~can_last & ~now.is_due)
            if is_sure_to_fail.any():
                after[is_sure_to_fail] = self._all_safe(now, np.argwhere(is_sure_to_fail), safe)
        after &= self._joined(np.logical_and, ~now.is_due)
        return after & self._meets_floor(now)

    def _all_safe(self, now: Tables, slots: States, safe: Flags) -> Flags:
        """For rows of slots after the decision, whether every outcome is safe."""
        plant = self._plant
        self._spend(_OUTCOME_WORK * slots.size * plant.parts)
        post = np.tile(plant.fresh, (len(slots), 1))
        post[:, self._parts] = slots + plant.first[self._parts]
        rows, states, _ = all_outcomes(now, post)
        is_safe = safe[tuple((states - plant.first)[:, self._parts].T)]
        return np.bincount(rows[~is_safe], minlength=len(slots)) == 0

    def _safe_before(self, now: Tables, after: Flags) -> Flags:
        """Before the decision: some allowed set leads into `after`."""
        renewed, kept = slice(1, 2), slice(None)
        by_replacing = np.zeros(self._shape, dtype=bool)
        for chosen in self._axis_sets:
            by_replacing |= after[tuple(renewed if flag else kept for flag in chosen)]
        may_maintain = self._joined(np.logical_or, now.permits) | ~self._meets_floor(now)
        return after | (by_replacing & may_maintain)

    def _meets_floor(self, now: Tables) -> Any:
        model = self._plant.model
        if not model.min_reliability:
            return np.True_
        if "meets floor" not in now.derived:
            logs = self._joined(np.add, now.log_reliability)
            now.derived["meets floor"] = logs >= model.log_floor
        return now.derived["meets floor"]

    def _by_axis(self, by_slot: Any) -> Sequence[Any]:
        """Each part's piece of a table by slot, along that part's axis."""
        pieces = np.split(by_slot, self._plant.first[1:])
        return np.meshgrid(*(pieces[part] for part in self._parts), indexing="ij", sparse=True)

    def _joined(self, operation: np.ufunc, by_slot: Any) -> Any:
        return reduce(operation, self._by_axis(by_slot))

    def _spend(self, work: float) -> None:
        self._work_left -= work
        if self._work_left < 0:
            raise TooLargeError("The safe states take too long to find.")


def safe_states_of(plant: Dynamics) -> SafeStates | None:
    """None if the plant has no dead ends, or is too large to find them."""
    if "safe states" not in plant.derived:
        plant.derived["safe states"] = _found(plant) if plant.has_dead_ends else None
    return plant.derived["safe states"]


def forgo_safe_states(plant: Dynamics) -> None:
    """Leave the plant's policies to the feasibility lookahead alone."""
    plant.derived["safe states"] = None


def safe_costs(now: Tables, period: int, states: States, sets: Sets) -> Floats:
    """Like `Tables.costs`, but infinite too for a set that is known to risk a dead end."""
    costs = now.costs(states, sets)
    if (safe := safe_states_of(now.plant)) is not None:
        costs[~safe.contain(now, period, now.plant.replaced(states, sets))] = np.inf
    return costs


def _found(plant: Dynamics) -> SafeStates | None:
    """With every age that a constraint tells apart, however unlikely; else with the usual ones."""
    model = plant.model
    for uncut in ([part.name for part in model.components if _old_age_matters(plant, part)], []):
        with suppress(TooLargeError):
            safe = SafeStates(Dynamics(model, ladders=ladders_of(model, False, uncut)))
            return safe if safe.is_feasible or safe.is_exact else None
    return None


def _can_fall_due(plant: Dynamics, part: Component) -> bool:
    return part.life is not None and bool(plant.model.min_reliability or part.max_age)


def _old_age_matters(plant: Dynamics, part: Component) -> bool:
    """Whether a very old part may be due, or sure to fail."""
    has_last_age = part.life is not None and part.life.steady_from() < math.inf
    return has_last_age or _can_fall_due(plant, part)


def _parts_that_matter(plant: Dynamics) -> States:
    """Those that can fall due; and all lives, if a failure can permit a stop or spare a part."""
    model = plant.model
    can_fall_due = np.array([_can_fall_due(plant, part) for part in model.parts])
    if model.maintain == "on_failure":
        return np.flatnonzero(plant.has_life)
    if model.failures != "independent":
        for now in map(plant.at, range(plant.cycle)):
            is_sure_to_fail = (np.exp(now.log_reliability) == 0) & ~now.is_due
            if is_sure_to_fail[can_fall_due[plant.owner]].any():
                return np.flatnonzero(plant.has_life)
    return np.flatnonzero(can_fall_due)


def _possible_sets(plant: Dynamics, needed: States) -> Sets:
    """The smallest first. Of all parts if they are few; else of `needed` and those in their way."""
    linked = [link.positions for link in plant.links if np.isin(link.positions, needed).any()]
    sizes = range(plant.crew + 1)
    for parts in (np.arange(plant.parts), np.unique(np.concatenate([needed, *linked]))):
        every = (list(pick) for size in sizes for pick in combinations(parts.tolist(), size))
        if len(picks := list(islice(every, _MOST_SETS + 1))) <= _MOST_SETS:
            sets = np.zeros((len(picks), plant.parts), dtype=bool)
            for row, pick in zip(sets, picks, strict=True):
                row[pick] = True
            for link, prices in zip(plant.links, plant.at(0).link_prices, strict=True):
                sets = sets[np.isfinite(link.cost(prices, sets))]
            return sets
    raise TooLargeError("The plant has too many sets to find the safe states.")
