"""Features of a state. A weighted sum of them stands in for its value.

Every basis but "full" starts with a constant. Parts that move independently let the expected
features of the next state be found part by part, however many parts there are.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from maintmodels.errors import InputError, TooLargeError
from maintmodels.policies.adapters import takes_period
from maintmodels.policies.batch import BatchPolicy
from maintmodels.policies.greedy import Outlook
from maintmodels.policies.heuristics import RunToFailure
from maintmodels.processes.dynamics import Dynamics, States, Tables
from maintmodels.processes.outcomes import are_listed, likely, likely_count
from maintmodels.processes.reductions import uncoupled_groups
from maintmodels.reliability.lives import Floats
from maintmodels.validation import FieldError, brief

NAMES = ("per-part", "linear", "quadratic", "logistic", "full")
#: Products of two parts' features are included up to so many parts.
MOST_PAIRED = {"per-part": 6, "quadratic": 16}
_JOINT = ("value", "value at a stop", "risk", "failed")
MAX_FULL_STATES = 4000
_MOST_REMEMBERED = 200_000


class Basis:
    names: list[str]
    #: The cost of one row's features, in units of an age limit's decision.
    effort = 1.0

    def __init__(self, plant: Dynamics) -> None:
        self.plant = plant
        #: Whether `after` gives true expectations.
        self.is_exact = are_listed(plant)

    def of(self, period: int, states: States) -> Floats:
        """[row, feature]."""
        raise NotImplementedError

    def after(self, now: Tables, period: int, post: States) -> Floats:
        """The expected features of the next state."""
        rows, states, chances = likely(now, post)
        weighted = self.of(period + 1, states) * chances[:, None]
        return np.add.reduceat(weighted, np.searchsorted(rows, np.arange(len(post))))

    def worth(self, period: int, states: States, weights: Floats) -> Floats:
        return self.of(period, states) @ weights

    def worth_after(self, now: Tables, period: int, post: States, weights: Floats) -> Floats:
        outcomes = likely(now, post)
        return outcomes.mean(self.worth(period + 1, outcomes.states, weights))

    @property
    def after_effort(self) -> float:
        return self.effort * likely_count(self.plant)

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        raise InputError("This policy holds a basis of your own, which a saved result can't keep.")


class PartBasis(Basis):
    """`terms[period, slot, term]` for each part; with `paired`, products of terms too.

    Those are of two parts' first terms, and of 1 less each term over all parts: a stop is paid
    for once, whichever parts call for it.
    """

    def __init__(self, plant: Dynamics, terms: Floats, labels: Sequence[str], paired: bool) -> None:
        super().__init__(plant)
        self._terms, self._labels, self._paired = terms, list(labels), paired
        self._is_used = np.logical_or.reduceat(terms.any(axis=0), plant.first)
        varying = np.flatnonzero(self._is_used[:, 0] & paired)
        self._pairs = varying[np.array(np.triu_indices(len(varying), 1))]
        parts = list(plant.model._position)
        self.names = ["constant"]
        self.names += [f"{parts[i]}: {labels[j]}" for i, j in np.argwhere(self._is_used)]
        self.names += [f"{parts[i]} x {parts[j]}" for i, j in self._pairs.T]
        self._joint = np.flatnonzero([paired and label in _JOINT for label in labels])
        self._joint = self._joint[self._is_used[:, self._joint].sum(axis=0) > 2]
        self.names += [f"all parts: {labels[j]}" for j in self._joint]
        is_independent = plant.model.failures == "independent"
        self._by_part = is_independent or not self.is_exact
        self.is_exact |= is_independent
        self.is_additive = self._by_part and not (self._pairs.size or self._joint.size)
        self.effort = len(self.names) / plant.parts

    def of(self, period: int, states: States) -> Floats:
        return self._joined(self._terms[period % len(self._terms)][states])

    def after(self, now: Tables, period: int, post: States) -> Floats:
        if not self._by_part:
            return super().after(now, period, post)
        return self._joined((now.moves @ self._terms[(period + 1) % len(self._terms)])[post])

    def worth_after(self, now: Tables, period: int, post: States, weights: Floats) -> Floats:
        return self.after(now, period, post) @ weights

    def by_slot(self, period: int, weights: Floats) -> Floats:
        """If it is additive: each slot's term of the value, with the constant in the first part."""
        plant, own = self.plant, np.zeros(self._is_used.shape)
        own[self._is_used] = weights[1:]
        terms = (self._terms[period % len(self._terms)] * own[plant.owner]).sum(axis=1)
        terms[: plant.sizes[0]] += weights[0]
        return terms

    @property
    def after_effort(self) -> float:
        return self.effort if self._by_part else super().after_effort

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header = {"basis": "parts", "labels": self._labels, "paired": self._paired}
        return header, {"terms": self._terms}

    def _joined(self, terms: Floats) -> Floats:
        products = terms[:, self._pairs[0], 0] * terms[:, self._pairs[1], 0]
        joint = 1 - (1 - terms[:, :, self._joint]).prod(axis=1)
        return np.hstack([np.ones((len(terms), 1)), terms[:, self._is_used], products, joint])


