"""An age limit for parts that have none, over an infinite horizon.

Forcing a replacement at some age leaves a true policy, so its value is true. The optimum can be
better only through the periods that a part would spend past that age. Their weight is the exposure;
each can save at most the dearest period's cost plus the spread of the values.

Under a crew limit, a part that outlasts that age counts as failed instead, so that it may wait.
"""

import math

import numpy as np

from maintmodels.core.errors import TooLargeError
from maintmodels.inspection.crack_ages import BASE, DOWN, Track
from maintmodels.inspection.dynamics import Inspected
from maintmodels.system.amounts import entries

#: In periods. The states grow with its square.
MAX_FORCED_AGE = 3000
#: Ages, as multiples of the limit, at which the chance to get there is taken.
_LADDER = 1.1 ** np.arange(300)


def limit_ages(plant: Inspected, risk: float) -> float:
    """Give each part without a `max_age` one whose exposure is below `risk`. Returns their sum."""
    total = 0.0
    for track in plant.tracks:
        if plant.model.periods is None and math.isinf(track.oldest):
            limit = track.start % DOWN // BASE + 2
            while limit <= MAX_FORCED_AGE and (exposure := _exposure(track, limit)) > risk:
                limit = math.ceil(1.05 * limit)
            if limit > MAX_FORCED_AGE:
                raise TooLargeError(
                    f"{track.part.name!r} may run for more than {MAX_FORCED_AGE:,} periods, and "
                    "that still counts. Give it a `max_age`, or use a longer `step` or `periods`."
                )
            track.oldest, total = limit, total + exposure
    return total


def most_saved(plant: Inspected, spread: float) -> float:
    """In one period past the limit. `spread` is that of the values at the start of the cycle."""
    dearest, discount = _dearest_period(plant), plant.model.discount_factor
    within_cycle = spread + plant.length * dearest
    return within_cycle if discount == 1 else min(within_cycle, dearest / (1 - discount))


def _dearest_period(plant: Inspected) -> float:
    costs = []
    for stage in map(plant.stage, range(plant.length)):
        money = [stage.action_costs, *(axis.costs for axis in stage.axes)]
        costs.append(sum(float(own.max(where=own < np.inf, initial=0.0)) for own in money))
    return max(costs)


def _exposure(track: Track, limit: int) -> float:
    """A part that is never inspected lasts longest, and at most one is fitted in each period."""
    discount = track.model.discount_factor
    usage = track.model.step * np.array(entries(track.part.usage_rate))
    ages = np.floor(limit * _LADDER)
    # However the cycle of usage falls, a part of these ages has run at least its whole rounds.
    cycles = ages // len(usage) * usage.sum()

    def periods_past(periods: int, age: float, last: float) -> float:
        now, known = np.full(len(ages), age), np.full(len(ages), last)
        then = np.maximum(cycles, age)
        weights = track.risk((now, known), (then, known)).none * discount ** (ages - periods)
        return float(weights[:-1] @ np.diff(ages))

    age, last, _ = track.history(np.array(track.start), 0)
    first = periods_past(track.start % DOWN // BASE, float(age), float(last))
    return first + periods_past(0, 0.0, 0.0) / (1 - discount or 1.0)
