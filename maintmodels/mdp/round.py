"""One application of the Bellman operator T over an infinite horizon, and what it proves.

Values are kept relative to the start state's, so that a discount near 1 costs no digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.mdp.policy_evaluation import Chain
from maintmodels.mdp.process import Actions, Process
from maintmodels.mdp.residuals import residual_bounds, uniform_error

#: Above this discount, a cycle among the states dies away too slowly by itself.
_SLOW_DISCOUNT = 0.99
#: The share of each step that is then taken: Schweitzer's aperiodicity transformation.
_DAMPING = 0.8


@dataclass
class Round:
    """The values v, then Tv, and the actions that are greedy for v."""

    process: Process
    values: Floats
    after: Floats
    actions: Sequence[Actions]

    @cached_property
    def alive(self) -> np.ndarray:
        return np.isfinite(self.values)

    @property
    def finite_values(self) -> Floats:
        return np.where(self.alive, self.values, 0.0)

    @cached_property
    def residual(self) -> Floats:
        """Tv - v, with the start state's entry standing in at dead ends."""
        if not self.process.has_dead_ends:
            return self.after - self.values
        start = self.process.start
        residual = np.full_like(self.after, self.after[start] - self.values[start])
        return np.subtract(self.after, self.values, out=residual, where=self.alive)

    @cached_property
    def bounds(self) -> Bounds:
        at_start = Bounds.around(float(self.after[self.process.start]), self.rounding)
        return residual_bounds(self.process, at_start, self._residual_range.widened(self.rounding))

    @property
    def span(self) -> float:
        return self._residual_range.upper - self._residual_range.lower

    @property
    def width(self) -> float:
        """The most that the span of the exact residual can be."""
        return self.span + 2 * self.rounding

    @cached_property
    def magnitude(self) -> float:
        after = self.after[self.alive] if self.process.has_dead_ends else self.after
        return float(max(after.max(), -after.min()))

    @cached_property
    def rounding(self) -> float:
        """The most that rounding can have changed any entry of the residual."""
        return uniform_error(self.process, self.magnitude + max(map(abs, self._residual_range)))

    @cached_property
    def _residual_range(self) -> Bounds:
        return Bounds(float(self.residual.min()), float(self.residual.max()))

    @property
    def spread(self) -> float:
        return float(np.ptp(self.values[self.alive]))

    @cached_property
    def chain(self) -> Chain:
        """The chain of the greedy policy."""
        return chain_of(self.process, self.actions, self.alive)


def chain_of(process: Process, actions: Sequence[Actions], alive: np.ndarray) -> Chain:
    return Chain(process, [process.stage(t).follow(a) for t, a in enumerate(actions)], alive)


def damping(process: Process) -> float:
    return _DAMPING if process.cycle_discount > _SLOW_DISCOUNT else 1.0


def round_from(process: Process, values: Floats) -> Round:
    values = values - values[process.start]
    return Round(process, values, *process.sweep(values))
