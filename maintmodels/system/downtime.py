"""The revenue that an outage's downtime loses."""

from typing import Literal

import numpy as np

from maintmodels.core.arrays import Floats, partial_sums

DowntimePrice = Literal["start", "covered"]


def lost_revenue(
    rates: Floats, step: float, downtime: Floats | float, price: DowntimePrice
) -> Floats:
    """For an outage at the start of each period, given the revenue rate of each.

    "start" charges all the downtime at the rate of the outage's period. "covered" charges each
    stretch of it at the rate of the period that it falls in, and past the horizon at the last rate.
    """
    if price == "start":
        return rates * downtime
    begins = np.arange(len(rates))
    ends = np.minimum(begins + np.floor(downtime / step), len(rates) - 1).astype(int)
    earned_before = step * partial_sums(rates)
    in_whole_periods = earned_before[ends] - earned_before[begins]
    remainder = downtime - step * (ends - begins)
    return in_whole_periods + rates[ends] * remainder
