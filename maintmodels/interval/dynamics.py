"""The present value of stopping at fixed intervals (chapter 3 of Gröger's thesis).

With r the discount rate, and S and F = 1 - S the probabilities of lasting and failing within one
run of length x, that run's value is, after integration by parts,

    the integral of exp(-r t) (revenue_rate S(t) - r loss_cost F(t)) - loss_cost exp(-r x) F(x)

which needs no density, and so takes any life. Runs repeat once every component has been replaced,
and the rest is then a geometric series. With no discount, the risk of failure alone ends it.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats, Ints, partial_sums
from maintmodels.core.errors import InputError
from maintmodels.interval.model import MAX_MULTIPLE, Interval
from maintmodels.reliability.hazard import HazardTable, inverse_cumulative_hazard
from maintmodels.system.amounts import at
from maintmodels.system.components import Component
from maintmodels.system.wear import SURE

#: Runs that are summed one by one.
MAX_RUNS = 2 * MAX_MULTIPLE
#: What has a weight below exp(-FORGOTTEN) is left out.
FORGOTTEN = 45.0
#: With no discount, what is left out of a life may be this share of its median.
_TAIL_SHARE = 1e-6
_LARGEST = 1e200
#: A life has a long tail if it counts for more than so many times its median.
_MEDIANS = 100
#: What rounding can add over all runs, as a share of the value and the loss.
_ROUNDING = 1e-12
PANELS = 192
#: Where more runs than this count, little happens within each, and fewer panels will do.
_FEW_RUNS = 200
#: For each panel, the quadrature follows so many corners of the hazards, and as many landmarks.
_MARKS = 8
#: Multiples of a corner's age, so that no panel is wider than its distance from a pole there.
_ROUND_A_CORNER = np.r_[1 - 2.0 ** np.arange(-10, 0), 1 + 2.0 ** np.arange(-10, 3)]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Schedule(NamedTuple):
    #: Infinite for "never stop".
    interval: float
    #: By component, the n for which it is replaced at every n-th stop; 0 for never.
    multiples: tuple[int, ...]


class Unit:
    """A component with all its copies, in units of running time."""

    def __init__(self, component: Component, rate: float) -> None:
        assert component.life is not None
        self._life, self._count = component.life, component.count
        self._usage = at(component.usage_rate, 0)
        self.age = component.age / self._usage
        self.cost = component.count * at(component.replace_cost or 0.0, 0)
        self.duration = component.count * component.duration
        self.is_ageless = self._life.steady_from() == 0
        table = HazardTable(self._life, component.age)
        landmarks = np.union1d(table.landmarks, np.outer(table.corners, _ROUND_A_CORNER))
        #: Where the hazard changes abruptly: running times from new, and from the start age.
        self.landmarks, self.corners = (
            _from_both(ages / self._usage, self.age) for ages in (landmarks, table.corners)
        )
        #: If it is not replaced: a time by which it has surely failed, and the median time.
        self.longest, self.median = (
            inverse_cumulative_hazard(self._life, component.age, hazard / self._count) / self._usage
            for hazard in (2 * FORGOTTEN, math.log(2))
        )
        times = min(_discount_horizon(rate), 2 * self.longest) * np.geomspace(1e-40, 1, 1500)
        is_over = rate * times + self.hazard(self.age, times) >= FORGOTTEN
        #: The time after which nothing counts, if this component is not replaced.
        self.reach = float(times[is_over].min(initial=times[-1]))

    def hazard(self, age: Any, time: Any) -> Floats:
        """Summed over this much running time, from this age."""
        logs = self._life.log_reliability(np.asarray(age * self._usage), time * self._usage)
        return np.minimum(-self._count * logs, SURE)

    def ages(self, interval: float, multiple: int, count: int) -> tuple[Floats, Ints]:
        """The ages at which its first so many runs begin, each once, and each run's position."""
        runs = np.arange(count)
        later = runs % multiple
        if self.age:  # the later lives differ from the first
            later += multiple
        rows = np.where(runs < multiple, runs, later)
        own = np.arange(rows.max() + 1)
        ages = np.where(own < multiple, self.age + own * interval, (own - multiple) * interval)
        return ages, rows


