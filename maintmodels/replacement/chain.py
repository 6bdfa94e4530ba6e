"""The slots of one part, for the methods that never join the parts into one list of states.

A part with a life has slot 0 for "failed" and slot 1 + k for "k periods old". A start age that
this chain does not hold gets a second chain. A part with a condition has slot 1 + s for state s,
and slot 0 for "being replaced". Unlike an axis, a ladder is the same in every period.
"""

import math
from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError
from maintmodels.core.validation import ROUNDING
from maintmodels.reliability.periods import log_reliability
from maintmodels.replacement.exact.ages import DOWN
from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import at, entries, varies
from maintmodels.system.components import Component

MAX_SLOTS, _MOST_UNCUT = 50_000, 1024
#: Ages that a part reaches with no more than this discounted chance share the last slot.
_RISK, _WORST_RISK = 1e-10, 1e-5
#: Ages kept beyond those that a finite horizon can reach, for states that a user asks about.
_SPARE = 32
#: So many periods past the last slot, the hazard is checked at every age; then at ever fewer.
_CHECKED = 2000
#: Stands for "never" among numbers of periods.
NEVER = 1e9


class Figures(NamedTuple):
    """By slot, for one period."""

    #: Ages, `DOWN`, or the numbers of conditions.
    states: Floats
    #: The period's cost from a slot after the decision; infinite if the part can't be kept.
    running: Floats
    #: Paid on top when the part is replaced from the slot.
    surcharge: Floats
    log_reliability: Floats
    #: Whether the slot permits maintenance under "on_failure".
    occasion: NDArray[np.bool_]
    #: The periods until `max_age`.
    deadline: Floats


class Ladder:
    part: Component
    size: int
    start: int
    #: The slot after a replacement.
    fresh: int
    #: [slot, outcome]; for a life, outcome 0 is failure.
    targets: NDArray[np.int64]
    #: How far each slot is on the way to failure: 0 when new, 1 at the mean life or worst state.
    wear: Floats
    #: The expected periods until the part is found failed, is due, or is in its worst state.
    remaining: Floats
    #: The slots that stand for all later ages too, and the chance of getting there.
    blurred: tuple[int, ...] = ()
    risk = 0.0

    def figures(self, period: int, states: Floats | None = None) -> Figures:
        """With `states`, the slots are taken to hold those instead of their own."""
        raise NotImplementedError

    def chances(self, logs: Floats) -> Floats:
        """Of each entry of `targets`."""
        raise NotImplementedError

    def slots_of(self, states: Floats, period: int) -> tuple[Any, Any]:
        """The nearest slot to each age or condition, and whether the slot holds just that."""
        raise NotImplementedError


class ConditionLadder(Ladder):
    def __init__(self, part: Component) -> None:
        assert part.condition is not None
        matrix = part.condition._matrix()
        count = len(matrix)
        self.part, self.size, self.start, self.fresh = part, count + 1, part.state + 1, 0
        self._costs = part.condition._costs
        targets, self._chances = part.condition._outcomes()
        self.targets = targets + 1
        self.wear = np.append(0.0, np.arange(count) / max(count - 1, 1))
        before_worst = np.eye(count - 1) - (1 - 1 / NEVER) * matrix[:-1, :-1]
        times = np.linalg.solve(before_worst, np.ones(count - 1))
        times = np.append(times, 0.0 if count > 1 else NEVER)
        self.remaining = np.append(times[0] + 1, times)

    def figures(self, period: int, states: Floats | None = None) -> Figures:
        costs, zeros = [at(cost, period) for cost in self._costs], np.zeros(self.size)
        numbers = np.append(0.0, np.arange(self.size - 1))
        return Figures(numbers, np.array(costs[:1] + costs), zeros, zeros, zeros > 0, zeros + NEVER)

    def chances(self, logs: Floats) -> Floats:
        return self._chances

    def slots_of(self, states: Floats, period: int) -> tuple[Any, Any]:
        return 1 + states.astype(np.int64), np.ones_like(states, dtype=bool)


