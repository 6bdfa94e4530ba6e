"""A continuous life as the group model needs it: its range, its shape, and its inverse.

A part's exposure is its cumulative hazard, -log S. It fails when the exposure that it has met
passes a standard exponential draw.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maintmodels.arrays import Floats
from maintmodels.reliability.lives import Life

#: A part outlives this much further exposure with a chance of 4e-18.
TAIL = 40.0
#: A hazard that changes by less than this share counts as level.
_NOISE = 1e-6
_ALL_SCALES = 10.0 ** np.arange(-100, 101)
_STEPS = np.linspace(0, 1, 65)
#: Shares of a span of time, dense enough for what happens at its start and all along it.
PROBES = np.union1d(np.geomspace(1e-12, 1, 600), np.linspace(0, 1, 400))


def exposure(life: Life, age: ArrayLike, time: ArrayLike) -> Floats:
    """What a part of this age meets within this time; finite even past its longest life."""
    met = -life._log_reliability(np.asarray(age, float), np.asarray(time, float))
    return np.where(np.asarray(time) > 0, np.minimum(met, 1e6), 0.0)


def time_to_meet(life: Life, age: float, amount: float) -> float:
    """The time in which a part of this age meets `amount` of exposure."""
    times = _ALL_SCALES
    for _ in range(4):
        after = np.clip(np.searchsorted(exposure(life, age, times), amount), 1, len(times) - 1)
        times = times[after - 1] + _STEPS * (times[after] - times[after - 1])
    return float(times[-1])


class HazardTable:
    """The hazard at all ages that matter, for new parts and for those up to the age `oldest`."""

    def __init__(self, life: Life, oldest: float) -> None:
        self.life = life
        self.longest = time_to_meet(life, 0.0, TAIL)
        ages = self.longest * PROBES[1:]
        if oldest > 0:
            ages = np.union1d(ages, oldest + time_to_meet(life, oldest, TAIL) * PROBES)
        self.ages = ages[np.isfinite(life.log_survival(ages))]
        self.rates = life.hazard_rate(self.ages)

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
        """An age at which the hazard has reached `rate`, or else the last that matters."""
        reached = np.flatnonzero(self.rates >= rate)
        return float(self.ages[reached[0] if reached.size else -1])


class RemainingLife:
    """Turns exposures into the times in which a part of one age meets them."""

    def __init__(self, life: Life, age: float) -> None:
        shares = np.union1d(np.geomspace(1e-30, 1, 6000), np.linspace(0, 1, 6000)[1:])
        times = time_to_meet(life, age, TAIL) * shares
        met = np.maximum(exposure(life, age, times), 1e-300)
        self._logs = np.log(met), np.log(times)  # a straight line for a Weibull

    def __call__(self, amounts: Floats) -> Floats:
        return np.exp(np.interp(np.log(np.maximum(amounts, 1e-299)), *self._logs))


class Spell(NamedTuple):
    """Parts left running until one fails or a time is up. All three figures are discounted."""

    duration: float
    failure: float
    survival: float


def spell(life: Life, rate: float, age: float, time: float, parts: int = 1) -> Spell:
    """For `parts` of one age, by Gauss-Legendre quadrature."""
    time = min(time, time_to_meet(life, age, 2 * TAIL), 700 / rate if rate else math.inf)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    breaks = [end - age for end in life._breaks() if 0 < end - age < time]
    edges = np.unique([*time * PROBES, *time * np.geomspace(1e-40, 1e-12, 100), *breaks])
    half = np.diff(edges)[:, None] / 2
    times = edges[:-1, None] + half * (1 + nodes)
    met, last = parts * exposure(life, age, times), parts * float(exposure(life, age, time))
    present, at_end = half * weights * np.exp(-rate * times), math.exp(-rate * time)
    # By parts, so that a rare failure is not the difference of two numbers near 1.
    failure = -at_end * math.expm1(-last) - rate * float((present * np.expm1(-met)).sum())
    return Spell(float((present * np.exp(-met)).sum()), failure, at_end * math.exp(-last))
