"""Any policy as a batch policy of a given model, also one that was made for another."""

import math
from typing import Any

import numpy as np

from maintmodels.core.validation import FieldError
from maintmodels.replacement.adapters import Adapter, OwnPolicy
from maintmodels.replacement.dynamics import Dynamics, States, Tables
from maintmodels.replacement.exact.policy import ReplacementPolicy
from maintmodels.replacement.from_tables import FromTables, nearest
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.policy import BatchPolicy, Mixture


def as_batch(model: Replacement, policy: Any, repair: bool = False) -> BatchPolicy:
    """Any policy as one that decides for many states of this model."""
    if isinstance(policy, BatchPolicy):
        if is_same(policy._model, model):
            return policy
        return Borrowed(Dynamics(model, true_ages=True), policy, repair)
    if not isinstance(policy, ReplacementPolicy):
        if type(policy).__module__.startswith("maintmodels."):
            raise FieldError("policy", "was made for another kind of model. Solve this one.")
        return OwnPolicy(Dynamics(model, true_ages=True), policy, repair, policy.draw_seed)
    positions, is_own = _positions_in(model, policy._model), is_same(policy._model, model)
    plant = Dynamics(model, true_ages=not is_own and _ages_matter(model, policy._model))
    return FromTables(plant, policy._tables, OwnPolicy(plant, policy, repair), repair, positions)


def is_same(model: Replacement, other: Any) -> bool:
    return model is other or model == other


class Borrowed(Adapter):
    """A batch policy that was made for another model with the same parts."""

    def __init__(self, plant: Dynamics, policy: BatchPolicy, repair: bool = False) -> None:
        super().__init__(plant, repair, policy.draw_seed)
        self._policy, self._positions = policy, _positions_in(plant.model, policy._model)
        self._name, self._effort = policy._name, policy._effort + 2
        self._is_random = policy._is_random
        self.cycle_length = policy.cycle_length and math.lcm(plant.cycle, policy.cycle_length)

    def _wishes(self, now: Tables, period: int, states: States) -> Mixture:
        plant, other = self._plant, self._policy._plant
        theirs, slots = other.at(period), np.empty(plant.slots, dtype=np.int64)
        for part, first, size in zip(self._positions, other.first, other.sizes, strict=True):
            own = slice(plant.first[part], plant.first[part] + plant.sizes[part])
            listed = theirs.states[first + 1 : first + size]
            order = np.argsort(listed, kind="stable")
            slots[own] = first + 1 + order[nearest(listed[order], now.states[own])]
            slots[own.start] = first
        rows, sets, chances = self._policy._mix(theirs, period, slots[states[:, self._positions]])
        return Mixture(rows, sets[:, np.argsort(self._positions)], chances)


def _positions_in(model: Replacement, other: Any) -> list[int]:
    """Where the parts of another model are in this one, if a policy can be carried over."""

    def outline(plant: Replacement) -> dict[str, int]:
        return {p.name: len(p.condition.transitions) if p.condition else 0 for p in plant.parts}

    if not isinstance(other, Replacement) or outline(other) != outline(model):
        raise FieldError("policy", "was made for a model with other parts. Solve this one.")
    if other.periods is not None and other.periods < (model.periods or math.inf):
        problem = f"was made for {other.periods:,} periods, and this model has more. Solve it."
        raise FieldError("policy", problem)
    return [model.position_of[part.name] for part in other.parts]


def _ages_matter(model: Replacement, other: Replacement) -> bool:
    """Whether the other model may tell ages apart that are all the same to this one."""
    lives = [{p.name: (p.life, p.max_age) for p in plant.parts} for plant in (model, other)]
    return lives[0] != lives[1]
