"""Check the sets of a policy that does not know the constraints, such as a user's own."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats, Sets, joined_ranges
from maintmodels.core.errors import InputError
from maintmodels.core.policy import Policy, takes_period
from maintmodels.core.validation import brief
from maintmodels.replacement.dynamics import Dynamics, States, Tables
from maintmodels.replacement.exact.policy import as_rows
from maintmodels.replacement.lookahead import kept_safe, safe_near
from maintmodels.replacement.policy import BatchPolicy, Memory, Mixture, draw_from


class Adapter(BatchPolicy):
    """Checks the sets of a policy that does not know this model's constraints.

    With `repair`, a set that breaks one, or is known to risk a dead end, is bent to fit.
    Without, a set that breaks one is an error.
    """

    _is_random = True

    def __init__(self, plant: Dynamics, repair: bool, seed: int = 0) -> None:
        super().__init__(plant, seed)
        self._repair = repair

    def _wishes(self, now: Tables, period: int, states: States) -> Mixture:
        raise NotImplementedError

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        return draw_from(self._mix(now, period, states), len(states), rng)

    def _mixture_for(self, now: Tables, period: int, states: States) -> Mixture:
        rows, sets, chances = self._wishes(now, period, states)
        states = states[rows]
        if (wrong := np.flatnonzero(np.isinf(now.costs(states, sets)))).size:
            if not self._repair:
                raise InputError(self._complaint(now, period, states[wrong[0]], sets[wrong[0]]))
            sets[wrong] = safe_near(now, period, states[wrong], sets[wrong])
        if self._repair:
            sets = kept_safe(now, period, states, sets)
        return Mixture(rows, sets, chances)

    def _complaint(self, now: Tables, period: int, state: States, chosen: Sets) -> str:
        plant = self._plant
        if (left := now.is_due[state] & ~chosen).any():
            reason = f"{self._names(left)[0]!r} must be replaced"
        elif chosen.any() and not now.may_maintain(state[None])[0]:
            reason = "the model allows maintenance only on failure"
        elif chosen.sum() > plant.crew:
            reason = f"max_replacements is {plant.crew}"
        elif now.log_reliability[plant.replaced(state, chosen)].sum() < self._model.log_floor:
            reason = "that leaves the plant below min_reliability"
        else:
            reason = "the dependency graph gives no access to that set"
        return (
            f"In period {period} and the state {brief(now.described(state))}, the policy replaces "
            f"{brief(list(self._names(chosen)))}, but {reason}. Change the policy, or have its "
            "sets bent to the constraints with make_policy(model, function, repair=True)."
        )


class OwnPolicy(Adapter):
    """A user's function of the state, and of the period if it takes that; or their `Policy`."""

    _name, _effort = "own", 50.0
    _memory: Memory

    def __init__(self, plant: Dynamics, own: Any, repair: bool = False, seed: int = 0) -> None:
        super().__init__(plant, repair, seed)
        self._own, self._memory = own, Memory(self)
        self._takes_period = isinstance(own, Policy) or takes_period(own)
        self.cycle_length = None if self._takes_period else plant.cycle

    def _wishes(self, now: Tables, period: int, states: States) -> Mixture:
        def ask(rows: States) -> list[tuple[Sets, Floats]]:
            return [self._ask(now.described(row), period) for row in rows]

        return _spread(*self._memory.recall(now, period, states, ask))

    def _ask(self, state: Any, period: int) -> tuple[Sets, Floats]:
        if isinstance(self._own, Policy):
            chances = self._own.chances(state, period)
            return as_rows(self._model, chances), np.array(list(chances.values()))
        names = self._own(state, period) if self._takes_period else self._own(state)
        if isinstance(names, dict) or not isinstance(names, Iterable | None):
            raise InputError(
                f"The policy gave {brief(names)}. It must give a list of the names to replace."
            )
        return as_rows(self._model, [() if names is None else names]), np.ones(1)


def _spread(answers: list[tuple[Sets, Floats]], which: States) -> Mixture:
    counts = np.array([len(chances) for _, chances in answers])
    rows, entry = joined_ranges((np.cumsum(counts) - counts)[which], counts[which])
    sets, chances = map(np.concatenate, zip(*answers, strict=True))
    return Mixture(rows, sets[entry], chances[entry])
