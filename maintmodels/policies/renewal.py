"""Policies for a user's own Markov renewal process, and their simulation."""

from bisect import bisect
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from maintmodels.errors import InputError
from maintmodels.models.renewal import Grid, RenewalProcess
from maintmodels.policies.base import Policy, ranked
from maintmodels.policies.ledger import MAX_STAGES
from maintmodels.policies.runs import Batch, Draws
from maintmodels.processes.renewal import cost_of, listing, outcomes_of, state_of
from maintmodels.reliability.lives import Floats
from maintmodels.validation import brief

#: From this weight of the future on, a run ends at random, and counts for more if it goes on.
_FADED = 1e-2
_REMEMBERED_STATES = 100_000


class RenewalPolicy(Policy[Any]):
    """By a function of the state. A state is a tuple of numbers, or with one axis a number."""

    def __init__(self, process: RenewalProcess, rule: Callable[[Any], Any]) -> None:
        super().__init__(0)
        self._process, self._rule = process, rule

    def __repr__(self) -> str:
        return f"<policy for {self._process!r}>"

    def chances(self, state: Any = None, period: int = 0) -> dict[Any, float]:
        return {self._rule(self._state(state)): 1.0}

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Any, float]:
        raise InputError("This policy was not solved for, so it has no costs to go.")

    def _state(self, state: Any) -> Any:
        return state_of(self._process, self._process.start if state is None else state)


class LookaheadPolicy(RenewalPolicy):
    """Looks one stage ahead of the values on a grid, from any state."""

    def __init__(self, process: RenewalProcess, grid: Grid, values: Floats) -> None:
        super().__init__(process, self._best)
        self._grid, self._values = grid, values

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Any, float]:
        here = listing(self._process, [self._state(state)])
        totals = here.cost + here.weights @ (self._grid.weights(here.following) @ self._values)
        return ranked(here.actions, totals, relative=False)

    def _best(self, state: Any) -> Any:
        return next(iter(self.cost_to_go(state)))


class RenewalSimulator:
    """Run by run, as the user's functions take one state at a time. Its mean has no bias."""

    def __init__(
        self, process: RenewalProcess, policy: RenewalPolicy, horizon: float | None
    ) -> None:
        self._process, self._policy, self._horizon = process, policy, horizon or np.inf

    def __call__(self, batch: Batch) -> Draws:
        stage = lru_cache(_REMEMBERED_STATES)(self._stage)
        runs = [self._run(stage, batch.rng(run)) for run in range(batch.count)]
        return Draws(np.array(runs))

    def _run(self, stage: Callable[[Any], Any], rng: np.random.Generator) -> float:
        state = state_of(self._process, self._process.start)
        total, weight, time = 0.0, 1.0, 0.0
        for _ in range(MAX_STAGES):
            cost, sums, outcomes = stage(state)
            for_outcome, for_end = rng.random(2).tolist()
            _, factor, duration, state = outcomes[min(bisect(sums, for_outcome), len(sums) - 1)]
            total, weight, time = total + weight * cost, weight * factor, time + duration
            if time >= self._horizon or weight <= _FADED * for_end:
                return total
            weight = max(weight, _FADED)
            state = tuple(state) if isinstance(state, list | np.ndarray) else state
        raise InputError(f"A run has not faded after {MAX_STAGES:,} stages. Give a `horizon`.")

    def _stage(self, state: Any) -> tuple[float, list[float], list[Any]]:
        state = state_of(self._process, state)
        if (action := self._policy._rule(state)) not in list(self._process.actions(state)):
            raise InputError(f"The action {brief(action)} is not allowed in state {brief(state)}.")
        outcomes = outcomes_of(self._process, state, action)
        sums = list(accumulate(outcome[0] for outcome in outcomes))
        return cost_of(self._process, state, action), sums, outcomes