class LifeLadder(Ladder):
    """With `true_ages`, ages are told apart even where the hazard no longer changes.

    With `uncut`, so are unlikely ages, if the chain ends by itself within `_MOST_UNCUT` slots.
    """

    def __init__(
        self, model: Replacement, part: Component, true_ages: bool, uncut: bool = False
    ) -> None:
        assert part.life is not None
        self._is_uncut = uncut
        self._least_failing: dict[float, float] = {}
        self.model, self.part, self.fresh = model, part, 1
        self._uses = model.step * np.array(entries(part.usage_rate))
        self._uses = self._uses if varies(part.usage_rate) else self._uses[:1]
        self._used = np.append(0.0, np.cumsum(self._uses))
        self.mean_usage = float(self._uses.mean())
        self.life = part.life.on_grid(self._uses[0])
        self._due = part.due_age
        self._steady = math.inf if true_ages or part.max_age else self.life.steady_from()
        age = 0.0 if part.failed else model.rounded_age(part, part.age)
        if age >= self._steady:
            age = math.ceil(self._steady / self.mean_usage * (1 - ROUNDING)) * self.mean_usage
        self._lay_out(age)

    def usage(self, period: int) -> float:
        return float(self._uses[period % len(self._uses)])

    def figures(self, period: int, states: Floats | None = None) -> Figures:
        part, states = self.part, self._ages(period) if states is None else states
        down, ages = states == DOWN, np.maximum(states, 0.0)
        logs = np.where(down, 0.0, log_reliability(self.life, ages, self.usage(period)))
        keepable = (ages < self._due) & (logs >= self.model.log_floor)
        running = np.where(keepable, 0.0, np.inf)
        running[down] = np.inf if part.down_cost is None else at(part.down_cost, period)
        deadline = np.full(len(ages), NEVER)
        if self._lives_to_be_due:
            deadline[~down] = np.ceil((self._due - ages[~down]) / self._uses.max()).clip(0, NEVER)
        surcharge = down * at(part.failure_cost, period)
        return Figures(states, running, surcharge, logs, down | ~keepable, deadline)

    def chances(self, logs: Floats) -> Floats:
        return np.column_stack([-np.expm1(logs), np.exp(logs)])

    def slots_of(self, states: Floats, period: int) -> tuple[Any, Any]:
        slots, listed = self._distinct_ages(period)
        ages = self._capped(states)
        places = np.searchsorted((listed[1:] + listed[:-1]) / 2, ages)
        is_held = np.abs(listed[places] - ages) <= ROUNDING * np.abs(ages)
        return np.where(states == DOWN, 0, slots[places]), is_held | (states == DOWN)

    def failure_range(self, period: int) -> tuple[float, float]:
        """The least and the greatest chance of failing, over all the ages of blurred slots."""
        if (usage := self.usage(period)) not in self._least_failing:
            chances = -np.expm1(log_reliability(self.life, self._tail_ages, usage))
            is_falling = chances[-1] < chances.max() * (1 - 1e-3)
            self._least_failing[usage] = 0.0 if is_falling else float(chances.min())
        return self._least_failing[usage], 1.0

    @cached_property
    def longest_stay(self) -> float:
        """A bound on the expected periods that a part lives on from a blurred slot."""
        stays, periods = [], np.append(0.0, np.geomspace(1, 1e15, 200))
        for slot in self.blurred:
            logs = self.life.log_survival(self.nominal[slot] + periods[:-1] * self.mean_usage)
            survival = np.exp(logs - logs[0]) if logs[0] > -np.inf else np.zeros(len(logs))
            stays.append(float(survival @ np.diff(periods)) if survival[-1] < 1e-30 else math.inf)
        return max(stays) + len(self._uses)

    @cached_property
    def _tail_ages(self) -> Floats:
        """From the youngest that a blurred slot can hold, in order."""
        cycles = (self._length - 1) // len(self._uses)
        youngest = min(cycles * self._used[-1], self.nominal[-1])
        stride = self.mean_usage if len(self._uses) == 1 else self.mean_usage / 4
        near = np.add.outer([youngest, self.nominal[-1]], stride * np.arange(_CHECKED)).ravel()
        return np.union1d(near, near.max() * np.geomspace(1, 1e6, 60))

    @cached_property
    def _lives_to_be_due(self) -> bool:
        is_spared = self.model.failures != "independent"
        return self._due < math.inf and bool(is_spared or self.life.survival(self._due) > 0)

    def _lay_out(self, age: float) -> None:
        length, risk = self._chain(0.0)
        older, older_risk = self._chain(age) if age else (0, 0.0)
        self.start = 1 + round(age / self.mean_usage)
        if len(self._uses) == 1 and self.start <= length:
            length, older = max(length, self.start - 1 + older), 0
        elif age:
            self.start = 1 + length
        self.start *= not self.part.failed
        self.size, self._length, self.risk = 1 + length + older, length, max(risk, older_risk)
        self._older = age + self._used_by(np.arange(older))
        last = sorted({length, self.size - 1})
        self.blurred = tuple(last) if self.risk else ()
        aged = np.arange(1, self.size + 1)
        aged[0], aged[last] = 0, last
        self.targets = np.column_stack([np.zeros_like(aged), aged])

        #: The ages as they would be under the mean usage.
        self.nominal = np.concatenate([[DOWN], np.arange(length) * self.mean_usage, self._older])
        lasts = np.exp(log_reliability(self.life, self.nominal.clip(0), self.mean_usage))
        self.remaining = np.zeros(self.size)
        for slot in np.flatnonzero(self.nominal < self._due)[:0:-1]:
            if slot in last:
                self.remaining[slot] = 1 / max(1 - lasts[slot], 1 / NEVER)
            else:
                self.remaining[slot] = 1 + lasts[slot] * self.remaining[slot + 1]
        self.wear = self.nominal / (min(self.remaining[1], length) * self.mean_usage)
        self.wear[0] = 1.0

    def _ages(self, period: int) -> Floats:
        if len(self._uses) == 1:
            return self.nominal
        period %= len(self._uses)
        births = period - np.arange(self._length)
        chain = self._used_by(np.array(period)) - self._used_by(births)
        return np.concatenate([[DOWN], chain, self._older])

    def _capped(self, ages: Floats) -> Floats:
        """All ages from which the hazard is constant are one state."""
        return np.where(ages >= self._steady * (1 - ROUNDING), self._steady, ages)

    def _distinct_ages(self, period: int) -> tuple[NDArray[np.int64], Floats]:
        """One slot for each age that the period has, and those ages in order.

        Of slots with the same age it is the one that has the most of its chain still ahead.
        """
        slots, cycle = np.arange(1, self.size), len(self._uses)
        is_older = slots > self._length
        ahead = np.where(is_older, self.size - 1, self._length) - slots
        is_in_phase = (slots - self._length - 1 - period) % cycle == 0
        slots = slots[~is_older | is_in_phase | (ahead == 0)]
        ages = self._capped(self._ages(period))
        slots = slots[np.argsort(ages[slots], kind="stable")]
        is_new = np.diff(ages[slots], prepend=-np.inf) > ROUNDING * ages[slots]
        slots = slots[np.lexsort((-ahead[slots - 1], is_new.cumsum()))][is_new]
        return slots, ages[slots]

    def _used_by(self, periods: NDArray[np.int64]) -> Floats:
        cycles, phases = np.divmod(periods, len(self._uses))
        return cycles * self._used[-1] + self._used[phases]

    def _chain(self, age: float) -> tuple[int, float]:
        """The slots that a part of this age needs, and the chance that it outlives them."""
        model, count = self.model, 16
        is_spared = model.failures != "independent"
        while True:
            count = min(8 * count, MAX_SLOTS)
            periods = np.arange(count)
            ages = age + periods // len(self._uses) * self._used[-1]  # at the least
            ends = (ages >= self._due) | (ages >= self._steady * (1 - ROUNDING))
            ends |= periods >= (model.periods or math.inf) + _SPARE
            logs = log_reliability(self.life, ages, self.mean_usage)
            if len(self._uses) == 1:
                ends |= (logs < model.log_floor) | (np.isinf(logs) & (not is_spared))
                reach = np.append(0.0, np.cumsum(logs[:-1]))
            else:
                reach = self.life.log_reliability(np.array(age), ages - age)
            if is_spared:  # while others fail first
                spared = min(3 * len(model.parts), 40)
                reach = np.append(np.zeros(spared), reach[:-spared])
            reach = np.exp(reach) * model.discount_factor**periods
            may_cut = not self._is_uncut or (count >= _MOST_UNCUT and not ends.any())
            if (found := np.flatnonzero(ends | ((reach <= _RISK) & may_cut))).size:
                return int(found[0]) + 1, 0.0 if ends[found[0]] else _RISK
            if count == MAX_SLOTS:
                if reach[-1] > _WORST_RISK and ages[-1] < self.life.steady_from():
                    raise TooLargeError(
                        f"{self.part.name!r} can live more than {MAX_SLOTS:,} periods, too many "
                        "to follow. Give it a `max_age`, or use a longer `step`."
                    )
                return count, float(reach[-1])


def ladders_of(model: Replacement, true_ages: bool, uncut: Collection[str] = ()) -> list[Ladder]:
    """One for each part; the copies that a `count` makes share theirs. `uncut` has names."""
    own = [
        ConditionLadder(part)
        if part.life is None
        else LifeLadder(model, part, true_ages, part.name in uncut)
        for part in model.components
    ]
    return [own[i] for i in model.component_of]
