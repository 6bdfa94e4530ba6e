"""The best plan by backward recursion, for given groups of parts on given dates.

Each group is replaced as one, and all else stays as in a background plan. With every part a group
and every open period a date, the answer is the global optimum; with fewer, it is a step of search.

Values are a tensor with an axis for each group. Slot 0 means "not yet replaced", and slot j + 1
"last replaced on date j". A stage runs from one date to the next, and is exact however long it is.
Only the faces on which some group is new are kept: they are enough to find each next outage.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from operator import or_
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.timer import Timer
from maintmodels.outage.dynamics import Calendar, Periods, Plan
from maintmodels.system.trees import members

#: Keeps minus infinity, which means "not allowed", from being multiplied by 0.
_TINY = 1e-300
_ROUNDING = 1e-13
#: At most so many roundings for each period and part lie between an amount and a plan's value.
_OPERATIONS = 8

#: An outage's stage, its choice of groups, and the value just after it.
_Step = tuple[int, int, float]


class Recursion:
    def __init__(
        self, calendar: Calendar, groups: Sequence[int], dates: Periods, background: Plan
    ) -> None:
        self._calendar, self._groups, self._dates = calendar, groups, dates
        free, chosen = reduce(or_, groups), set(dates.tolist())
        kept = {k: mask & ~free if k in chosen else mask for k, mask in background.items()}
        self._background = {k: mask for k, mask in kept.items() if mask}
        self._last, hazard, self._cash = calendar.course(self._background)
        self._cash[dates] = calendar.revenue_rate[dates] * calendar.model.step
        self._other_hazard = hazard[list(members(calendar.everything & ~free))].sum(axis=0)
        self._ends = np.append(dates[1:], calendar.count)
        self._slots = np.insert(dates, 0, -calendar.count)
        self._has_limit = [
            any(calendar.wear[i].due < math.inf for i in members(group)) for group in groups
        ]
        #: By stage and group, the oldest slot on the axis.
        self._oldest = np.array([self._oldest_slots(axis) for axis in range(len(groups))]).T
        self._sizes = np.maximum(np.arange(len(dates))[:, None] + 2 - self._oldest, 0)

    @property
    def cells(self) -> list[int]:
        """The size of each stage's tensor."""
        return [math.prod(sizes) for sizes in self._sizes.tolist()]

    @property
    def bytes(self) -> int:
        cells = self.cells
        pairs = zip(cells, self._sizes.tolist(), strict=True)
        faces = sum(count // size for count, sizes in pairs for size in sizes if size)
        sides = np.prod(self._sizes[:, :-1], axis=1, dtype=float) + self._sizes[:, -1]
        rows = int(min((sides * (self._ends - self._dates + 1)).max(), 1e100))
        return 8 * (3 * max(cells) + faces + 4 * rows + 2 ** len(self._groups) * (len(cells) + 40))

    def rounding_error(self, value: float, outages: int) -> float:
        """After `solve`: by how much rounding can have hidden a better plan than one of this value.

        Each plan's value is off by a small share of the amounts in it. A better plan spends no
        more than it can gain, less this value, so costs that it avoids don't count.
        """
        calendar = self._calendar
        gains = calendar.discounts @ np.abs(calendar.revenue_rate) * calendar.model.step
        gains += calendar.discounts[self._dates] @ np.maximum(-self._prices.min(axis=1), 0.0)
        gains += calendar.discounts @ np.abs(self._cash)  # with the outages that are fixed
        amounts = 2 * gains + abs(value)
        least, most = calendar.loss_cost.min(), calendar.loss_cost.max()
        if least < most and (self._ends - self._dates).max() > 1:
            # Over a longer stage, `_run` sums differences of the losses.
            amounts += most if amounts >= least else amounts * (most / least)
        operations = _OPERATIONS * (calendar.count + len(calendar.names))
        return float(amounts * (operations * np.finfo(float).eps + (outages + 1) * _ROUNDING))

    def solve(self, timer: Timer, label: str | None = None) -> Plan | None:
        """None if time ran out, or if no such plan keeps to the age limits."""
        if not self._sizes.all():
            return None
        self._choices = list(product((0, 1), repeat=len(self._groups)))
        self._masks = [
            sum(g * bit for g, bit in zip(self._groups, c, strict=True)) for c in self._choices
        ]
        cuts = [tuple(slice(-1, None) if bit else slice(-1) for bit in c) for c in self._choices]
        self._prices = self._price_table()
        self._faces: dict[int, list[Floats]] = {}
        values = np.zeros(self._sizes[-1])
        for stage in reversed(range(len(self._dates))):
            if timer.expired:
                return None
            if label:
                timer.show(label, len(self._dates) - stage, len(self._dates))
            self._run(stage, values)
            for cut, price in zip(cuts, self._prices[stage].tolist(), strict=True):
                if price:
                    values[cut] -= price
            self._faces[stage] = [_along(values, a, -1).copy() for a in range(values.ndim)]
            values = self._choose(stage, values)
        return self._trace(values.item() if values.size else math.inf)

    def _oldest_slots(self, axis: int) -> Periods:
        """Older slots are overdue or, with no age limit, have the same hazard from now on."""
        calendar, stages = self._calendar, np.arange(len(self._dates))
        parts = list(members(self._groups[axis]))
        if self._has_limit[axis]:
            overdue = np.zeros(len(stages), dtype=int)
            for i in parts:
                # On the eve of each replacement in the background, and at the end of each stage.
                eves = np.union1d(np.flatnonzero(np.diff(self._last[i])), self._ends - 1)
                eves = eves[eves >= self._dates[0]]
                count = self._slots_older(i, eves, calendar.wear[i].due)
                np.maximum.at(overdue, np.searchsorted(self._dates, eves, "right") - 1, count)
            return np.maximum.accumulate(overdue)
        steady = [
            self._slots_older(i, self._dates, calendar.wear[i].life.steady_from()) for i in parts
        ]
        return np.maximum.accumulate(np.clip(np.min(steady, axis=0) - 1, 0, stages))

    def _slots_older(self, part: int, periods: Periods, age: float) -> Periods:
        """In each period, how many slots give the part at least this age."""
        wear = self._calendar.wear[part]
        if age == math.inf:
            return np.zeros(len(periods), dtype=int)
        count = np.searchsorted(-wear.age(self._slots, 0), wear.age(0, periods) - age, "right")
        return np.where(wear.age(self._last[part, periods], periods) >= age, count, 0)

    def _price_table(self) -> Floats:
        """By date and choice of groups."""
        prices = np.empty((len(self._dates), len(self._masks)))
        others = [self._background.get(date, 0) for date in self._dates.tolist()]
        for other in set(others):
            rows = np.flatnonzero([mask == other for mask in others])
            for column, mask in enumerate(self._masks):
                prices[rows, column] = self._calendar.price(mask | other)[self._dates[rows]]
        return prices

    def _hazard(self, axis: int, slots: Any, begin: int, end: int) -> Floats:
        """A group's hazard by slot and period."""
        periods, wear = self._calendar.periods[begin:end], self._calendar.wear
        hazards = (
            wear[i].hazard(np.maximum(self._slots[slots, None], self._last[i, begin:end]), periods)
            for i in members(self._groups[axis])
        )
        return reduce(np.add, hazards)

    def _run(self, stage: int, values: Floats) -> None:
        """Turn the values at the end of a stage into those just after its outage, in place.

        Survival is a product over the axes, so the sum over the stage's periods is a product of
        two matrices: one for the last axis, one for all others.
        """
        begin, end = int(self._dates[stage]), int(self._ends[stage])
        model, length = self._calendar.model, end - begin
        *others, own = (
            self._hazard(axis, slice(oldest, stage + 2), begin, end).cumsum(axis=1)
            for axis, oldest in enumerate(self._oldest[stage].tolist())
        )
        # The weights of being whole, and of having failed, at the end of each period.
        discounts = self._calendar.discounts[:length]
        whole = np.append(discounts[1:] * self._cash[begin + 1 : end], 0.0)
        losses = discounts * self._calendar.loss_cost[begin:end]
        failed = losses - np.append(losses[1:], 0.0)
        rest = self._other_hazard[None, begin:end].cumsum(axis=1)
        rest_lasts, rest_flow = np.exp(-rest), np.expm1(-rest) @ failed + self._cash[begin]
        for hazard in others:  # by products, as exponentials of the sums would take most time
            rest_flow = (rest_flow[:, None] + rest_lasts @ (np.expm1(-hazard) * failed).T).ravel()
            rest_lasts = (rest_lasts[:, None] * np.exp(-hazard)).reshape(-1, length)
        own_lasts = np.exp(-own)
        left = np.column_stack([rest_lasts, rest_flow])
        right = np.column_stack([own_lasts * whole + np.expm1(-own) * failed, np.ones(len(own))])
        onward = np.maximum(rest_lasts[:, -1] * model.discount_factor**length, _TINY)
        values *= onward.reshape(*values.shape[:-1], 1)
        values *= np.maximum(own_lasts[:, -1], _TINY)
        values += (left @ right.T).reshape(values.shape)

    def _choose(self, stage: int, values: Floats) -> Floats:
        """The values before the outage, on the slots of the stage before."""
        for axis in range(values.ndim):
            kept, new = _along(values, axis, slice(-1)), _along(values, axis, slice(-1, None))
            values = np.maximum(kept, new, out=kept)
            if stage and (more := self._oldest[stage, axis] - self._oldest[stage - 1, axis]):
                older = new if self._has_limit[axis] else _along(values, axis, slice(1))
                values = np.concatenate([older.repeat(more, axis), values], axis)
        return values

    def _trace(self, target: float) -> Plan | None:
        """Go from outage to outage, each time to the first that makes good the value in hand."""
        plan, slots, since = dict(self._background), [0] * len(self._groups), -1
        while True:
            best, step = -math.inf, None
            for worth, option in self._next_outages(slots, since):
                if worth > best:
                    best, step = worth, option
                if worth >= target - _ROUNDING * abs(worth) > -math.inf:
                    break
            if step is None:
                return plan if best > -math.inf else None
            since, choice, target = step
            date = int(self._dates[since])
            plan[date] = plan.get(date, 0) | self._masks[choice]
            pairs = zip(self._choices[choice], slots, strict=True)
            slots = [since + 1 if bit else slot for bit, slot in pairs]

    def _next_outages(self, slots: list[int], since: int) -> Iterator[tuple[float, _Step | None]]:
        """What may follow the outage of a stage, with its value as seen from there."""
        begin = int(self._dates[max(since, 0)])
        earned, weights = self._waiting(slots, since)
        if not any(self._overdue(slots, -1)):
            yield earned[-1], None
        for stage in range(since + 1, len(self._dates)):
            cells = np.maximum(slots - self._oldest[stage], 0).tolist()
            overdue, waited = self._overdue(slots, stage), self._dates[stage] - begin
            for number, choice in enumerate(self._choices[1:], 1):
                if not any(late > bit for late, bit in zip(overdue, choice, strict=True)):
                    index = [-1 if bit else cell for cell, bit in zip(cells, choice, strict=True)]
                    del index[face := choice.index(1)]
                    if (net := self._faces[stage][face][*index]) > -math.inf:
                        step = stage, number, net + self._prices[stage, number]
                        yield earned[waited] + weights[waited] * net, step
            if any(overdue):
                return

    def _overdue(self, slots: list[int], stage: int) -> list[bool]:
        return ((slots < self._oldest[stage]) & self._has_limit).tolist()

    def _waiting(self, slots: list[int], since: int) -> tuple[Floats, Floats]:
        """With no further outage: the profit before each period, and the weight of that period."""
        calendar, begin = self._calendar, int(self._dates[max(since, 0)])
        hazard = self._other_hazard[begin:].copy()
        for axis, slot in enumerate(slots):
            hazard += self._hazard(axis, slot, begin, calendar.count)
        survival = np.exp(-np.insert(hazard[:-1].cumsum(), 0, 0.0))
        weights = np.maximum(survival * calendar.discounts[: len(hazard)], _TINY)
        flows = self._cash[begin:] + calendar.loss_cost[begin:] * np.expm1(-hazard)
        flows[self._dates[since + 1 :] - begin] -= self._prices[since + 1 :, 0]
        return np.insert((weights * flows).cumsum(), 0, 0.0), weights


def _along(values: Floats, axis: int, index: int | slice) -> Floats:
    return values[(slice(None),) * axis + (index, ...)]
