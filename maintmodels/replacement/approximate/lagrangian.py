"""Each part as a problem of its own, all solved side by side.

A part pays its share of the set-up cost and of the operations whenever it is replaced, and may be
replaced in any period. The crew limit and the floor are lifted, and priced instead. Any policy of
the plant is then a policy of each part at no greater cost in all, so the sum of the parts' optima,
less what the prices earn back, is a lower bound.

Where only the first failure counts, a part is spared some share of its chance of failing. That
share is at most the chance that another part fails. So a part may choose it, but pays for it, and
each failure earns back what all the others would pay for being spared altogether.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.core.limits import require_memory
from maintmodels.core.timer import Timer
from maintmodels.replacement.chain import LifeLadder
from maintmodels.replacement.dynamics import Dynamics, States, Tables
from maintmodels.replacement.truncation import tail_slots, weight_of

#: Slots times sweeps for one solve. The bounds hold whenever it stops.
_WORK, _LEAST_SWEEPS, _MOST_SWEEPS = 2e7, 10, 3000
_ACCURACY = 1e-6
#: What rounding can do to a value in one period, relative to the terms that it is summed from.
BACKUP_ROUNDING = 16 * float(np.finfo(float).eps)
#: Part of each step is left out, so that the values of fixed lives don't go round in circles.
_STEP = 0.8
#: Where the sweeps would not last so many lifespans, the first few are policy iterations.
#: Otherwise those come after so many lifespans, if the values have not converged by then.
_LIFESPANS, _POLICY_ITERATIONS = 20, 25


@dataclass(frozen=True)
class Split:
    """How the parts are charged for what they share."""

    #: Of the set-up cost, by part. They sum to 1 in a bound.
    shares: Floats
    #: For each replacement, and for each unit of -log reliability in a period.
    crew_price: float = 0.0
    risk_price: float = 0.0
    #: For being spared a failure, as a multiple of the part's usual cost in a period.
    spare_price: float = 0.0
    #: Not for a bound: the chance that others pay the set-up. None asks for a bound.
    opportunity: float | None = None


@dataclass(frozen=True)
class PartValues:
    #: [period, slot]. Over an infinite horizon, up to a constant for each part.
    values: Floats
    #: A bound on each part's cost from its start; per period, if that is an average.
    lower: Floats


def solve_parts(
    plant: Dynamics, split: Split, timer: Timer | None = None, guess: PartValues | None = None
) -> PartValues:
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
        first = sweep(np.zeros(plant.slots))[start]
        return PartValues(values, first - _rounding(plant, split, values))
    current = np.zeros(plant.slots) if guess is None else guess.values[0]
    work = (plant.slots + 2000) * plant.length
    sweeps = int(np.clip(_WORK / work, _LEAST_SWEEPS, _MOST_SWEEPS))
    patience = _LIFESPANS * plant.lifespan if sweeps >= _LIFESPANS * plant.lifespan else 0
    for done in range(sweeps):
        current = current - current[plant.fresh][plant.owner]
        after = sweep(current)
        change = after - current
        least = np.minimum.reduceat(change, plant.first)
        spread = (np.maximum.reduceat(change, plant.first) - least).sum()
        is_late = timer is not None and timer.expired and done * plant.length >= _LEAST_SWEEPS
        if spread <= _ACCURACY * np.abs(least).sum() or is_late:
            break
        if steps and patience <= done < patience + _POLICY_ITERATIONS:
            current = current + steps[0].summed_up(current, change - least[plant.owner])
        else:
            current = current + _STEP * change
    rounding = _rounding(plant, split, np.vstack([values, after - change]))
    if plant.is_average:
        lower = (least - rounding) / plant.length
    else:  # MacQueen's bound, over whole cycles
        later_cycles = 1 / math.expm1(min(-plant.length * math.log(plant.discount), 700))
        lower = after[start] - rounding + (least - rounding) * later_cycles
    return PartValues(values, lower if split.spare_price else np.maximum(lower, 0.0))


def _rounding(plant: Dynamics, split: Split, values: Floats) -> Floats:
    """By part, the most that rounding can have added to a value in one sweep."""
    largest = np.maximum.reduceat(np.abs(values).max(axis=0), plant.first)
    if split.spare_price:
        largest = largest + split.spare_price * max(
            _usual_costs(plant.at(t)).sum() for t in range(plant.cycle)
        )
    widths = np.array([ladder.targets.shape[1] for ladder in plant.ladders])
    return BACKUP_ROUNDING * plant.length * largest * (widths / 16).clip(1)


def refund(plant: Dynamics, split: Split) -> float:
    """The most that the prices of the crew and of risk can have added to a policy's cost."""
    risk = -split.risk_price * plant.model.log_floor if split.risk_price else 0.0
    return (split.crew_price * plant.crew + risk) * weight_of(plant) * (1 + BACKUP_ROUNDING)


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
                now.derived["tails"] = tail_slots(plant)
                now.derived["doubts"] = _doubtful_chances(now)
                now.derived["access"] = np.zeros(plant.parts)
                for link in plant.links:
                    now.derived["access"][link.positions] = link.access_shares(now.phase)
            self.price += now.derived["access"][plant.owner]
            self.running[now.derived["tails"]] = 0.0
            self.spare_prices = split.spare_price * _usual_costs(now)
        elif plant.model.maintain == "on_failure" and not plant.model.min_reliability:
            self.setup = np.where(now.occasion, self.setup, np.inf)

    def backup(self, following: Floats) -> Floats:
        kept, replaced, _ = self._options(following)
        alone, chance = np.minimum(kept, replaced + self.setup), self.split.opportunity
        return alone + chance * (np.minimum(kept, replaced) - alone) if chance else alone

    def summed_up(self, following: Floats, costs: Floats) -> Floats:
        """What `costs` come to over time, under the decisions that are best for `following`."""
        from scipy.sparse.linalg import splu

        plant, moves = self.now.plant, self.now.moves
        kept, replaced, failing = self._options(following)
        if self.split.opportunity is None:
            slots = self.now.derived["doubts"].slots
            more = failing + np.expm1(self.now.log_reliability[slots])
            targets = np.append(plant.first[plant.owner[slots]], plant.aged[slots])
            entries = np.append(more, -more), (np.tile(slots, 2), targets)
            moves = moves + sparse.csr_array(entries, moves.shape)
        at_a_stop = (self.split.opportunity or 0.0) * (replaced < kept)
        renewed = np.where(replaced + self.setup < kept, 1.0, at_a_stop)[:, None]
        moves = moves * (1 - renewed) + moves[self.fresh] * renewed
        system = sparse.eye_array(plant.slots) - min(plant.discount, 1 - 1e-8) * moves
        # From the oldest age down, the equations are all but triangular.
        backwards = sparse.csc_array(sparse.csr_array(system)[::-1, ::-1])
        factors = splu(backwards, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
        return factors.solve(costs[::-1])[::-1]

    def _options(self, following: Floats) -> tuple[Floats, Floats, Any]:
        """The cost if kept, and if replaced at others' stop; the chances taken where in doubt."""
        now, plant, failing = self.now, self.now.plant, None
        onward = plant.discount * (now.moves @ following)
        if self.split.opportunity is None:
            slots, low, high, most_spared = now.derived["doubts"]
            parts = plant.owner[slots]
            prices = self.spare_prices[parts]
            lasting = plant.discount * following[plant.aged[slots]]
            loss = plant.discount * following[plant.first[parts]] - lasting
            loss -= self.spare_prices.sum() - prices
            failing = np.where(loss > 0, low, high)
            spared = most_spared * (failing * loss > prices)
            failing *= 1 - spared
            onward[slots] = lasting + failing * loss + spared * prices
        kept = self.running + onward
        return kept, self.price + kept[self.fresh], failing


class _Doubts(NamedTuple):
    """The slots whose chance of failing is not known for sure."""

    slots: States
    #: The range of a part's own chance, and the greatest share of it that it can be spared.
    low: Floats
    high: Floats
    most_spared: Floats


def _usual_costs(now: Tables) -> Floats:
    """By part, roughly what its failures cost in a period if it runs to failure."""
    plant = now.plant
    costs = now.least_prices + now.surcharge[plant.first] + now.setup / plant.parts
    return plant.has_life * costs / plant.remaining[plant.fresh].clip(1)


def _doubtful_chances(now: Tables) -> _Doubts:
    plant = now.plant
    high = -np.expm1(now.log_reliability)
    low = high.copy()
    for ladder, first in zip(plant.ladders, plant.first, strict=True):
        for slot in ladder.blurred:
            assert isinstance(ladder, LifeLadder)
            low[first + slot], high[first + slot] = ladder.failure_range(now.phase)
    most_spared = np.zeros(plant.slots)
    if plant.model.failures != "independent":  # it does fail if all the others last
        is_never_kept = now.is_due & ~tail_slots(plant)
        worst = np.maximum.reduceat(np.where(is_never_kept, 0.0, high), plant.first)
        logs = np.log(np.maximum(1 - worst, 1e-300))
        others_last = np.exp(np.maximum(logs.sum() - logs, plant.model.log_floor))
        most_spared = 1 - others_last[plant.owner]
    is_shared = (high > 0) & (plant.model.failures != "independent")
    slots = np.flatnonzero((low < high) | is_shared)
    return _Doubts(slots, low[slots], high[slots], most_spared[slots])
