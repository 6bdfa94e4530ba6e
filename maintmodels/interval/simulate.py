"""The simulation of a schedule of stops."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import exprel

from maintmodels.core.arrays import Floats, partial_sums
from maintmodels.core.monte_carlo import Batch, Draws
from maintmodels.interval.dynamics import Dynamics, Schedule, Unit, endless

_HALVINGS = 64


class StopSimulator:
    """A unit fails once its summed hazard passes an exponential draw, whatever the schedule."""

    def __init__(self, dynamics: Dynamics, schedule: Schedule, horizon: float | None) -> None:
        self._dynamics = dynamics
        self._multiples = schedule.multiples
        rate = dynamics.rate
        #: The running time after which nothing counts.
        self._end = min(dynamics.lifetime(schedule), math.inf if horizon is None else 2 * horizon)
        if self._end == math.inf:
            raise endless("the plant never fails on this schedule")
        self._interval = min(schedule.interval, 2 * self._end)
        self._cycle_length = max(*self._multiples, 1)
        costs, durations = dynamics.work(self._multiples, self._cycle_length)
        #: For each run of a cycle and for the next cycle: when it begins, and the profit till then.
        self._begins = partial_sums(self._interval + durations)
        flows = self._revenue(self._interval) - costs * math.exp(-rate * self._interval)
        self._earned = partial_sums(flows * np.exp(-rate * self._begins[:-1]))
        if horizon is not None:
            clock = _inverse(lambda time: self._after(time)[0], np.array(horizon), self._end)
            self._end = float(clock)

    def __call__(self, batch: Batch) -> Draws:
        units = list(zip(self._dynamics.units, self._multiples, strict=True))
        draws = batch.rng().exponential(size=(len(units), batch.count))
        ends = np.array([self._life(*unit, own) for unit, own in zip(units, draws, strict=True)])
        first = ends.min(axis=0)
        has_failed = first < self._end
        clock, profit = self._after(first)
        loss = self._dynamics.model.loss_cost * np.exp(-self._dynamics.rate * clock)
        stops = first // self._interval
        counts = {
            "failures": ((ends == first) & has_failed).sum(axis=1).astype(float),
            "replacements": np.array([(stops // n).sum() if n else 0.0 for _, n in units]),
        }
        return Draws(np.where(has_failed, profit - loss, profit), counts)

    def _life(self, unit: Unit, multiple: int, draws: Floats) -> Floats:
        """The running time until a unit fails, or else the end."""
        length = min(multiple * self._interval or math.inf, 2 * self._end)
        first, later = unit.hazard(unit.age, length), unit.hazard(0.0, length)

        def summed(time: Floats) -> Floats:
            lives, rest = np.divmod(time, length)
            before = np.where(lives > 0, first + (lives - 1) * later, 0.0)
            return before + unit.hazard(np.where(lives > 0, 0.0, unit.age), rest)

        return _inverse(summed, draws, self._end)

    def _after(self, running: Floats) -> tuple[Floats, Floats]:
        """The time on the clock, and the discounted profit, after so much running."""
        rate, length = self._dynamics.rate, self._begins[-1]
        runs, rest = np.divmod(running, self._interval)
        cycles, run = runs // self._cycle_length, (runs % self._cycle_length).astype(int)
        whole = self._earned[-1] * cycles * exprel(-rate * length * cycles) / exprel(-rate * length)
        last = self._earned[run] + np.exp(-rate * self._begins[run]) * self._revenue(rest)
        clock = cycles * length + self._begins[run] + rest
        return clock, whole + np.exp(-rate * length * cycles) * last

    def _revenue(self, time: Any) -> Any:
        return self._dynamics.model.revenue_rate * time * exprel(-self._dynamics.rate * time)


def _inverse(rising: Callable[[Floats], Floats], targets: Floats, end: float) -> Floats:
    """The first time at which each target is reached, or else `end`."""
    low, high = np.zeros_like(targets, float), np.full_like(targets, end, float)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_reached = rising(middle) >= targets
        low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
    return high
