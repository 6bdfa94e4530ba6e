"""How far rounding can move a value over beliefs.

A plan's value is a sum of rewards times probabilities. No probability is ever subtracted from
another, so each backup errs by a small share of the plan's magnitude: its value with all rewards
counted as positive. That is at most |value| + 2 P, where P bounds the positive rewards that any
plan can expect. So a large penalty matters only as far as the plan risks it.
"""

import sys
from functools import cached_property

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.pomdp.fully_observed import ceilings_of
from maintmodels.pomdp.model import POMDP

#: Roundings in a backup besides those of its sums: of products, the discount, and rescaled rows.
_FURTHER_ROUNDINGS = 4


class Rounding:
    def __init__(self, model: POMDP, largest_block: int) -> None:
        self.model = model
        successors, signals = (
            max(int(np.diff(matrix.indptr).max()) for matrix in matrices)
            for matrices in (model.transitions, model.observations)
        )
        observations = min(successors * signals, model._sizes[2])
        roundings = successors + observations + largest_block + _FURTHER_ROUNDINGS
        #: The error of one backup, as a share of the magnitude.
        self.share = roundings * sys.float_info.epsilon

    def of_one_backup(self, beliefs: Floats, values: Floats, layer: int) -> Floats:
        """The error of these values at these beliefs, if the next period's were exact."""
        positive = 0.0 if self._cancelling is None else beliefs @ self._cancelling[layer]
        return self.share * (np.abs(values) + 2 * positive)

    def of_all_backups(self, beliefs: Floats, values: Floats, layer: int) -> Floats:
        model = self.model
        backups = model.periods - layer if model.periods else 1 / (1 - model.discount)
        return backups * self.of_one_backup(beliefs, values, layer)

    @cached_property
    def _cancelling(self) -> Floats | None:
        """P by period and state; None if all rewards have one sign, so that nothing cancels."""
        rewards = self.model._gains
        if not rewards.min() < 0 < rewards.max():
            return None
        return ceilings_of(self.model, np.maximum(rewards, 0.0))
