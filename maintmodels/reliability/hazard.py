"""A life in continuous time: its cumulative hazard, that function's inverse, and integrals.

A part of age a has the cumulative hazard H(a, t) = -log S(a + t) / S(a) over a time t. It fails
when H passes a standard exponential draw, so the inverse of H samples its remaining life.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maintmodels.core.arrays import Floats
from maintmodels.reliability.landmarks import landmarks, rounding_of
from maintmodels.reliability.lives import Life

#: A part outlives this much further cumulative hazard with a probability of 4e-18.
TAIL = 40.0
#: A hazard that changes by less than this share counts as constant.
_NOISE = 1e-6
#: What a life's tail adds to its mean is left out from this share of the median on.
_TAIL_SHARE = 1e-13
#: `PROBES` resolve a life up to so many times its median.
_SHORT_SPAN = 1e3
_ALL_SCALES = 10.0 ** np.arange(-100, 101)
_STEPS = np.linspace(0, 1, 65)
#: Shares of a span of time, dense enough for what happens at its start and all along it.
PROBES = np.union1d(np.geomspace(1e-12, 1, 600), np.linspace(0, 1, 400))


def cumulative_hazard(life: Life, age: ArrayLike, time: ArrayLike) -> Floats:
    """H(age, time), which is kept finite even past the longest life."""
    hazards = -life.log_reliability(np.asarray(age, float), np.asarray(time, float))
    return np.where(np.asarray(time) > 0, np.minimum(hazards, 1e6), 0.0)


def inverse_cumulative_hazard(life: Life, age: float, amount: float) -> float:
    """The time t at which H(age, t) reaches `amount`."""
    times = _ALL_SCALES
    for _ in range(4):
        hazards = cumulative_hazard(life, age, times)
        after = min(max(int(hazards.searchsorted(amount)), 1), len(times) - 1)
        times = times[after - 1] + _STEPS * (times[after] - times[after - 1])
    return float(times[-1])


class RenewalCycle(NamedTuple):
    """Parts left running until one fails or a time is up. Each of these is discounted."""

    duration: float
    #: The probabilities of the two endings.
    failure: float
    survival: float


class HazardTable:
    """The hazard at all ages that matter, for new parts and for those up to the age `oldest`."""

    def __init__(self, life: Life, oldest: float) -> None:
        self.life, self.median = life, inverse_cumulative_hazard(life, 0.0, math.log(2))
        self.longest = self.time_left(0.0)
        ages = self.probes(self.longest)
        if oldest > 0:
            ages = np.union1d(ages, oldest + self.probes(self.time_left(oldest)))
        self.landmarks, self.corners = landmarks(life, ages)
        self.ages, self.rates = _rates(life, np.union1d(ages[1:], self.landmarks))

    def time_left(self, age: float) -> float:
        """After this, neither the probability to last nor the rest of the mean life counts."""
        for amount in TAIL * 2 ** np.arange(5):
            time = inverse_cumulative_hazard(self.life, age, amount)
            if time * math.exp(-amount) <= _TAIL_SHARE * self.median:
                break
        return time

    def horizon(self, age: float, rate: float) -> float:
        """`time_left`, or the time after which a discount of this rate leaves nothing."""
        return min(self.time_left(age), 700 / rate if rate else math.inf)

    @property
    def has_long_tail(self) -> bool:
        return self.longest > _SHORT_SPAN * self.median

    @property
    def has_mean(self) -> bool:
        """Whether the mean life is finite, and gathered within `longest`."""
        lasts = math.exp(-cumulative_hazard(self.life, 0.0, self.longest))
        return self.longest * lasts <= _TAIL_SHARE * self.median

    def rare_age(self, oldest: float, share: float) -> float:
        """An age whose probability, times the time to it, is at most this share of the median."""
        times = self.probes(self.time_left(oldest))
        counts = times * np.exp(-cumulative_hazard(self.life, oldest, times)) > share * self.median
        return oldest + float(times[min(np.flatnonzero(counts).max(initial=0) + 1, len(times) - 1)])

    def probes(self, end: float) -> Floats:
        """Times from 0 to `end`, dense enough for a smooth hazard."""
        if end <= _SHORT_SPAN * self.median:
            return end * PROBES
        first = 1e-12 * self.median
        return np.union1d(end * PROBES, np.geomspace(first, end, int(50 * math.log10(end / first))))

    def resolved(self, times: Floats, ages: ArrayLike = 0.0) -> Floats:
        """With the times added at which parts of these ages reach a landmark."""
        return with_times_until(times, ages, self.landmarks)

    @property
    def ever_rises(self) -> bool:
        return bool((self.rates > np.minimum.accumulate(self.rates) * (1 + _NOISE)).any())

    def first_fall(self, up_to: float) -> float | None:
        """The first age at which the hazard falls. What it does above `up_to` doesn't count."""
        rates = np.minimum(self.rates, up_to)
        peaks = np.maximum.accumulate(rates)
        falls = np.flatnonzero(rates < peaks * (1 - _NOISE))
        return float(self.ages[falls[0] - 1]) if falls.size else None

    def age_of_rate(self, rate: float) -> float:
        """An age from which the hazard is at least `rate`, or else the last that matters."""
        below = np.flatnonzero(self.rates < rate)
        return float(self.ages[min(below[-1] + 1, len(self.ages) - 1) if below.size else 0])

    def cycle(self, rate: float, age: float, time: float, parts: int = 1) -> RenewalCycle:
        """For `parts` of one age, by Gauss-Legendre quadrature."""
        time = min(time, self.horizon(age, rate))
        nodes, weights = np.polynomial.legendre.leggauss(8)
        edges = np.union1d(self.probes(time), time * np.geomspace(1e-40, 1e-12, 100))
        edges = self.resolved(edges, age)
        half = np.diff(edges)[:, None] / 2
        times = edges[:-1, None] + half * (1 + nodes)
        hazards = parts * cumulative_hazard(self.life, age, times)
        last = parts * float(cumulative_hazard(self.life, age, time))
        present, at_end = half * weights * np.exp(-rate * times), math.exp(-rate * time)
        # By parts, so that a rare failure is not the difference of two numbers near 1.
        failure = -at_end * math.expm1(-last) - rate * float((present * np.expm1(-hazards)).sum())
        return RenewalCycle(
            float((present * np.exp(-hazards)).sum()), failure, at_end * math.exp(-last)
        )


