"""Policies for a user's own Markov renewal process."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from maintmodels.core.arrays import Floats
from maintmodels.core.policy import Policy, ranked
from maintmodels.renewal.dynamics import listing, state_of
from maintmodels.renewal.model import Grid, RenewalProcess


class RenewalPolicy(Policy[Any]):
    """A state is a tuple of numbers, or with one axis a number."""

    def __init__(self, process: RenewalProcess) -> None:
        super().__init__(0)
        self._process = process

    def __repr__(self) -> str:
        return f"<policy for {self._process!r}>"

    def chances(self, state: Any = None, period: int = 0) -> dict[Any, float]:
        return {self.actions_in([self._state(state)])[0]: 1.0}

    @abstractmethod
    def actions_in(self, states: Sequence[Any]) -> list[Any]:
        """The action in each of these states."""

    def _state(self, state: Any) -> Any:
        return state_of(self._process, self._process.start if state is None else state)


class RulePolicy(RenewalPolicy):
    """By the user's function of the state."""

    def __init__(self, process: RenewalProcess, rule: Callable[[Any], Any]) -> None:
        super().__init__(process)
        self._rule = rule

    def actions_in(self, states: Sequence[Any]) -> list[Any]:
        return [self._rule(state) for state in states]


class LookaheadPolicy(RenewalPolicy):
    """Looks one stage ahead of the values on a grid, from any state."""

    def __init__(self, process: RenewalProcess, grid: Grid, values: Floats) -> None:
        super().__init__(process)
        self._grid, self._values = grid, values

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Any, float]:
        here = listing(self._process, [self._state(state)])
        return ranked(here.actions, here.on(self._grid).totals(self._values), relative=False)

    def actions_in(self, states: Sequence[Any]) -> list[Any]:
        listed = listing(self._process, states)
        choices = listed.on(self._grid)
        return [listed.actions[best] for best in choices.best(choices.totals(self._values))]
