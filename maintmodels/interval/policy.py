"""A schedule of stops as a policy, and its simulation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.core.monte_carlo import Batch, Draws
from maintmodels.core.policy import Policy
from maintmodels.interval.dynamics import Schedule, Stops, Unit, endless

_HALVINGS = 64


class Stopping(NamedTuple):
    """The running time between stops, and each part with its multiple. None is never."""

    interval: float | None
    every: tuple[tuple[str, int | None], ...]


class IntervalPolicy(Policy[Stopping]):
    """One schedule for all time."""

    def __init__(self, stops: Stops, schedule: Schedule) -> None:
        super().__init__(seed=0)
        self._stops, self._schedule = stops, schedule

    def __repr__(self) -> str:
        return f"IntervalPolicy(interval={self._schedule.interval:.7g})"

    def chances(self, state: Any = None, period: int = 0) -> dict[Stopping, float]:
        model, (interval, multiples) = self._stops.model, self._schedule
        if state is not None:
            if not hasattr(state, "keys"):
                raise InputError("A schedule of stops does not depend on a state. Leave it out.")
            model.in_model_order(state.keys())
        pairs = zip(model.parts, model.component_of, strict=True)
        every = tuple((part.name, multiples[origin] or None) for part, origin in pairs)
        return {Stopping(interval if interval < math.inf else None, every): 1.0}

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Stopping, float]:
        """Minus the present value, from the model's start."""
        return dict.fromkeys(self.chances(state, period), -self._stops.value(self._schedule))

    def as_decision(self, action: Stopping) -> dict[str, Any]:
        return {"interval": action.interval, "every": dict(action.every)}

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self.as_decision(self.decide()), {}


class StopSimulator:
    """A unit fails once its summed hazard passes an exponential draw, whatever the schedule."""

    def __init__(self, stops: Stops, schedule: Schedule, horizon: float | None) -> None:
        self._stops, self._multiples, rate = stops, schedule.multiples, stops.rate
        #: The running time after which nothing counts.
        self._end = min(stops.lifetime(schedule), math.inf if horizon is None else 2 * horizon)
        if self._end == math.inf:
            raise endless("the plant never fails on this schedule")
        self._interval = min(schedule.interval, 2 * self._end)
        self.cycle_length = max(*self._multiples, 1)
        costs, durations = stops.work(self._multiples, self.cycle_length)
        #: For each run of a cycle and for the next cycle: when it begins, and the profit till then.
        self._begins = np.insert((self._interval + durations).cumsum(), 0, 0.0)
        flows = self._revenue(self._interval) - costs * math.exp(-rate * self._interval)
        self._earned = np.insert((flows * np.exp(-rate * self._begins[:-1])).cumsum(), 0, 0.0)
        if horizon is not None:
            clock = _inverse(lambda time: self._after(time)[0], np.array(horizon), self._end)
            self._end = float(clock)

    def __call__(self, batch: Batch) -> Draws:
        units = list(zip(self._stops.units, self._multiples, strict=True))
        draws = batch.rng().exponential(size=(len(units), batch.count))
        ends = np.array([self._life(*unit, own) for unit, own in zip(units, draws, strict=True)])
        first = ends.min(axis=0)
        has_failed = first < self._end
        clock, profit = self._after(first)
        loss = has_failed * self._stops.model.loss_cost * np.exp(-self._stops.rate * clock)
        stops = first // self._interval
        counts = {
            "failures": ((ends == first) & has_failed).sum(axis=1).astype(float),
            "replacements": np.array([(stops // n).sum() if n else 0.0 for _, n in units]),
        }
        return Draws(profit - loss, counts)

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
        rate, length = self._stops.rate, self._begins[-1]
        runs, rest = np.divmod(running, self._interval)
        cycles, run = runs // self.cycle_length, (runs % self.cycle_length).astype(int)
        whole = self._earned[-1] * cycles * exprel(-rate * length * cycles) / exprel(-rate * length)
        last = self._earned[run] + np.exp(-rate * self._begins[run]) * self._revenue(rest)
        clock = cycles * length + self._begins[run] + rest
        return clock, whole + np.exp(-rate * length * cycles) * last

    def _revenue(self, time: Any) -> Any:
        return self._stops.model.revenue_rate * time * exprel(-self._stops.rate * time)


def _inverse(rising: Callable[[Floats], Floats], targets: Floats, end: float) -> Floats:
    """The first time at which each target is reached, or else `end`."""
    low, high = np.zeros_like(targets, float), np.full_like(targets, end, float)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_reached = rising(middle) >= targets
        low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
    return high
