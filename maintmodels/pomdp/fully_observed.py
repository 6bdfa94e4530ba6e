"""What could be earned in a POMDP if its states were seen. No policy earns more."""

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.pomdp.model import POMDP

_MOST_SWEEPS = 2000


def action_values(model: POMDP, rewards: Floats, following: Floats) -> Floats:
    """By state and action: the reward, and the discounted values of the next period."""
    onward = np.column_stack([moves @ following for moves in model.transitions])
    return rewards + model.discount * onward


def ceilings_of(model: POMDP, rewards: Floats) -> Floats:
    """By period and state, with a row for after the last. An infinite horizon has two rows."""
    if model.periods is None:
        return np.tile(_stationary_ceiling(model, rewards), (2, 1))
    ceilings = np.zeros((model.periods + 1, len(rewards)))
    for period in reversed(range(model.periods)):
        ceilings[period] = action_values(model, rewards, ceilings[period + 1]).max(axis=1)
    return ceilings


def _stationary_ceiling(model: POMDP, rewards: Floats) -> Floats:
    """Value iteration, and then MacQueen's upper bound."""
    values = np.zeros(len(rewards))
    for _ in range(_MOST_SWEEPS):
        before, values = values, action_values(model, rewards, values).max(axis=1)
        if np.ptp(values - before) <= 1e-12 * np.abs(values).max():
            break
    return np.asarray(values + model.discount / (1 - model.discount) * (values - before).max())
