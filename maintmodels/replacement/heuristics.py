"""Rules of thumb. Each states a wish, which is then bent to the model's constraints."""

import math
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats, Sets
from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import MAX_LISTED_SETS
from maintmodels.core.policy import Policy
from maintmodels.core.validation import ROUNDING
from maintmodels.replacement.dynamics import Dynamics, States, Tables
from maintmodels.replacement.lookahead import safe_near
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.policy import BatchPolicy, Mixture

_MOST_MIXED = 2**24


class RunToFailure(BatchPolicy):
    """Replace what has failed or is in its worst condition."""

    _name = "run-to-failure"

    def __init__(self, model: Replacement) -> None:
        Policy.__init__(self, 0)
        self._model, self.cycle_length = model, model.phase_count

    @cached_property
    def _plant(self) -> Dynamics:  # type: ignore[override]
        """Only when needed: the rule's exact value is found without it."""
        return Dynamics(self._model)

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        return safe_near(now, period, states, self._plant.is_spent[states])

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"is": self._name}, {}


class AgeLimits(BatchPolicy):
    """Stop when a part has failed or reached its limit; then also replace all past a lower one.

    The limits are ages in life units, or conditions.
    """

    _name = "age"

    def __init__(self, plant: Dynamics, limits: Floats, opportunistic: Floats) -> None:
        super().__init__(plant)
        self._limits, self._opportunistic = limits, np.minimum(opportunistic, limits)
        self._latest: tuple[Tables | None, Any] = None, None

    @property
    def limits(self) -> dict[str, float]:
        """For each part, the age or condition at which it calls for a stop."""
        return dict(zip(self._model.position_of, self._limits.tolist(), strict=True))

    @property
    def opportunistic_limits(self) -> dict[str, float]:
        """For each part, the age or condition from which it is replaced at any stop."""
        return dict(zip(self._model.position_of, self._opportunistic.tolist(), strict=True))

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        tables, by_slot = self._latest  # read once, as another thread may change it
        if tables is not now:
            owner, ages = self._plant.owner, now.states * (1 + ROUNDING)
            stops = now.occasion | (ages >= self._limits[owner])
            joins = stops | (ages >= self._opportunistic[owner])
            by_slot = stops.astype(np.uint8) + joins
            self._latest = now, by_slot
        levels = by_slot[states]
        stops = (levels == 2).any(axis=1)
        if self._model.min_reliability:
            stops |= now.log_reliability[states].sum(axis=1) < self._model.log_floor
        return safe_near(now, period, states, (levels > 0) & stops[:, None])

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header = {"is": self._name, "true_ages": self._plant.true_ages}
        return header, {"limits": self._limits, "opportunistic": self._opportunistic}


class RoundRobin(BatchPolicy):
    """Replace the parts in turn, `count` in each period, whatever their state."""

    _name = "round-robin"

    def __init__(self, plant: Dynamics, count: int) -> None:
        super().__init__(plant)
        self._count, self.cycle_length = count, math.lcm(plant.cycle, plant.parts)

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        parts = self._plant.parts
        turn = (np.arange(parts) - period * self._count) % parts < self._count
        return _with_repairs(now, period, states, turn)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"is": self._name, "options": {"count": self._count}}, {}


class AtRandom(BatchPolicy):
    """Replace from one to `count` parts, drawn at random."""

    _name, _is_random, _effort = "random", True, 3.0

    def __init__(self, plant: Dynamics, count: int, seed: int = 0) -> None:
        super().__init__(plant, seed)
        self._count = min(count, plant.parts)

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        draws, sizes = rng.random(states.shape), rng.integers(self._count, size=(len(states), 1))
        last = np.take_along_axis(np.sort(draws, axis=1), sizes, axis=1)
        return _with_repairs(now, period, states, draws <= last)

    def _mixture_for(self, now: Tables, period: int, states: States) -> Mixture:
        parts, sizes = self._plant.parts, range(1, self._count + 1)
        count = sum(math.comb(parts, size) for size in sizes)
        if count > MAX_LISTED_SETS or count * states.size > _MOST_MIXED:
            raise TooLargeError("The policy mixes too many sets to list. Draw one with `decide`.")
        picks = [pick for size in sizes for pick in combinations(range(parts), size)]
        wishes = np.tile([np.isin(range(parts), pick) for pick in picks], (len(states), 1))
        chances = [1 / (self._count * math.comb(parts, len(pick))) for pick in picks]
        rows = np.repeat(np.arange(len(states)), count)
        return Mixture(
            rows, _with_repairs(now, period, states[rows], wishes), np.tile(chances, len(states))
        )

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"is": self._name, "options": {"count": self._count}}, {}


class WorstFirst(BatchPolicy):
    """Replace the `count` most worn parts in each period."""

    _name, _effort = "worst-first", 3.0

    def __init__(self, plant: Dynamics, count: int) -> None:
        super().__init__(plant)
        self._count = count

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        order = np.argsort(-_badness(self._plant)[states], axis=1, kind="stable")
        wish = np.zeros(states.shape, dtype=bool)
        np.put_along_axis(wish, order[:, : self._count], True, axis=1)
        return _with_repairs(now, period, states, wish)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"is": self._name, "options": {"count": self._count}}, {}


class WorstCluster(BatchPolicy):
    """Replace all the parts that share the worst state, unless that is as good as new."""

    _name = "worst-cluster"

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        badness = _badness(self._plant)[states]
        worst = badness.max(axis=1, keepdims=True)
        return _with_repairs(now, period, states, (badness == worst) & (worst > 0))

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"is": self._name}, {}


class Schedule(BatchPolicy):
    """A set for each period, fixed in advance. Parts that fail are replaced besides."""

    _name = "schedule"

    def __init__(self, plant: Dynamics, sets: Sets) -> None:
        """Over an infinite horizon, the rows of `sets` repeat."""
        super().__init__(plant)
        self._sets, self.cycle_length = sets, math.lcm(plant.cycle, len(sets))

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        return _with_repairs(now, period, states, self._sets[period % len(self._sets)])

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"is": self._name}, {"sets": self._sets}


def _badness(plant: Dynamics) -> Floats:
    return np.where(plant.is_spent & plant.has_life[plant.owner], np.inf, plant.wear)


def _with_repairs(now: Tables, period: int, states: States, wish: Sets) -> Sets:
    return safe_near(now, period, states, wish | ((states == now.plant.first) & now.plant.has_life))
