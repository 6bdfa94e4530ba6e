"""Policies for a user's own Markov renewal process, and their simulation."""

from abc import abstractmethod
from bisect import bisect
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.accumulator import MAX_STAGES
from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.core.monte_carlo import Batch, Draws
from maintmodels.core.policy import NOT_SOLVED, Policy, ranked
from maintmodels.core.validation import brief
from maintmodels.renewal.dynamics import cost_of, listing, outcomes_of, state_of
from maintmodels.renewal.model import Grid, RenewalProcess

#: From this weight of the future on, a run ends at random, and counts for more if it goes on.
_FADED = 1e-2
_REMEMBERED_STATES = 20_000


class RenewalPolicy(Policy[Any]):
    """A state is a tuple of numbers, or with one axis a number."""

    def __init__(self, process: RenewalProcess) -> None:
        super().__init__(0)
        self._process = process

    def __repr__(self) -> str:
        return f"<policy for {self._process!r}>"

    def chances(self, state: Any = None, period: int = 0) -> dict[Any, float]:
        return {self._actions([self._state(state)])[0]: 1.0}

    @abstractmethod
    def _actions(self, states: Sequence[Any]) -> list[Any]:
        """The action in each of these states."""

    def _state(self, state: Any) -> Any:
        return state_of(self._process, self._process.start if state is None else state)


class RulePolicy(RenewalPolicy):
    """By the user's function of the state."""

    def __init__(self, process: RenewalProcess, rule: Callable[[Any], Any]) -> None:
        super().__init__(process)
        self._rule = rule

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Any, float]:
        raise InputError(NOT_SOLVED)

    def _actions(self, states: Sequence[Any]) -> list[Any]:
        return [self._rule(state) for state in states]


class LookaheadPolicy(RenewalPolicy):
    """Looks one stage ahead of the values on a grid, from any state."""

    def __init__(self, process: RenewalProcess, grid: Grid, values: Floats) -> None:
        super().__init__(process)
        self._grid, self._values = grid, values

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Any, float]:
        here = listing(self._process, [self._state(state)])
        return ranked(here.actions, here.on(self._grid).totals(self._values), relative=False)

    def _actions(self, states: Sequence[Any]) -> list[Any]:
        listed = listing(self._process, states)
        choices = listed.on(self._grid)
        return [listed.actions[best] for best in choices.best(choices.totals(self._values))]


class _Stage(NamedTuple):
    cost: float
    #: The outcomes' chances, summed up to each.
    sums: list[float]
    outcomes: list[Any]


class RenewalSimulator:
    """Its mean has no bias. In its n-th stage, a run meets the same luck under every policy."""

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
            luck, before, going = rng.random((batch.count, 2)).tolist(), going, []
            for run, state, weight, time in before:
                (cost, sums, outcomes), (for_outcome, for_end) = stages[state], luck[run]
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
        for key, state, action in zip(new, states, self._policy._actions(states), strict=True):
            if action not in list(process.actions(state)):
                raise InputError(f"In state {brief(state)}, {brief(action)} is not an action.")
            outcomes = outcomes_of(process, state, action)
            sums = list(accumulate(outcome[0] for outcome in outcomes))
            stages[key] = _Stage(cost_of(process, state, action), sums, outcomes)
