"""How a part of an outage model ages.

Its state is the period in which it was last replaced, so usage that varies needs no grid of ages.
"""

import math
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats, Ints, partial_sums
from maintmodels.reliability.periods import log_reliability
from maintmodels.system.amounts import varies
from maintmodels.system.components import Component

#: Stands for the hazard of a sure failure, so that sums stay finite. Its survival is exactly 0.
SURE = 800.0


class Wear:
    """One part's age and hazard in a period, given the period of its last replacement."""

    def __init__(self, part: Component, usage: Floats, age: float) -> None:
        assert part.life is not None
        self.life = part.life.on_grid(usage[0]) if usage[0] else part.life
        self.usage = usage
        self.start_age = age
        self.due = part.due_age
        count = len(usage)
        #: The `last` of a part that has not been replaced. It indexes the second half of a table.
        self.never = -count
        self._periods = periods = np.arange(count)
        is_steady = not varies(part.usage_rate)
        used = periods * usage[0] if is_steady else partial_sums(usage[:-1])
        self._used = np.concatenate([used, np.full(count, -age)])
        self._by_age: Floats | None = None
        if is_steady:
            self._by_age = np.concatenate([self.hazard(last, periods) for last in (0, self.never)])

    def age(self, last: Any, periods: Any) -> Floats:
        """After the period's replacements."""
        return self._used[periods] - self._used[last]

    def hazard(self, last: Any, periods: Any) -> Floats:
        """Minus the logarithm of the probability to last the period."""
        if self._by_age is not None:
            return self._by_age[periods - last]
        age, usage = self.age(last, periods), self.usage[periods]
        return np.minimum(-log_reliability(self.life, age, usage), SURE)

    def first_at_age(self, last: Ints, limit: float) -> int | None:
        """The first period in which the part is kept at this age, given `last` for each period."""
        if limit == math.inf:
            return None
        is_reached = self.age(last, self._periods) >= limit
        return int(is_reached.argmax()) if is_reached.any() else None

    def oldest_allowed(self) -> Floats:
        """In each period, the greatest age that a whole plan gives the part within its `max_age`.

        It is the limit itself until the part could be overdue.
        """
        periods = self._periods
        used = self._used[periods]
        earliest = np.searchsorted(used, used - self.due, "right")
        can_be_overdue = self.age(self.never, periods) >= self.due
        return np.where(can_be_overdue, self.age(np.minimum(earliest, periods), periods), self.due)
