"""A part's hazard over one period as a smooth expression in its age, for the outage NLP.

Weibull and exponential lives have a closed form. For any other life, which may jump or end, and for
an extremely steep one, the hazard is interpolated between the ages that whole plans can lead to.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.reliability.lives import Exponential, Weibull
from maintmodels.system.wear import Wear

MOST_KNOTS = 16
#: A shape below 2 gives H no second derivative at age 0. It is rounded off this near, in periods.
_ROUNDED_OFF = 1e-5
#: Ages that stay below this share of the life's scale would be lost in Ipopt's tolerance.
_LEAST_SHARE = 1e-3
#: A closed form that passes this can overflow, and crash Ipopt's linear solver.
_IPOPT_INFINITY = 1e19
#: Stands for a sure failure: it leaves 5e-5 of the survival. With less, Ipopt loses its way.
_MOST_HAZARD = 10.0
#: In choosing knots, hazards count as equal below this share of the period's median one.
_NEGLIGIBLE_SHARE = 0.1


class Hazard:
    """Ages and usage are in multiples of `scale`."""

    def __init__(self, wear: Wear, scale: float) -> None:
        self.wear, self.scale = wear, scale
        self.usage = wear.usage / scale

    def in_period(self, age: Any, period: int) -> Any:
        """Minus the logarithm of the probability to last the period."""
        raise NotImplementedError


def hazard_of(wear: Wear) -> Hazard:
    life, greatest = wear.life, _greatest_age(wear)
    if -life.log_survival(greatest) < _IPOPT_INFINITY:
        if isinstance(life, Weibull):
            return ClosedForm(wear, life.shape, life.scale)
        if isinstance(life, Exponential):
            return ClosedForm(wear, 1.0, life.mean)
    return Interpolated(wear, greatest)


class ClosedForm(Hazard):
    """H(age + usage) - H(age), with the cumulative hazard H of a Weibull life."""

    def __init__(self, wear: Wear, shape: float, life_scale: float) -> None:
        greatest = _greatest_age(wear)
        super().__init__(wear, life_scale if greatest >= _LEAST_SHARE * life_scale else greatest)
        self._shape = shape
        self._factor = (self.scale / life_scale) ** shape
        self._smoothing = float(_ROUNDED_OFF * self.usage[self.usage > 0].min(initial=1.0)) ** 2

    def in_period(self, age: Any, period: int) -> Any:
        usage = self.usage.item(period)
        if self._shape == 1:
            return self._factor * usage
        return self._factor * (self._cumulative(age + usage) - self._cumulative(age))

    def _cumulative(self, age: Any) -> Any:
        """Defined below 0 as well, where Ipopt may stray on its way."""
        if self._shape >= 2:
            return abs(age) ** self._shape
        return age * (age**2 + self._smoothing) ** ((self._shape - 1) / 2)


class Interpolated(Hazard):
    """Cubic pieces that keep the hazard's monotonicity, and straight lines beyond their ends."""

    def in_period(self, age: Any, period: int) -> Any:
        from scipy.interpolate import PchipInterpolator

        ages, hazards = _knots(*self._reachable(period))
        if not np.ptp(hazards):
            return hazards.item(0)
        spline = PchipInterpolator(ages, hazards)
        first_slope, last_slope = spline(ages[[0, -1]], 1).tolist()
        # By how much the age is past each knot, or 0.
        past = [(age - knot + abs(age - knot)) / 2 for knot in ages.tolist()]
        hazard = hazards.item(0) + first_slope * (age - past[0]) + last_slope * past[-1]
        for (begin, end), piece in zip(pairwise(past), spline.c[:3].T.tolist(), strict=True):
            if any(piece):
                cubic, square, linear = piece
                within = begin - end
                hazard += within * (linear + within * (square + within * cubic))
        return hazard

    def _reachable(self, period: int) -> tuple[Floats, Floats]:
        """The ages that whole plans lead to, up to the first overdue one, and their hazards."""
        wear = self.wear
        lasts = np.append(np.arange(period + 1), wear.never)
        ages, places = np.unique(wear.age(lasts, period), return_index=True)
        count = np.searchsorted(ages, wear.due) + 1
        hazards = wear.hazard(lasts[places[:count]], period)
        return ages[:count] / self.scale, np.minimum(hazards, _MOST_HAZARD)


def _knots(ages: Floats, hazards: Floats) -> tuple[Floats, Floats]:
    """The two ends, and then each time the point that straight lines miss by the largest share."""
    chosen = np.unique([0, len(ages) - 1])
    positive = hazards[hazards > 0]
    while len(positive) and len(chosen) < MOST_KNOTS:
        lines = np.interp(ages, ages[chosen], hazards[chosen])
        sizes = hazards + _NEGLIGIBLE_SHARE * np.median(positive)
        misses = np.abs(lines - hazards) / sizes
        if not misses.any():
            break
        chosen = np.union1d(chosen, misses.argmax())
    return ages[chosen], hazards[chosen]


def _greatest_age(wear: Wear) -> float:
    """At the end of the horizon, with no replacement; 1 for a new part that is never used."""
    return float(wear.start_age + wear.usage.sum()) or 1.0
