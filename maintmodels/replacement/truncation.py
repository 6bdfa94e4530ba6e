"""The error that comes from letting all very old ages of a part share its last slot.

The true plant and the one with slots can be made to run alike until a part is kept in such a slot.
From then on no period costs more than the dearest one, unless the plants come to a dead end.
"""

import math

import numpy as np
from numpy.typing import NDArray

from maintmodels.replacement.chain import LifeLadder
from maintmodels.replacement.dynamics import Dynamics
from maintmodels.replacement.safe_states import safe_states_of
from maintmodels.system.amounts import entries


def weight_of(plant: Dynamics) -> float:
    """The discounted number of periods; 1 for a long-run average."""
    discount, periods = plant.discount, plant.model.periods
    if discount == 1:
        return periods or 1.0
    return -math.expm1((periods or math.inf) * math.log(discount)) / (1 - discount)


def dearest_period(plant: Dynamics) -> float:
    """No period costs more than this."""
    copies = max(part.count for part in plant.model.components)
    return copies * sum(max(entries(series)) for series in plant.model._costs())


def tail_slots(plant: Dynamics) -> NDArray[np.bool_]:
    """Flags the slots that stand for all later ages too."""
    flags = np.zeros(plant.slots, dtype=bool)
    for ladder, first in zip(plant.ladders, plant.first, strict=True):
        flags[[first + slot for slot in ladder.blurred]] = True
    return flags


def optimum_error(plant: Dynamics) -> float:
    """How far the optimum with slots can be above the true one; infinite if that is not known."""
    if not (risk := sum(ladder.risk for ladder in plant.ladders)):
        return 0.0
    if plant.is_average or plant.has_dead_ends or plant.model.failures != "independent":
        return math.inf
    return risk * weight_of(plant) ** 2 * dearest_period(plant)  # a new part in every period


def policy_error(plant: Dynamics, exposure: float, spread: float = 0.0) -> float:
    """How far a policy's true cost can be from its cost with slots.

    `exposure` is the expected weight of the periods in which it keeps a part in a tail slot. For a
    long-run average, `spread` is how far apart the relative values of two states are.
    """
    if not exposure or not dearest_period(plant):
        return 0.0
    if plant.has_dead_ends and not ((safe := safe_states_of(plant)) and safe.is_exact):
        return math.inf
    if not plant.is_average:
        return exposure * weight_of(plant) * dearest_period(plant)
    cut = [ladder for ladder in plant.ladders if isinstance(ladder, LifeLadder) and ladder.risk]
    stay = max(ladder.longest_stay for ladder in cut)
    return exposure * stay * (spread + dearest_period(plant))
