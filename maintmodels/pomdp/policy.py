"""Policies over beliefs: the solved one, and simple rules to set beside it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import InputError
from maintmodels.core.policy import ONLY_A_RULE, Policy, ranked
from maintmodels.core.validation import checked_index
from maintmodels.pomdp.dynamics import Beliefs, Layer, Plans
from maintmodels.pomdp.fully_observed import action_values
from maintmodels.pomdp.model import POMDP, number_of
from maintmodels.pomdp.plan_graph import PlanGraph, plan_graph

#: Expected scores that differ by this share of their terms may differ by rounding alone.
_TIE = 1e-13


@dataclass(frozen=True)
class ValueFunction:
    """Rewards by period, with one more entry for after the last.

    An infinite horizon has two entries: the plans to start with, and those that they go on with.
    """

    beliefs: Beliefs
    layers: Sequence[Layer]
    #: Rounding aside, the optimum is at most this far above a layer; infinite if that is not known.
    errors: Floats
    #: By state: what could be earned if states were seen. That bounds the optimum too.
    ceilings: Floats
    #: What each backup may have lost besides `errors`, as a share of the values' magnitude.
    lost_share: float = 0.0


class BeliefPolicy(Policy[int]):
    """A state is a belief, in any form that `POMDP.belief` takes. Actions are their numbers."""

    def __init__(self, model: POMDP, seed: int = 0) -> None:
        super().__init__(seed)
        self._model = model

    def chances(self, state: Any = None, period: int = 0) -> dict[int, float]:
        row = self._chances(self._model.belief(state)[None], self._period(period))[0]
        return {int(action): float(row[action]) for action in np.flatnonzero(row)}

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[int, float]:
        raise InputError(ONLY_A_RULE)

    @abstractmethod
    def _chances(self, beliefs: Floats, period: int) -> Floats:
        """By belief and action."""

    def as_decision(self, action: int) -> dict[str, Any]:
        names = self._model.action_names
        return {"action": action if names is None else names[action]}

    def _period(self, period: int) -> int:
        return checked_index("period", period, self._model.periods)


class VectorPolicy(BeliefPolicy):
    """Looks one period ahead, to the vectors of the next. In `cost_to_go`, a reward is negative."""

    def __init__(self, function: ValueFunction, seed: int = 0) -> None:
        super().__init__(function.beliefs.model, seed)
        self._function = function

    def __repr__(self) -> str:
        count = sum(len(plans.actions) for plans in self._function.layers[0].values())
        return f"<policy over beliefs, with {count:,} vectors in period 0>"

    def value(self, belief: Any = None, period: int = 0) -> float:
        """What the vectors promise from this belief on. The policy does at least as well."""
        return self._model._sign * float(self._worth(belief, period).max()) + 0.0

    def bounds(self, belief: Any = None, period: int = 0) -> tuple[float, float]:
        """Proven lower and upper bounds on the optimum from this belief on."""
        least, most = self._reward_bounds(belief, period)
        if self._model.costs is None:
            return least + 0.0, most + 0.0
        return 0.0 - most, 0.0 - least

    def vectors(self, period: int = 0) -> tuple[Any, Floats]:
        """The alpha vectors, as costs or rewards by vector and state, after each one's action."""
        graph = self._graph(period)
        return graph.actions, self._model._sign * graph.vectors + 0.0

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[int, float]:
        costs = 0.0 - self._worth(state, period)
        return ranked(list(range(len(costs))), costs, relative=False)

    def _reward_bounds(self, belief: Any = None, period: int = 0) -> Bounds:
        function, model, entry = self._function, self._model, self._entry(period)
        least, point = float(self._worth(belief, period).max()), model.belief(belief)
        ceiling = (point @ action_values(model, model._gains, function.ceilings[entry + 1])).max()
        error = model.discount and model.discount * float(function.errors[entry + 1])
        rounding = function.beliefs.rounding
        # The error was measured from these vectors, so it is rounded as coarsely as they are.
        sizes = np.array([least, abs(least) + error, ceiling])
        of_least, of_error, of_ceiling = rounding.of_all_backups(point, sizes, entry)
        of_error *= 1 + function.lost_share / rounding.share
        most = max(min(least + error + of_error, ceiling + of_ceiling), least)
        # An action that is taken to tie with the best can lose as much again.
        return Bounds(float(least - 2 * of_least), float(most))

    def _chances(self, beliefs: Floats, period: int) -> Floats:
        return _best_of(self._look_ahead(beliefs, period))

    def _worth(self, belief: Any, period: int) -> Floats:
        return self._look_ahead(self._model.belief(belief)[None], period)[0]

    def _look_ahead(self, beliefs: Floats, period: int) -> Floats:
        process, entry = self._function.beliefs, self._entry(period)
        worth = process.look_ahead(beliefs, self._function.layers[entry + 1])
        return _levelled(worth, process.rounding.of_one_backup(beliefs, worth.max(axis=1), entry))

    def _graph(self, period: int) -> PlanGraph:
        first = self._entry(period)
        return plan_graph(self._function.beliefs, *self._function.layers[first : first + 2])

    def _entry(self, period: int) -> int:
        period = self._period(period)
        return 0 if self._model.periods is None else period

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        function = self._function
        everything = [plans for layer in function.layers for _, plans in sorted(layer.items())]
        arrays = {"errors": function.errors, "ceilings": function.ceilings}
        arrays["shapes"] = np.array([plans.links.shape for plans in everything])
        for key in Plans._fields:
            arrays[key] = np.concatenate([getattr(plans, key).ravel() for plans in everything])
        return {"split": function.beliefs.split, "lost_share": function.lost_share}, arrays

    @classmethod
    def from_saved(cls, model: POMDP, header: dict[str, Any], arrays: dict[str, Any]) -> Any:
        beliefs = Beliefs(model, header["split"])
        counts, widths = arrays["shapes"].T
        sizes = np.tile([len(own) for own in beliefs.members], len(arrays["errors"]))
        columns = []
        for key, width in zip(Plans._fields, (sizes, 1, widths, sizes), strict=True):
            pieces = np.split(arrays[key], np.cumsum(counts * width)[:-1])
            shaped = zip(pieces, counts, strict=True)
            columns.append(pieces if key == "actions" else [p.reshape(n, -1) for p, n in shaped])
        everything, blocks = list(map(Plans, *columns)), len(beliefs.members)
        firsts = range(0, len(everything), blocks)
        layers = [dict(enumerate(everything[first : first + blocks])) for first in firsts]
        errors, lost_share = arrays["errors"], header.get("lost_share", 0.0)
        return cls(ValueFunction(beliefs, layers, errors, arrays["ceilings"], lost_share))


