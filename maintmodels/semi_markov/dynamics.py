"""The actions of finitely many states, each with its cost and what it leaves to the future."""

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Choices:
    #: By choice, sorted by state. Each state has at least one.
    state: Any
    cost: Floats
    #: Sparse, [choice, value]: the discounted weight of each of the values that follow.
    future: Any

    @cached_property
    def first(self) -> Any:
        """Each state's first choice."""
        return np.flatnonzero(np.diff(self.state, prepend=-1))

    @cached_property
    def factor(self) -> Floats:
        """Each choice's expected discount factor."""
        return self.future @ np.ones(self.future.shape[1])

    def totals(self, values: Floats) -> Floats:
        return self.cost + self.future @ values

    def rounding(self, values: Floats, after: Floats) -> float:
        """The most that rounding can add to a step from `values` to `after`, in any state.

        A sum of n terms is off by at most n roundings of their sizes. The rest allows for the
        rounding of the weights and costs themselves.
        """
        size = 2 * float(np.abs(values).max()) + float(np.abs(after).max())
        return (self._most_terms + 8) * sys.float_info.epsilon / 2 * size

    @cached_property
    def _most_terms(self) -> int:
        return int(np.diff(self.future.tocsr().indptr).max())

    def least(self, totals: Floats) -> Floats:
        return np.minimum.reduceat(totals, self.first)

    def best(self, totals: Floats) -> Any:
        """For each state, its first choice with the least total."""
        found = np.flatnonzero(totals == self.least(totals)[self.state])
        return found[np.diff(self.state[found], prepend=-1) > 0]

    def may_be_optimal(self, at_least: Floats, at_most: Floats) -> Any:
        """MacQueen's test, which is Theorem 3.2 of Haurie and L'Ecuyer.

        A choice is out if it costs `at_least` more than its state's optimum can be `at_most`.
        """
        # The best choice stays, even if rounding or an estimated bound would rule it out.
        bar = np.maximum(at_most, self.least(at_least))
        return at_least <= (bar + 1e-12 * np.abs(bar))[self.state]

    def only(self, kept: Any) -> "Choices":
        return Choices(self.state[kept], self.cost[kept], self.future[np.flatnonzero(kept)])