class FullBasis(Basis):
    """One feature for each state, with which nothing is approximated."""

    effort = 3.0

    def __init__(self, plant: Dynamics) -> None:
        super().__init__(plant)
        if (states := all_states(plant, MAX_FULL_STATES)) is None or not self.is_exact:
            raise TooLargeError(
                f"The basis 'full' is for models of at most {MAX_FULL_STATES:,} states, with "
                "few outcomes to a period. Choose another, or an exact method."
            )
        states = states[np.argsort(plant.keys(states))]
        self._keys, now = plant.keys(states), plant.at(0)
        self.names = [
            f"{i}: " + ", ".join(map(str, now.described(row).values()))
            for i, row in enumerate(states)
        ]

    def of(self, period: int, states: States) -> Floats:
        features = np.zeros((len(states), len(self._keys)))
        features[np.arange(len(states)), self._places(states)] = 1.0
        return features

    def after(self, now: Tables, period: int, post: States) -> Floats:
        rows, states, chances = likely(now, post)
        features = np.zeros((len(post), len(self._keys)))
        np.add.at(features, (rows, self._places(states)), chances)
        return features

    def worth(self, period: int, states: States, weights: Floats) -> Floats:
        return weights[self._places(states)]

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"basis": "full"}, {}

    def _places(self, states: States) -> States:
        return np.searchsorted(self._keys, self.plant.keys(states)).clip(max=len(self._keys) - 1)


class OwnBasis(Basis):
    """A user's function of the state, and perhaps the period, that gives a list or a dict."""

    effort = 20.0

    def __init__(self, plant: Dynamics, function: Callable[..., Any]) -> None:
        super().__init__(plant)
        self._function, self._takes_period = function, takes_period(function, "basis")
        self._known: dict[tuple[int, int], Floats] = {}
        first = self._call(0, plant.start[0])
        count = len(self._numbers(first))
        own = first if isinstance(first, Mapping) else (f"feature {i + 1}" for i in range(count))
        taken = ("constant", "iteration")
        self.names = ["constant", *(f"own {key}" if key in taken else str(key) for key in own)]

    def of(self, period: int, states: States) -> Floats:
        plant = self.plant
        period %= plant.length if self._takes_period else plant.cycle
        keys, first, which = np.unique(plant.keys(states), return_index=True, return_inverse=True)
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        features = np.ones((len(keys), len(self.names)))
        for row, key, state in zip(features, keys.tolist(), states[first], strict=True):
            if (numbers := self._known.get((period, key))) is None:
                numbers = self._known[period, key] = self._numbers(self._call(period, state))
            if len(numbers) != len(row) - 1:
                raise FieldError("basis", "must give as many numbers for every state.")
            row[1:] = numbers
        return features[which]

    def _call(self, period: int, state: States) -> Any:
        described = self.plant.at(period).described(state)
        return self._function(*(described, period)[: 1 + self._takes_period])

    @staticmethod
    def _numbers(given: Any) -> Floats:
        try:
            numbers = np.array(list(given.values()) if isinstance(given, Mapping) else given, float)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        if not np.isfinite(numbers).all():
            raise FieldError("basis", f"must give a list of finite numbers, not {brief(given)}.")
        return numbers.ravel()


class DifferenceBasis(Basis):
    """Lemma 10 of the LSTD paper: each feature, less its discounted next value under a policy."""

    def __init__(self, inner: Basis, discount: float, policy: BatchPolicy | None = None) -> None:
        super().__init__(inner.plant)
        self._inner, self._discount, self.names = inner, discount, inner.names
        self._policy = policy or RunToFailure(inner.plant.model)
        self.effort = inner.effort + inner.after_effort + self._policy._effort

    def of(self, period: int, states: States) -> Floats:
        plant, features = self.plant, self._inner.of(period, states)
        if period + 1 != plant.model.periods:
            now = plant.at(period)
            rows, sets, chances = self._policy._mix(now, period, states)
            later = self._inner.after(now, period, plant.replaced(states[rows], sets))
            np.subtract.at(features, rows, self._discount * chances[:, None] * later)
        return features

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = self._inner.saved()
        return header | {"difference": self._discount}, arrays


