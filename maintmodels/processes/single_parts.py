"""Each part as a problem of its own, all solved side by side.

A part pays its share of the set-up cost whenever it is replaced, and may be replaced in any
period. The crew limit and the floor are lifted, and priced instead. Where a part's chance of
failing depends on the others, it gets whichever end of the possible range suits it better. Any
policy of the plant is then a policy of each part at no greater cost in all, so the sum of the
parts' optima, less what the prices earn back, is a lower bound.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from maintmodels.limits import require_memory
from maintmodels.processes.dynamics import Dynamics, Tables
from maintmodels.processes.ladders import LifeLadder
from maintmodels.reliability.lives import Floats

#: Slots times sweeps for one solve. The bounds hold whenever it stops.
_WORK, _LEAST_SWEEPS, _MOST_SWEEPS = 2e7, 10, 3000
_ACCURACY = 1e-6
#: Part of each step is left out, so that the values of fixed lives don't go round in circles.
_STEP = 0.8


@dataclass(frozen=True)
class Split:
    """How the parts are charged for what they share."""

    #: Of the set-up cost, by part. They sum to 1 in a bound.
    shares: Floats
    #: For each replacement, and for each unit of -log reliability in a period.
    crew_price: float = 0.0
    risk_price: float = 0.0
    #: Not for a bound: the chance that others pay the set-up. None asks for a bound.
    opportunity: float | None = None


@dataclass(frozen=True)
class PartValues:
    #: [period, slot]. Over an infinite horizon, up to a constant for each part.
    values: Floats
    #: A bound on each part's cost from its start; per period, if that is an average.
    lower: Floats


def solve_parts(plant: Dynamics, split: Split, guess: PartValues | None = None) -> PartValues:
    subject = f"The parts have {plant.slots:,} ages in each of {plant.length:,} periods"
    require_memory(32 * plant.slots * plant.length, subject, "Use a longer `step`.")
    values, start = np.empty((plant.length, plant.slots)), plant.start[0]
    steps = [_Step(plant.at(0), split)] if plant.cycle == 1 else []

    def sweep(following: Floats) -> Floats:
        for t in reversed(range(plant.length)):
            step = steps[0] if steps else _Step(plant.at(t), split)
            following = values[t] = step.backup(following)
        return following

    if plant.model.periods is not None:
        return PartValues(values, sweep(np.zeros(plant.slots))[start])
    current = np.zeros(plant.slots) if guess is None else guess.values[0]
    discount = plant.discount**plant.length
    work = (plant.slots + 2000) * plant.length
    for _ in range(int(np.clip(_WORK / work, _LEAST_SWEEPS, _MOST_SWEEPS))):
        current = current - current[plant.fresh][plant.owner]
        after = sweep(current)
        change = after - current
        least = np.minimum.reduceat(change, plant.first)
        if (np.maximum.reduceat(change, plant.first) - least).sum() <= _ACCURACY * least.sum():
            break
        current = current + _STEP * change
    if plant.is_average:
        return PartValues(values, np.maximum(least, 0.0) / plant.length)
    return PartValues(values, np.maximum(after[start] + least * discount / (1 - discount), 0.0))


def refund(plant: Dynamics, split: Split) -> float:
    """The most that the prices of the crew and of risk can have added to a policy's cost."""
    risk = -split.risk_price * plant.model._log_floor if split.risk_price else 0.0
    return (split.crew_price * plant.crew + risk) * weight_of(plant)


def weight_of(plant: Dynamics) -> float:
    """The discounted number of periods; 1 for a long-run average."""
    discount, periods = plant.discount, plant.model.periods
    if discount == 1:
        return periods or 1.0
    return (1 - (0.0 if periods is None else discount**periods)) / (1 - discount)


class _Step:
    """The Bellman operator of one period."""

    def __init__(self, now: Tables, split: Split) -> None:
        plant = now.plant
        self.now, self.split, self.fresh = now, split, plant.fresh[plant.owner]
        self.running = now.running.copy()
        if split.risk_price:
            self.running -= split.risk_price * now.log_reliability
        self.price = (now.least_prices + split.crew_price)[plant.owner] + now.surcharge
        self.setup = (split.shares * now.setup)[plant.owner]
        if split.opportunity is None:
            if "doubts" not in now.derived:
                now.derived["doubts"] = _doubtful_chances(now)
            self.running[_blurred(plant)] = 0.0
        elif plant.model.maintain == "on_failure" and not plant.model.min_reliability:
            self.setup = np.where(now.occasion, self.setup, np.inf)

    def backup(self, following: Floats) -> Floats:
        now, plant, chance = self.now, self.now.plant, self.split.opportunity
        onward = now.moves @ following
        if chance is None:
            slots, low, high = now.derived["doubts"]
            lasting = following[plant.aged[slots]]
            loss = following[plant.first[plant.owner[slots]]] - lasting
            onward[slots] = lasting + np.minimum(low * loss, high * loss)
        kept = self.running + plant.discount * onward
        replaced = self.price + kept[self.fresh]
        alone = np.minimum(kept, replaced + self.setup)
        return alone + chance * (np.minimum(kept, replaced) - alone) if chance else alone


def _blurred(plant: Dynamics) -> list[int]:
    pairs = zip(plant.ladders, plant.first, strict=True)
    return [first + slot for ladder, first in pairs for slot in ladder.blurred]


def _doubtful_chances(now: Tables) -> tuple[Any, Floats, Floats]:
    """The slots whose chance of failing is only known to lie in a range, and those ranges."""
    plant = now.plant
    high = -np.expm1(now.log_reliability)
    low = high.copy()
    for ladder, first in zip(plant.ladders, plant.first, strict=True):
        for slot in ladder.blurred:
            assert isinstance(ladder, LifeLadder)
            low[first + slot], high[first + slot] = ladder.failure_range(slot, now.phase)
    if plant.model.failures != "independent":  # it does fail if all the others last
        worst = np.maximum.reduceat(np.where(now.is_due, 0.0, high), plant.first)
        logs = np.log(np.maximum(1 - worst, 1e-300))
        others_last = np.exp(np.maximum(logs.sum() - logs, plant.model._log_floor))
        low *= others_last[plant.owner]
    slots = np.flatnonzero(low < high)
    return slots, low[slots], high[slots]
