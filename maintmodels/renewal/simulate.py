"""Simulate a Markov renewal process. Runs end by Russian roulette, so the mean has no bias."""

from bisect import bisect
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.accumulator import MAX_STAGES
from maintmodels.core.errors import InputError
from maintmodels.core.monte_carlo import Batch, Draws
from maintmodels.core.validation import brief
from maintmodels.renewal.dynamics import cost_of, outcomes_of, state_of
from maintmodels.renewal.model import RenewalProcess
from maintmodels.renewal.policy import RenewalPolicy

#: From this weight of the future on, a run ends at random, and counts for more if it goes on.
_FADED = 1e-2
_REMEMBERED_STATES = 20_000


class _Stage(NamedTuple):
    cost: float
    #: The outcomes' probabilities, summed up to each.
    sums: list[float]
    outcomes: list[Any]


class RenewalSimulator:
    """In its n-th stage, a run meets the same random numbers under every policy."""

    def __init__(
        self, process: RenewalProcess, policy: RenewalPolicy, horizon: float | None
    ) -> None:
        self._process, self._policy, self._horizon = process, policy, horizon or np.inf

    def __call__(self, batch: Batch) -> Draws:
        rng, totals = batch.rng(), np.zeros(batch.count)
        start = state_of(self._process, self._process.start)
        going = [(run, start, 1.0, 0.0) for run in range(batch.count)]
        stages: dict[Any, _Stage] = {}
        for _ in range(MAX_STAGES):
            self._look_up([state for _, state, _, _ in going], stages)
            uniforms = rng.random((batch.count, 2)).tolist()
            before, going = going, []
            for run, state, weight, time in before:
                cost, sums, outcomes = stages[state]
                for_outcome, for_end = uniforms[run]
                _, factor, duration, after = outcomes[min(bisect(sums, for_outcome), len(sums) - 1)]
                totals[run] += weight * cost
                if time + duration < self._horizon and weight * factor > _FADED * for_end:
                    after = tuple(after) if isinstance(after, list | np.ndarray) else after
                    going.append((run, after, max(weight * factor, _FADED), time + duration))
            if not going:
                return Draws(totals)
        raise InputError(f"A run has not faded after {MAX_STAGES:,} stages. Give a `horizon`.")

    def _look_up(self, met: list[Any], stages: dict[Any, _Stage]) -> None:
        """Add to `stages` the states that are new to it."""
        if len(stages) > _REMEMBERED_STATES:
            stages.clear()
        if not (new := [state for state in dict.fromkeys(met) if state not in stages]):
            return
        process, states = self._process, [state_of(self._process, state) for state in new]
        for key, state, action in zip(new, states, self._policy.actions_in(states), strict=True):
            if action not in list(process.actions(state)):
                raise InputError(f"In state {brief(state)}, {brief(action)} is not an action.")
            outcomes = outcomes_of(process, state, action)
            sums = list(accumulate(outcome[0] for outcome in outcomes))
            stages[key] = _Stage(cost_of(process, state, action), sums, outcomes)
