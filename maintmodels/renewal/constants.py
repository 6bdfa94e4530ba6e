"""How a user's Markov renewal process contracts: as stated, or else as its points show."""

import numpy as np

from maintmodels.core.errors import InputError
from maintmodels.core.validation import ROUNDING, FieldError
from maintmodels.renewal.model import RenewalProcess
from maintmodels.semi_markov.bounds import Contraction, contracting, locally_contracting
from maintmodels.semi_markov.dynamics import Choices

_LOCAL_KEYS = ("least_cost", "fallback_cost", "fallback_discount")
#: A stage whose expected discount factor is above this counts as taking no time.
_INSTANT = 1 - 1e-12


def is_stated(process: RenewalProcess) -> bool:
    return process.max_discount is not None or process.fallback_discount is not None


def contraction_of(process: RenewalProcess, choices: Choices) -> Contraction:
    """What is stated is checked against the `choices`."""
    cost, factor = choices.cost, choices.factor
    if process.max_discount is not None:
        if not factor.max() - ROUNDING <= process.max_discount < 1 or factor.max() >= 1:
            problem = f"must be below 1, and at least {factor.max():.9g}, which a stage has."
            raise FieldError("max_discount", problem)
        # Costs between the points may be lower, so no least cost is taken from them.
        return contracting(max(process.max_discount, factor.max()), min(cost.min(), 0), cost.max())
    if any(getattr(process, key) is not None for key in _LOCAL_KEYS):
        return _as_stated(process, choices)
    if factor.max() <= _INSTANT:
        return contracting(float(factor.max()), float(cost.min()), float(cost.max()))
    return _as_found(choices)


def _as_stated(process: RenewalProcess, choices: Choices) -> Contraction:
    for key in _LOCAL_KEYS:
        if getattr(process, key) is None:
            raise FieldError(key, f"is missing. State all of {', '.join(_LOCAL_KEYS)}, or none.")
    least, most, discount = (float(getattr(process, key)) for key in _LOCAL_KEYS)
    slope, cost, factor = process.least_cost_slope, choices.cost, choices.factor
    if least + slope <= 0:
        raise FieldError("least_cost", "plus least_cost_slope must be above 0.")
    if (cost + ROUNDING * (abs(least) + abs(slope)) < least + slope * factor).any():
        raise FieldError("least_cost", "is too high: some stage costs less. Lower it.")
    is_fallback = (cost <= most * (1 + ROUNDING)) & (factor <= discount + ROUNDING)
    if discount == 1 or not np.logical_or.reduceat(is_fallback, choices.first).all():
        raise FieldError(
            "fallback_discount",
            "must be below 1, and each state needs an action within both it and fallback_cost.",
        )
    return locally_contracting(least, slope, most / (1 - discount))


def _as_found(choices: Choices) -> Contraction:
    cost, factor = choices.cost, choices.factor
    is_instant = factor > _INSTANT
    slack = np.where(is_instant, 1.0, 1 - factor)
    for_ever = choices.least(np.where(is_instant, np.inf, np.maximum(cost, 0) / slack))
    if (at_once := float(cost[is_instant].min())) <= 0 or np.isinf(for_ever).any():
        raise InputError(
            "The process does not contract, even locally: a stage that is not discounted must "
            "cost more than 0, and each state needs an action that is discounted."
        )
    slope = max(float(((at_once - cost) / slack).max()), 0.0)
    if cost.min() > 0 and at_once < 10 * cost.min():  # a level floor then gives the better bounds
        at_once, slope = float(cost.min()), 0.0
    return locally_contracting(at_once - slope, slope, float(for_ever.max()))
