"""Whole plans near the relaxed controls of the outage NLP."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InfeasibleError
from maintmodels.outage.dynamics import Calendar, Plan
from maintmodels.system.wear import Wear

#: A control further than this from 0 and 1 is fractional.
WHOLE_WITHIN = 1e-4
#: A running sum of controls makes a replacement once it is this near to the next whole number.
_LEADS = (0.5, 0.25, 0.75)
#: An age may pass the relaxation's greatest by this share of what a period uses.
_AGE_SLACK = 0.1


def plans(calendar: Calendar, controls: Floats) -> list[Plan]:
    """Each rounding as it is, and with no part older than it gets in the relaxation.

    A life with an end needs the second: one period too late is a sure failure.
    """
    limits = [_age_limit(wear, own) for wear, own in zip(calendar.wear, controls, strict=True)]
    found = []
    for chosen in _roundings(controls):
        plan = {
            date: calendar.completed(sum(1 << i for i in np.flatnonzero(chosen[:, date]).tolist()))
            for date in np.flatnonzero(chosen.any(axis=0) & calendar.is_open).tolist()
        }
        found.append(calendar.repaired(plan))
        with suppress(InfeasibleError):
            found.append(calendar.repaired(plan, limits))
    return [plan for i, plan in enumerate(found) if plan not in found[:i]]


def _roundings(controls: Floats) -> Iterator[NDArray[np.bool_]]:
    """To the nearest, down, and by running sums, which gather a replacement that is spread thin."""
    yield controls > 0.5
    yield controls > 1 - WHOLE_WITHIN
    for lead in _LEADS:
        yield np.diff(np.floor(controls.cumsum(axis=1) + lead), axis=1, prepend=0) > 0


def _age_limit(wear: Wear, controls: Floats) -> float:
    """Just above the greatest age under these controls, but within `max_age`."""
    age, greatest = wear.start_age, 0.0
    for control, usage in zip(controls.tolist(), wear.usage.tolist(), strict=True):
        age *= 1 - control
        greatest = max(greatest, age)
        age += usage
    return min(greatest + _AGE_SLACK * wear.usage.max(), wear.due)