def time_until(age: ArrayLike, later: ArrayLike) -> Floats:
    """Rounded so as not to pass the age `later`, after which the hazard may be infinite."""
    time = np.subtract(later, age)
    return np.where(np.add(age, time) > later, np.nextafter(time, -np.inf), time)


def with_times_until(times: Floats, ages: ArrayLike, later: Floats) -> Floats:
    """Add the times in which the `ages` reach the `later` ones, within the range of `times`."""
    if not later.size:
        return times
    added = time_until(np.reshape(ages, (-1, 1)), later)
    return np.union1d(times, added[(added > times[0]) & (added < times[-1])])


def _rates(life: Life, ages: Floats) -> tuple[Floats, Floats]:
    """Ages that a part can reach, and the hazard there.

    Unless the life is smooth, each age is followed by the mean hazard up to the next. That shows
    what lies between them, an atom too.
    """
    hazards = -life.log_survival(ages)
    is_reached = hazards < np.inf
    if life.is_smooth():
        return ages[is_reached], life.hazard_rate(ages[is_reached])
    increments = np.diff(np.minimum(hazards, 1e6), append=0.0)
    means = increments / np.diff(ages, append=np.inf)
    is_accurate = _NOISE * increments > 10 * rounding_of(hazards)
    # Rounding of the ages themselves spoils the mean over a very short interval, but for an atom.
    is_wide = _NOISE * np.diff(ages, append=np.inf) > 1e-14 * ages
    if not life.survival_jumps():
        is_accurate &= is_wide
    is_kept = np.column_stack([is_reached, is_accurate])
    rates = np.column_stack([life.hazard_rate(ages), means])
    return np.column_stack([ages, ages])[is_kept], rates[is_kept]


class RemainingLife:
    """The inverse of H for one age, tabulated for many draws."""

    def __init__(self, hazard: HazardTable, age: float) -> None:
        shares = np.union1d(np.geomspace(1e-30, 1, 6000), np.linspace(0, 1, 6000)[1:])
        times = inverse_cumulative_hazard(hazard.life, age, TAIL) * shares
        if hazard.has_long_tail:
            times = np.union1d(times, np.geomspace(1e-30 * hazard.median, times[-1], 6000))
        times = hazard.resolved(times, age)
        if hazard.landmarks.size:
            times = np.union1d(times, np.linspace(times[:-1], times[1:], 8, endpoint=False))
        hazards = np.maximum.accumulate(
            np.maximum(cumulative_hazard(hazard.life, age, times), 1e-300)
        )
        self._logs = np.log(hazards), np.log(times)  # a straight line for a Weibull

    def __call__(self, amounts: Floats) -> Floats:
        return np.exp(np.interp(np.log(np.maximum(amounts, 1e-299)), *self._logs))
