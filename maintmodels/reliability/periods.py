"""A life over one period, whose first and last ages are sums that carry rounding errors.

Three periods of 0.1 end at the age 0.30000000000000004. If a failure-free period ends at 0.3 and
the hazard is infinite there, that error alone would make a failure likely. So an age within
rounding of such a point counts as the point itself.
"""

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.validation import ROUNDING
from maintmodels.reliability.lives import Discrete, Life


def log_reliability(
    life: Life, age: Floats, usage: float | Floats, share: Floats | float = 1.0
) -> Floats:
    """The log of the probability to last a period that uses `usage`, or that `share` of it."""
    breaks = np.sort(life.density_breaks())
    if not breaks.size or isinstance(life, Discrete):
        return life.log_reliability(age, share * usage)
    begin, end = _aligned(age, breaks), _aligned(age + usage, breaks)
    later = np.where(share == 1, end, np.minimum(begin + share * usage, end))
    return life.log_survival_between(begin, later)


def _aligned(ages: Floats, breaks: Floats) -> Floats:
    above = np.searchsorted(breaks * (1 + ROUNDING), ages).clip(max=len(breaks) - 1)
    return np.where(np.abs(ages - breaks[above]) <= ROUNDING * breaks[above], breaks[above], ages)
