"""Sum up the costs of simulated runs, where they fall due at any moment.

A run can't go on for ever. Where the discount doesn't end it soon enough, or there is none, its
long-run rate is measured over a window, once the start has been forgotten. The window opens at a
random time, since a plant that works in regular cycles would otherwise be caught in one phase.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError
from maintmodels.core.monte_carlo import Batch, Draws

#: A discounted run ends when the future weighs exp(-14), which is less than a millionth.
_FORGOTTEN = 14.0
#: Stages in one run. Past this, a policy or a horizon is surely not what was meant.
MAX_STAGES = 1_000_000
_WINDOW_STREAM = 1


@dataclass(frozen=True)
class RunLength:
    """How long a run lasts, and how its costs are summed up."""

    #: Of the discount.
    rate: float
    #: The horizon; with `has_window`, the length of the window.
    length: float
    is_average: bool
    has_window: bool = False
    #: The discount factor at the run's end, where an infinite horizon is simply cut off there.
    left_over: float = 0.0


def run_length(rate: float, horizon: float | None, window: float) -> RunLength:
    """For an infinite horizon. A `window` is long enough to forget where a run started."""
    if horizon is not None:
        return RunLength(rate, horizon, is_average=not rate)
    if rate * 4 * window > _FORGOTTEN:
        return RunLength(rate, _FORGOTTEN / rate, is_average=False, left_over=math.exp(-_FORGOTTEN))
    return RunLength(rate, window, is_average=not rate, has_window=True)


def check_length(span: RunLength, stage: float) -> None:
    """Refuse a horizon of too many stages, given how long one lasts."""
    if span.length > MAX_STAGES * stage:
        raise TooLargeError(
            f"A run would have more than {MAX_STAGES:,} stages. Give a shorter `horizon`."
        )


class CostAccumulator:
    def __init__(self, span: RunLength, batch: Batch) -> None:
        self._span = span
        self._opens = np.zeros(batch.count)
        if span.has_window:
            shares = batch.rng(_WINDOW_STREAM).triangular(0.2, 0.6, 1.0, batch.count)
            self._opens = span.length * shares
        #: When each run is over.
        self.ends = self._opens + span.length
        self._before, self._within = np.zeros((2, batch.count))
        self._turnover = 0.0

    def pay(self, runs: Any, times: Floats, amounts: Floats) -> Any:
        """Add an amount for each of these runs. Says which fell in the time that is counted."""
        span, is_counted = self._span, times >= self._opens[runs]
        present = amounts * np.exp(-span.rate * times)
        self._turnover += float(np.abs(amounts).sum())
        if span.has_window:
            self._before[runs] += np.where(is_counted, 0.0, present)
            self._within[runs] += np.where(is_counted, amounts, 0.0)
        else:
            self._within[runs] += present
        return is_counted

    def draws(self, counts: dict[str, Floats], sign: float = 1.0) -> Draws:
        """`counts` are of the time that is counted, and are joined by its length as "time"."""
        span, values = self._span, self._within
        notes: tuple[str, ...] = ()
        if span.is_average:
            values = values / span.length
        elif span.has_window:
            weight = np.exp(-span.rate * self._opens) / span.rate
            values = self._before + weight * values / span.length
        if span.has_window:
            notes = (
                f"Each run measures the long run over a time of {span.length:.4g}, after a "
                "warm-up, so the spread is that of such a window. `horizon` sets a plain end.",
            )
        time = np.array(span.length * len(values))
        rest = np.array([span.left_over * self._turnover])  # if the whole run came again
        return Draws(sign * values + 0.0, counts | {"time": time}, notes, rest)


def rate_of(factor: float | None) -> float:
    """The continuous rate of a discount factor per period."""
    return -math.log(factor) if factor else 0.0
