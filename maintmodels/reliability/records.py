"""Failure records, and the Kaplan-Meier estimate of survival from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats

_BINS = 1024


class Tally(NamedTuple):
    """Distinct ages above 0 in rising order, and the number of units at each."""

    ages: Floats
    counts: Floats

    @classmethod
    def of(cls, ages: Floats, counts: Floats) -> "Tally":
        kept = (ages > 0) & (counts > 0)
        if (counts[kept] == 1).all():  # a plain sort is several times faster
            distinct, totals = np.unique(ages[kept], return_counts=True)
            return cls(distinct, totals.astype(float))
        distinct, place = np.unique(ages[kept], return_inverse=True)
        return cls(distinct, np.bincount(place, counts[kept]).astype(float))

    def from_age(self, ages: Floats) -> Floats:
        """The units at each of these ages or later."""
        return np.append(np.cumsum(self.counts[::-1])[::-1], 0.0)[np.searchsorted(self.ages, ages)]

    def condensed(self) -> "Tally":
        """A few thousand ages, in no order, that give nearly the same sum of any smooth function.

        The log ages are cut into narrow bins. Two points stand for each, and share its first
        three moments: Gauss's rule, whose error falls with the fourth power of the width.
        """
        if len(self.ages) <= 4 * _BINS:
            return self
        logs = np.log(self.ages)
        even = np.searchsorted(logs, np.linspace(logs[0], logs[-1], _BINS, endpoint=False))
        firsts = np.union1d(even, np.linspace(0, len(logs) - 1, _BINS).astype(int))
        total = np.add.reduceat(self.counts, firsts)

        def mean(values: Floats) -> Floats:
            return np.add.reduceat(self.counts * values, firsts) / total

        centre = mean(logs)
        apart = logs - np.repeat(centre, np.diff(firsts, append=len(logs)))
        variance = np.maximum(mean(apart * apart), 1e-30)
        lean = mean(apart * apart * apart) / (2 * variance)
        reach = np.sqrt(variance + lean**2)
        points = np.concatenate([centre + lean - reach, centre + lean + reach])
        shares = np.concatenate([1 + lean / reach, 1 - lean / reach]) / 2
        return Tally(np.exp(points), np.tile(total, 2) * shares)


@dataclass(frozen=True)
class Records:
    """Units that were observed from an age of entry until they failed or were last seen running."""

    failed: Tally
    censored: Tally
    #: Without those that were observed from new.
    entered: Tally
    units: int
    #: The least age from which any unit was observed.
    earliest: float

    @classmethod
    def of(cls, age: Floats, failed: NDArray[np.bool_], entry: Floats, count: Floats) -> "Records":
        return cls(
            Tally.of(age[failed], count[failed]),
            Tally.of(age[~failed], count[~failed]),
            Tally.of(entry, count),
            int(count.sum()),
            float(entry.min(where=(count > 0) & (age > 0), initial=np.inf)),
        )

    @property
    def failures(self) -> int:
        return round(self.failed.counts.sum())

    @property
    def oldest(self) -> float:
        return max(self.failed.ages.max(initial=0), self.censored.ages.max(initial=0))

    def condensed(self) -> "Records":
        tallies = self.failed.condensed(), self.censored.condensed(), self.entered.condensed()
        return Records(*tallies, self.units, self.earliest)


def kaplan_meier(records: Records, quantile: float) -> dict[str, Floats]:
    """Survival from `records.earliest` to each age with a failure.

    The limits are Greenwood's, taken on log(-log S) so that they stay between 0 and 1, and
    `quantile` standard errors wide on each side.
    """
    ages, failures = records.failed
    at_risk = records.failed.from_age(ages) + records.censored.from_age(ages)
    at_risk -= records.entered.from_age(ages)
    with np.errstate(all="ignore"):  # there are no limits once no unit is left
        logs = np.cumsum(np.log1p(-failures / at_risk))
        error = np.sqrt(np.cumsum(failures / (at_risk * (at_risk - failures)))) / -logs
        lower, upper = (np.exp(logs * np.exp(sign * quantile * error)) for sign in (1, -1))
    return {
        "age": ages,
        "at_risk": at_risk.astype(np.int64),
        "failures": failures.astype(np.int64),
        "survival": np.exp(logs),
        "lower": lower,
        "upper": upper,
    }