class WeightedOutlook(Outlook):
    """`weights[period, feature]`; the periods repeat if time has no end."""

    def __init__(self, basis: Basis, weights: Floats) -> None:
        self.basis, self.weights, self.effort = basis, weights, basis.after_effort
        self.is_additive = isinstance(basis, PartBasis) and basis.is_additive

    def value(self, period: int, states: States) -> Floats:
        return self.basis.worth(period, states, self.weights[period % len(self.weights)])

    def after(self, now: Tables, period: int, post: States) -> Floats:
        if self.is_additive:
            return super().after(now, period, post)
        if period + 1 == now.plant.model.periods:
            return np.zeros(len(post))
        weights = self.weights[(period + 1) % len(self.weights)]
        return now.plant.discount * self.basis.worth_after(now, period, post, weights)

    def by_slot(self, now: Tables, period: int) -> Floats:
        assert isinstance(self.basis, PartBasis)
        if period + 1 == now.plant.model.periods:
            return np.zeros(now.plant.slots)
        weights = self.weights[(period + 1) % len(self.weights)]
        return now.plant.discount * (now.moves @ self.basis.by_slot(period + 1, weights))

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = self.basis.saved()
        return header | {"outlook": "weights"}, arrays | {"weights": self.weights}


def basis_of(plant: Dynamics, given: Any, part_values: Floats) -> Basis:
    """From one of `NAMES` or a function. `part_values` is [period, slot]."""
    if callable(given):
        return OwnBasis(plant, given)
    if given == "full":
        return FullBasis(plant)
    has_life, slot = plant.has_life[plant.owner], np.arange(plant.slots) - plant.first[plant.owner]
    failed = has_life & (slot == 0)
    can_age = (plant.sizes > 2)[plant.owner]
    wear = plant.wear * can_age
    terms: dict[str, Any] = {"wear": wear}
    if given == "quadratic":
        terms["wear squared"] = wear**2
    elif given == "logistic":  # for a condition, the paper's function of its state from 1 less 3
        terms = {"logistic": expit(np.where(has_life, 6 * wear - 3, slot - 3)) * can_age}
    is_paired = plant.parts <= MOST_PAIRED.get(given, 0)
    if given == "per-part":
        is_paired &= len(uncoupled_groups(plant.model)) < plant.parts
        terms, failed = _value_terms(plant, part_values, is_paired), failed & can_age
    terms["failed"] = failed
    stacked = np.stack(np.broadcast_arrays(*map(np.atleast_2d, terms.values())), axis=2)
    return PartBasis(plant, stacked, list(terms), is_paired)


def _value_terms(plant: Dynamics, part_values: Floats, is_rich: bool) -> dict[str, Floats]:
    """A part's value over a new one's; that at a stop which others pay for; its chance to fail."""
    values = part_values - part_values[:, plant.fresh][:, plant.owner]
    terms = {"value": values}
    if is_rich:
        now = plant.at(0)
        terms["value at a stop"] = np.minimum(values, now.least_prices[plant.owner])
    for label, term in terms.items():
        largest = np.maximum.reduceat(np.abs(term).max(axis=0), plant.first)[plant.owner]
        terms[label] = term / np.where(largest > 0, largest, 1.0)
    if is_rich:
        terms["risk"] = np.where(now.is_due, 1.0, -np.expm1(now.log_reliability))
    return terms


def all_states(plant: Dynamics, most: float, among: Any = None) -> States | None:
    """Every combination of the slots flagged in `among`, or None if there are more than `most`."""
    among = np.ones(plant.slots, dtype=bool) if among is None else among.copy()
    among[plant.first[~plant.has_life]] = False
    own = np.split(np.flatnonzero(among), np.cumsum(np.add.reduceat(among, plant.first))[:-1])
    if math.prod(map(len, own)) > most or plant.parts > 30:
        return None
    return np.stack(np.meshgrid(*own, indexing="ij"), axis=-1).reshape(-1, plant.parts)