class ScorePolicy(BeliefPolicy):
    """Takes the action with the best expected score. Scores go by period, state and action."""

    def __init__(self, model: POMDP, name: str, scores: Sequence[Floats]) -> None:
        super().__init__(model)
        self._name, self._scores = name, scores

    def __repr__(self) -> str:
        return f"<policy {self._name}>"

    def _chances(self, beliefs: Floats, period: int) -> Floats:
        scores = self._scores[period % len(self._scores)]
        expected = beliefs @ scores
        magnitudes = (beliefs * np.abs(scores.T[expected.argmax(axis=1)])).sum(axis=1)
        return _best_of(_levelled(expected, _TIE * magnitudes))


class RandomPolicy(BeliefPolicy):
    def __repr__(self) -> str:
        return "<policy random>"

    def _chances(self, beliefs: Floats, period: int) -> Floats:
        count = self._model._sizes[1]
        return np.full((len(beliefs), count), 1 / count)


class FunctionPolicy(BeliefPolicy):
    """The user's `function(belief, period)`, which gives an action's name or number."""

    def __init__(self, model: POMDP, function: Callable[[Floats, int], int | str]) -> None:
        super().__init__(model)
        self._rule = function

    def __repr__(self) -> str:
        return f"<policy {getattr(self._rule, '__name__', 'from a function')}>"

    def _chances(self, beliefs: Floats, period: int) -> Floats:
        names, count = self._model.action_names, self._model._sizes[1]
        chances = np.zeros((len(beliefs), count))
        for row, belief in zip(chances, beliefs, strict=True):
            row[number_of("action", self._rule(belief.copy(), period), names, count)] = 1.0
        return chances


def _levelled(worth: Floats, rounding: Floats) -> Floats:
    """In each row, what is within rounding of the best is made equal to it.

    Otherwise a tie would break one way for a belief alone, and another way in a batch.
    """
    best = worth.max(axis=1, keepdims=True)
    return np.where(worth >= best - rounding[:, None], best, worth)


def _best_of(worth: Floats) -> Floats:
    """Of actions that tie, the first."""
    return (np.arange(worth.shape[1]) == worth.argmax(axis=1)[:, None]).astype(float)
