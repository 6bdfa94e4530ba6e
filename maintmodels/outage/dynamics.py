"""An outage model as arrays over its periods, and the value of a plan.

A plan maps periods to sets of parts, as bit masks.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InfeasibleError
from maintmodels.core.limits import require_memory
from maintmodels.core.validation import FieldError
from maintmodels.outage.downtime import DowntimePrice, lost_revenue
from maintmodels.outage.model import FixedOutage, Outage
from maintmodels.system.amounts import over
from maintmodels.system.trees import Trees, members
from maintmodels.system.wear import Wear

_CACHED_NUMBERS = 10_000_000

Plan = dict[int, int]
Periods = NDArray[np.int64]


class Course(NamedTuple):
    """What a plan leads to in each period, if the plant is still there."""

    #: By part and period: the period of the last replacement, and the hazard.
    last: Periods
    hazard: Floats
    #: Revenue less the price of the outage.
    cash: Floats


class Calendar:
    """The periods of a model from `first` on, numbered from 0, with these ages at the start."""

    def __init__(self, model: Outage, first: int = 0, ages: Sequence[float] | None = None) -> None:
        self.model, self.count = model, model.periods - first
        self.names = [part.name for part in model.parts]
        require_memory(
            160 * self.count * (len(model.access_graph.jobs) + 4),
            f"The model has {len(self.names):,} parts over {self.count:,} periods",
            "Use a longer `step`, or merge parts.",
        )
        self.periods = np.arange(self.count)
        self.everything = 2 ** len(self.names) - 1
        self.trees = Trees(model.access_graph, self.names, first, self.count)
        self.revenue_rate = over(model.revenue_rate or 0.0, first, self.count)
        self.setup_cost = over(model.setup_cost, first, self.count)
        self.loss_cost = over(model.loss_cost, first, self.count)
        self.discounts = model.discount_factor**self.periods
        ages = ages or [model.rounded_age(part, part.age) for part in model.parts]
        self.wear = [
            Wear(part, model.step * over(part.usage_rate, first, self.count), age)
            for part, age in zip(model.parts, ages, strict=True)
        ]
        self._prices = {0: np.zeros(self.count)}

        #: Whether the outage of each period is free to choose.
        self.is_open = np.full(self.count, not model.only_fixed)
        self._close_forbidden(first)
        self.restrict(self.plan_of("fixed_outages", model.fixed_outages, first))

    def restrict(self, fixed: Plan, closed: Sequence[int] = ()) -> None:
        """Make these the fixed outages, and leave no choice in their periods or the closed ones."""
        self.fixed = {period: mask for period, mask in fixed.items() if mask}
        self.is_open[[*fixed, *closed]] = False
        self.open = np.flatnonzero(self.is_open)

    def mask(self, names: Iterable[str]) -> int:
        return sum(1 << self.model.position_of[name] for name in names)

    def scope(self, mask: int) -> tuple[str, ...]:
        return tuple(self.names[i] for i in members(mask))

    def plan_of(self, key: str, outages: tuple[FixedOutage, ...], first: int = 0) -> Plan:
        """Outages as a plan, each checked to have access to its parts."""
        scopes = self.model._scopes(key, outages)
        plan = {k - first: self.mask(names) for k, names in scopes.items() if k >= first}
        for period, mask in plan.items():
            if np.isinf(self.price(mask)[period]):
                raise FieldError(
                    key,
                    f"in period {period + first} there is no access to all of "
                    f"{', '.join(self.scope(mask))}. Replace "
                    f"{', '.join(self.scope(self.completed(mask) & ~mask))} as well.",
                )
        return plan

    def price(self, mask: int) -> Floats:
        """In each period, the set's cost and the revenue that is lost; infinite with no access."""
        if mask not in self._prices:
            if len(self._prices) * self.count > _CACHED_NUMBERS:
                self._prices = {0: self._prices[0]}
            cost, downtime = self.trees.price(mask)
            self._prices[mask] = cost + self.setup_cost + self.lost_revenue(downtime)
        return self._prices[mask]

    def lost_revenue(self, downtime: Floats | float, price: DowntimePrice | None = None) -> Floats:
        """By the period of the outage; at the model's own `downtime_price` if none is given."""
        price = price or self.model.downtime_price
        return lost_revenue(self.revenue_rate, self.model.step, downtime, price)

    def downtime(self, plan: Plan) -> Floats:
        """That of the outage in each period, or 0."""
        downtime = np.zeros(self.count)
        for mask, dates in _dates_by_set(plan).items():
            downtime[dates] = self.trees.price(mask)[1][dates]
        return downtime

    def completed(self, mask: int) -> int:
        """The set, with further parts if it has no access without them."""
        for i in members(mask):
            if np.isinf(self.price(mask)[0]):
                mask |= self._ways_in[self.names[i]]
        return mask

    def course(self, plan: Plan) -> Course:
        last = np.full((len(self.names), self.count), -self.count)
        cash = self.revenue_rate * self.model.step
        for mask, dates in _dates_by_set(plan).items():
            cash[dates] -= self.price(mask)[dates]
            last[np.fromiter(members(mask), int)[:, None], dates] = dates
        np.maximum.accumulate(last, axis=1, out=last)
        hazard = [wear.hazard(own, self.periods) for wear, own in zip(self.wear, last, strict=True)]
        return Course(last, np.array(hazard), cash)

    def value(self, plan: Plan) -> float:
        """The expected profit; minus infinity if a set has no access or a part is overdue."""
        course = self.course(plan)
        if self.overdue(course) is not None or np.isinf(course.cash).any():
            return -math.inf
        weights, profits = self.weights_and_profits(course)
        return float(weights @ profits)

    def weights_and_profits(self, course: Course) -> tuple[Floats, Floats]:
        """By period: the discounted probability of reaching it, and its expected profit if so."""
        hazard = course.hazard.sum(axis=0)
        weights = self.discounts * np.exp(-np.concatenate([[0.0], hazard[:-1].cumsum()]))
        return weights, course.cash + self.loss_cost * np.expm1(-hazard)

    def survival(self, plan: Plan) -> Floats:
        """The chance that the plant is still there at the start of each period, and at the end."""
        return np.exp(-np.insert(self.course(plan).hazard.sum(axis=0).cumsum(), 0, 0.0))

    def overdue(self, course: Course) -> tuple[int, int] | None:
        """The first period in which a part is kept at its `max_age`, and that part."""
        found = []
        for i, wear in enumerate(self.wear):
            if wear.due < math.inf:
                late = np.flatnonzero(wear.age(course.last[i], self.periods) >= wear.due)
                found += [(int(period), i) for period in late[:1]]
        return min(found, default=None)

    def repaired(self, plan: Plan, limits: Sequence[float] | None = None) -> Plan:
        """The plan with its fixed outages, and with parts replaced as late as their limits allow.

        A part's limit on its age is by default its `max_age`.
        """
        plan, limits = plan | self.fixed, limits or [wear.due for wear in self.wear]
        if min(limits) == math.inf:
            return plan
        last = self.course(plan).last
        for i, (wear, limit) in enumerate(zip(self.wear, limits, strict=True)):
            while limit < math.inf and (late := wear.age(last[i], self.periods) >= limit).any():
                period = int(late.argmax())
                dates = self.open[(self.open > last[i, period]) & (self.open <= period)]
                if not len(dates):
                    raise InfeasibleError(
                        f"{self.names[i]!r} is at its max_age in period {period}, and no outage "
                        "may replace it by then. Allow one, or raise max_age."
                    )
                date = int(dates[-1])
                plan[date] = self.completed(plan.get(date, 0) | 1 << i)
                last[i, date:] = np.maximum(last[i, date:], date)
        return plan

    @cached_property
    def by_urgency(self) -> list[int]:
        """The parts, those first whose risk rises most for the price of renewing them."""
        hazard = self.course({}).hazard
        rise = hazard.sum(axis=1) - self.count * hazard.min(axis=1)
        own_costs = [min(c.mean() for c in self.trees.costs[name].values()) for name in self.names]
        prices = np.array(own_costs) + (1e-3 * max(own_costs) or 1.0)
        return sorted(range(len(prices)), key=lambda i: (self.wear[i].due, -rise[i] / prices[i]))

    @cached_property
    def _ways_in(self) -> dict[str | None, int]:
        """For each job, the parts on a shortest path from the root to it."""
        ways: dict[str | None, int] = {None: 0}
        queue: deque[str | None] = deque([None])
        while queue:
            source = queue.popleft()
            for job, arcs in self.trees.costs.items():
                if source in arcs and job not in ways:
                    is_part = job in self.model.position_of
                    ways[job] = ways[source] | (self.mask([job]) if is_part else 0)
                    (queue.append if is_part else queue.appendleft)(job)
        return ways

    def _close_forbidden(self, first: int) -> None:
        for closure in self.model.forbidden_periods:
            begin, width = min(closure.first, self.model.periods), closure.last - closure.first + 1
            for start in range(begin, self.model.periods, closure.every or self.model.periods):
                self.is_open[max(start - first, 0) : max(start + width - first, 0)] = False


def _dates_by_set(plan: Plan) -> dict[int, Periods]:
    dates: dict[int, list[int]] = {}
    for period, mask in plan.items():
        dates.setdefault(mask, []).append(period)
    return {mask: np.array(listed) for mask, listed in dates.items()}
