"""How many periods a simulated run has, and what each of them counts."""

import math
from typing import NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.limits import MAX_PERIODS
from maintmodels.core.validation import FieldError

#: A discounted run ends when this share of the weight is left.
_LEFT_OVER = 1e-5
_EARLIER_ENDS = 32


class Cutoff(NamedTuple):
    #: For a long-run average they sum to 1.
    weights: Floats
    notes: tuple[str, ...] = ()
    #: The model's discount factor, where the run stands for an infinite horizon.
    discount: float | None = None

    def changes(self, costs: Floats) -> Floats:
        """How the weighted sum of these costs, one for each period, changes with the run's end.

        The error of a cut-off swings with the phase in which the run ends. Earlier ends have
        errors of both signs and no smaller, so the largest change is about as large as any.
        """
        if self.discount is None:
            return np.zeros(1)
        count, discount = len(costs), self.discount
        own = discount ** np.arange(count, dtype=float) if discount < 1 else np.zeros(count)
        for_the_rest = self.weights - own
        if not for_the_rest.any():  # the rest is left out: suppose the whole run came again
            return np.array([discount**count * np.abs(costs).sum()])
        outcomes = []
        for shift in np.unique(np.geomspace(1, max(count // 8, 1), _EARLIER_ENDS).astype(int)):
            weights = own[:-shift] + for_the_rest[shift:] / discount**shift
            outcomes.append(weights @ costs[:-shift])
        return np.array(outcomes) - self.weights @ costs


def periods_until(discount: float, weight: float) -> float:
    """After how many periods the discount has come down to `weight`."""
    if discount in (0, 1):
        return math.inf if discount else 1
    return math.ceil(math.log(weight) / math.log(discount))


def taper(count: int, window: int) -> Floats:
    """Weights for a mean over the last `window` of `count` periods, which forgets the start.

    They fade at both ends, which cancels the cycles of prices and of fixed lives.
    """
    weights = np.zeros(count)
    weights[-window:] = np.sin(np.pi * (np.arange(window) + 0.5) / window) ** 2
    return weights / weights.sum()


def checked_horizon(horizon: float, periods: int | None) -> int:
    """The periods after which a user cuts a simulation off."""
    most = periods or MAX_PERIODS
    if horizon != int(horizon) or horizon > most:
        problem = f"must be a whole number of periods, at most {most:,}; not {horizon:g}."
        raise FieldError("horizon", problem)
    return int(horizon)


def cutoff_of(
    periods: int | None, discount: float, horizon: float | None, longest: int = 2000
) -> Cutoff:
    """`longest` is where an infinite horizon ends at the latest, unless `horizon` says."""
    if horizon is not None:
        weights = discount ** np.arange(checked_horizon(horizon, periods), dtype=float)
        is_average = periods is None and discount == 1
        note = f"Nothing counts after the first {int(horizon):,} periods."
        return Cutoff(weights / horizon if is_average else weights, (note,))
    if (count := periods or periods_until(discount, _LEFT_OVER)) <= (periods or longest):
        return Cutoff(discount ** np.arange(count, dtype=float), (), None if periods else discount)
    later = taper(longest, longest - longest // 4)
    note = f"Each run has {longest:,} periods; the rest counts as its later ones did on average."
    if discount == 1:
        return Cutoff(later, (note,), discount)
    rest = discount**longest / (1 - discount)
    return Cutoff(discount ** np.arange(longest) + rest * later, (note,), discount)