class Dynamics:
    def __init__(self, model: Interval) -> None:
        self.model = model
        self.rate = model.continuous_rate
        self.units = [Unit(component, self.rate) for component in model.components]
        self.reach = min(unit.reach for unit in self.units)
        self.never = Schedule(math.inf, (0,) * len(self.units))
        median = min(unit.median for unit in self.units)
        #: The time that counts; but for a long tail, where shorter intervals matter.
        self.scale = min(self.reach, _MEDIANS * median)
        self._left_out = self.reach * math.exp(-FORGOTTEN)
        if not self.rate and self._left_out > _TAIL_SHARE * median:
            raise endless("the lives have too long a tail")

    def value(self, schedule: Schedule, panels: int = PANELS, halved: bool = False) -> float:
        """Minus infinity for endless losses, or more than `MAX_RUNS` runs that differ and count."""
        interval = min(schedule.interval, self.reach)
        multiples = schedule.multiples
        count, cycle = self._runs(interval, multiples)
        if count > MAX_RUNS:
            return -math.inf
        panels = min(panels, math.ceil(panels * _FEW_RUNS / count))
        times, weights = self._quadrature(interval, panels, halved)
        hazard = np.zeros((count, len(times)))
        for unit, n in zip(self.units, multiples, strict=True):
            ages, rows = unit.ages(interval, n or count, count)
            hazard += unit.hazard(ages[:, None], times)[rows]

        model, rate = self.model, self.rate
        failed = -np.expm1(-hazard)
        flows = (np.exp(-hazard) * model.revenue_rate - failed * rate * model.loss_cost) @ weights
        flows -= model.loss_cost * math.exp(-rate * interval) * failed[:, -1]
        costs, durations = self.work(multiples, count)
        to_stop = rate * interval + hazard[:, -1]
        flows -= np.exp(-to_stop) * costs
        decay = to_stop + rate * durations
        values = flows * np.exp(-partial_sums(decay[:-1]))
        if cycle and (repeated := float(values[-cycle:].sum())):
            ending = -math.expm1(-decay[-cycle:].sum())
            repeated = repeated / ending if ending else repeated * math.inf
            if repeated > _LARGEST:
                raise endless(f"a plant that stops every {interval:.4g} pays and never fails")
            return float(values[:-cycle].sum()) + repeated
        return float(values.sum())

    def error(self, schedule: Schedule, value: float) -> float:
        """Of the schedule's `value`: from the quadrature, the tail that is cut, and rounding."""
        quadrature = 2 * abs(self.value(schedule, halved=True) - value)
        tail = 10 * self._left_out * abs(self.model.revenue_rate)
        return quadrature + tail + _ROUNDING * (abs(value) + self.model.loss_cost)

    def lifetime(self, schedule: Schedule) -> float:
        """A running time after which nothing counts; infinite if there is none."""
        ends = [_discount_horizon(self.rate)]
        longest = hazard_rate = 0.0
        for unit, n in zip(self.units, schedule.multiples, strict=True):
            if not n or (length := n * schedule.interval) >= unit.longest:
                ends.append(2 * unit.longest)
            else:
                longest = max(longest, length)
                hazard_rate += float(unit.hazard(0.0, length)) / length
        return min(*ends, 2 * longest + FORGOTTEN / hazard_rate if hazard_rate else math.inf)

    def work(self, multiples: tuple[int, ...], count: int) -> tuple[Floats, Floats]:
        """The cost and the duration of the first so many stops."""
        costs, durations = np.full(count, self.model.setup_cost), np.zeros(count)
        for unit, n in zip(self.units, multiples, strict=True):
            if n:
                costs[n - 1 :: n] += unit.cost
                durations[n - 1 :: n] += unit.duration
        return costs, durations

    def _runs(self, interval: float, multiples: tuple[int, ...]) -> tuple[int, int]:
        """How many runs to sum, and how many of the last repeat for ever; 0 if none need to."""
        pairs = list(zip(self.units, multiples, strict=True))
        ends = [unit.reach for unit, n in pairs if not n or n * interval >= unit.reach]
        by_discount = _discount_horizon(self.rate) / (interval + self.units[0].duration)
        counted = math.ceil(min([_LARGEST, by_discount, *(end / interval for end in ends)]))
        if counted > _FEW_RUNS:
            counted = math.ceil(
                min(counted, self.lifetime(Schedule(interval, multiples)) / interval)
            )
        cycle = max(*multiples, 1)
        repeating = cycle * (2 if any(unit.age for unit in self.units) else 1)
        if repeating < counted and all(n or unit.is_ageless for unit, n in pairs):
            return repeating, cycle
        return counted, 0

    def _quadrature(self, length: float, panels: int, halved: bool) -> tuple[Floats, Floats]:
        """Discounted weights, with the end of the run as a last node of weight 0."""
        edges = length * _edges(panels)
        for unit in self.units:
            for marks in (unit.corners, unit.landmarks):
                if marks.size:
                    stride = 1 + len(marks) // (_MARKS * panels)
                    edges = np.union1d(edges, marks[::stride] % length)
        if halved:
            edges = np.union1d(edges, (edges[:-1] + edges[1:]) / 2)
        halves = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
        weights = (halves * _WEIGHTS).ravel() * np.exp(-self.rate * times)
        return np.append(times, length), np.append(weights, 0.0)


def _from_both(times: Floats, age: float) -> Floats:
    return np.union1d(times, times[times > age] - age)


def _discount_horizon(rate: float) -> float:
    """The time after which the discount leaves nothing."""
    return FORGOTTEN / rate if rate else math.inf


def endless(reason: str) -> InputError:
    return InputError(
        f"With no discount the value is not finite, as {reason}. Give a `discount_rate` above 0."
    )


@cache
def _edges(panels: int) -> Floats:
    """Even ones, and ever finer ones towards age 0, where a hazard need not be smooth."""
    return np.union1d(np.linspace(0, 1, panels + 1), 0.5 ** np.arange(min(panels, 48)) / panels)
