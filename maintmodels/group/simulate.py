"""Event-driven simulation of a group: time jumps to the next failure or planned stop."""

import math
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from maintmodels.core.accumulator import MAX_STAGES, CostAccumulator, check_length, run_length
from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.core.monte_carlo import Batch, Draws
from maintmodels.core.validation import ROUNDING
from maintmodels.group.dynamics import GroupProcess
from maintmodels.group.policy import GroupPolicy
from maintmodels.reliability.hazard import RemainingLife

#: The long run is measured over so many lives of a part, as the policy lets it live.
_WINDOW_LIVES = 30
#: Stops in a row with no time between them, before a policy is taken to be stuck.
_MOST_AT_ONCE = 100
#: Times that differ by this share of an age differ by rounding.
_TIE = 1e-12
_STORED = 200
_FEW = 10
_RARE_FAILURES = "Failures are dear but hardly met, so the mean and its error may miss their cost."


class GroupSimulator:
    def __init__(self, process: GroupProcess, policy: GroupPolicy, horizon: float | None) -> None:
        self._process, self._policy = process, policy
        ages = np.where(np.isinf(process.start), 0.0, process.start).tolist()
        self._lives = {age: RemainingLife(process.hazard, age) for age in {0.0, *ages}}
        self._first = [self._lives[age] for age in ages]
        self._at_start = policy.decide_from(process.start)
        wait = policy.wait_when_new or math.inf
        life = process.hazard.cycle(0.0, 0.0, wait).duration / process.usage
        self._span = run_length(process.model.continuous_rate, horizon, _WINDOW_LIVES * life)
        check_length(self._span, life / process.parts)

    def __call__(self, batch: Batch) -> Draws:
        process, accumulator = self._process, CostAccumulator(self._span, batch)
        numbers = _CommonRandomNumbers(batch, process.parts)
        runs, times = np.arange(batch.count), np.zeros(batch.count)
        ages = np.tile(process.start, (batch.count, 1))
        left = np.column_stack([life(numbers.next(runs, i)) for i, life in enumerate(self._first)])
        replaced = np.tile(self._at_start[0], (batch.count, 1))
        waits = np.full(batch.count, self._at_start[1])
        failures, replacements = np.zeros((2, process.parts))
        stops, stuck = np.zeros(()), np.zeros(batch.count)
        for stage in count():
            failed = np.isinf(ages)
            is_stop = np.asarray(replaced.any(axis=1) | (stage > 0))
            cost = process.model.setup_cost * is_stop + process.replace_cost * replaced.sum(axis=1)
            is_counted = accumulator.pay(
                runs, times, cost + process.failure_cost * failed.sum(axis=1)
            )
            failures += failed[is_counted].sum(axis=0)
            replacements += replaced[is_counted].sum(axis=0)
            stops += is_stop[is_counted].sum()

            rows, parts = np.nonzero(replaced)
            ages[rows, parts] = 0.0
            left[rows, parts] = self._lives[0.0](numbers.next(runs[rows], parts))
            # A stop that is planned for the end of a failure-free period comes in time.
            is_planned = waits <= (left + _TIE * (ages + left)).min(axis=1)
            passing = np.where(is_planned, waits, left.min(axis=1))
            ages, left = ages + passing[:, None], np.maximum(left - passing[:, None], 0.0)
            at_once = ROUNDING * ages if process.fail_together else 0.0
            ages[(left <= at_once) & ~is_planned[:, None]] = math.inf
            times = times + passing / process.usage
            stuck = np.where(passing > 0, 0, stuck + 1)
            if stuck.max() > _MOST_AT_ONCE or stage > MAX_STAGES:
                raise InputError("The policy stops again and again, and time stands still.")

            goes_on = times < accumulator.ends[runs]
            runs, times, stuck = runs[goes_on], times[goes_on], stuck[goes_on]
            ages, left = ages[goes_on], left[goes_on]
            if not runs.size:
                break
            replaced, waits = self._policy.decide_at_stops(ages)
        draws = accumulator.draws(
            {"failures": failures, "replacements": replacements, "stops": stops}
        )
        if failures.sum() < _FEW and process.failure_cost > _FEW * process.full_stop:
            return replace(draws, notes=(*draws.notes, _RARE_FAILURES))
        return draws


class _CommonRandomNumbers:
    """The n-th part in each place of each run fails at the same cumulative hazard under any policy.

    That holds for the first `_STORED`, and those after them are drawn as they are needed.
    """

    def __init__(self, batch: Batch, parts: int) -> None:
        self._rng = batch.rng()
        self._stored = self._rng.standard_exponential((_STORED, batch.count, parts))
        self._used = np.zeros((batch.count, parts), dtype=int)

    def next(self, runs: Any, parts: Any) -> Floats:
        numbers = self._used[runs, parts]
        self._used[runs, parts] += 1
        amounts = self._stored[np.minimum(numbers, _STORED - 1), runs, parts]
        is_late = numbers >= _STORED
        amounts[is_late] = self._rng.standard_exponential(is_late.sum())
        return amounts
