"""Choose the set that is cheapest now and by an estimate of what follows.

With few parts, all sets are tried. With many, each part's gain from being replaced ranks the
parts, and only a few of the sets down that ranking are. That is exact where the estimate is a sum
over parts and neither a graph nor a floor ties them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats, Sets
from maintmodels.core.jit import kernel
from maintmodels.replacement.dynamics import Dynamics, States, Tables
from maintmodels.replacement.lookahead import kept_safe, safe_near
from maintmodels.replacement.policy import BatchPolicy, Memory
from maintmodels.replacement.projection import allowed_near
from maintmodels.replacement.reachable import distinct
from maintmodels.replacement.safe_states import safe_costs, safe_states_of
from maintmodels.replacement.situation import all_sets
from maintmodels.replacement.sums import weighted_sums

#: All sets are tried for up to so many parts.
FEW_PARTS = 6
#: The shares of the parts that gain which the sets down the ranking take.
_DEPTHS = (0.0, 0.5, 1.0)
#: Numbers held at once while sets are priced.
_CHUNK = 4e6


class Outlook:
    """An estimate of the discounted cost from the next period on, after a decision."""

    #: The cost of one estimate, in units of an age limit's decision.
    effort = 1.0
    is_additive = False
    #: Costs this close, relative to their size, are tied, and the first of the sets is taken.
    tie = 1e-12

    def after(self, now: Tables, period: int, post: States) -> Floats:
        return self.by_slot(now, period)[post].sum(axis=1)

    def by_slot(self, now: Tables, period: int) -> Floats:
        """For an additive estimate, the term of each slot."""
        raise NotImplementedError

    def gains(self, now: Tables, period: int) -> Floats:
        """For an additive estimate, by slot: what a replacement gains, now and later."""
        plant, terms = now.plant, self.by_slot(now, period)
        return own_gains(now) + terms - terms[plant.fresh][plant.owner]

    def savings(self, now: Tables, period: int, states: States) -> Floats:
        """[row, part]: how much replacing the part lowers the estimate."""
        plant = now.plant
        if self.is_additive:
            terms = self.by_slot(now, period)
            return terms[states] - terms[plant.fresh]
        kept = plant.replaced(states, now.is_due[states])
        savings, base = np.empty(states.shape), self.after(now, period, kept)
        for part in range(plant.parts):
            post = kept.copy()
            post[:, part] = plant.fresh[part]
            savings[:, part] = base - self.after(now, period, post)
        return savings

    def savings_effort(self, plant: Dynamics) -> float:
        return 1.0 if self.is_additive else plant.parts * self.effort

    def saved(self) -> tuple[dict[str, Any], Mapping[str, Any]]:
        raise NotImplementedError


class PartOutlook(Outlook):
    """A sum of one value function for each part: [period, slot], repeating if time has no end."""

    is_additive = True

    def __init__(self, values: Floats) -> None:
        self.values = values

    def by_slot(self, now: Tables, period: int) -> Floats:
        if period + 1 == now.plant.model.periods:
            return np.zeros(now.plant.slots)
        return now.plant.discount * (now.moves @ self.values[(period + 1) % len(self.values)])

    def saved(self) -> tuple[dict[str, Any], Mapping[str, Any]]:
        return {"outlook": "parts"}, {"values": self.values}


class _Settled(Outlook):
    """An additive estimate that no longer changes, so that a period's terms can be kept."""

    is_additive = True

    def __init__(self, outlook: Outlook) -> None:
        self._outlook, self.effort, self.tie = outlook, outlook.effort, outlook.tie
        self._kept: dict[str, tuple[Tables, int, Floats]] = {}

    def by_slot(self, now: Tables, period: int) -> Floats:
        return self._recalled(self._outlook.by_slot, now, period)

    def gains(self, now: Tables, period: int) -> Floats:
        return self._recalled(super().gains, now, period)

    def saved(self) -> tuple[dict[str, Any], Mapping[str, Any]]:
        return self._outlook.saved()

    def _recalled(self, find: Callable[[Tables, int], Floats], now: Tables, period: int) -> Floats:
        kept, phase = self._kept.get(find.__name__), period % now.plant.length
        if kept is None or kept[:2] != (now, phase):
            kept = self._kept[find.__name__] = now, phase, find(now, period)
        return kept[2]


class Greedy(BatchPolicy):
    """`reluctance` scales the set-up cost as the policy sees it, for tuning."""

    def __init__(
        self, plant: Dynamics, outlook: Outlook, name: str, reluctance: float = 1.0
    ) -> None:
        super().__init__(plant)
        self._outlook = _Settled(outlook) if outlook.is_additive else outlook
        self._name, self._reluctance = name, reluctance
        self._effort = choice_effort(plant, outlook)
        self._memory = Memory(self) if plant.parts <= FEW_PARTS and self._effort > 10 else None

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        def decide(rows: States) -> Sets:
            return best_sets(now, period, rows, self._outlook, self._reluctance)

        if self._memory is None:
            return decide(states)
        sets, which = self._memory.recall(now, period, states, decide)
        return np.array(sets)[which]

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = self._outlook.saved()
        own = {"is": "greedy", "name": self._name, "reluctance": self._reluctance}
        own["tie"] = self._outlook.tie
        return own | header | self._saved_plant(), dict(arrays)


def choice_effort(plant: Dynamics, outlook: Outlook) -> float:
    if _is_picked_by_gains(plant, outlook):
        return 6.0 if plant.has_dead_ends else 1.5
    if plant.parts <= FEW_PARTS:
        return 2**plant.parts * outlook.effort
    return outlook.savings_effort(plant) + len(_DEPTHS) * (outlook.effort + 5)


def best_sets(
    now: Tables, period: int, states: States, outlook: Outlook, reluctance: float = 1.0
) -> Sets:
    plant = now.plant
    if _is_picked_by_gains(plant, outlook):
        return _best_additive(now, period, outlook.gains(now, period), states, reluctance)
    best = np.zeros(states.shape, dtype=bool)
    free = np.flatnonzero(now.may_maintain(states))
    at_once = max(int(_CHUNK / (plant.parts * choice_effort(plant, outlook))), 1)
    for begin in range(0, len(free), at_once):
        own = states[rows := free[begin : begin + at_once]]
        sets = candidates(now, period, own, outlook)
        totals = priced(now, period, own, sets, outlook)
        totals += (reluctance - 1) * now.setup * sets.any(axis=2)
        chosen = sets[np.arange(len(own)), _first_cheapest(totals, outlook.tie)]
        if plant.crew < plant.parts:
            is_unproven = np.isinf(totals).all(axis=1) | (safe_states_of(plant) is None)
            if is_unproven.any():
                chosen[is_unproven] = safe_near(now, period, own[is_unproven], chosen[is_unproven])
        best[rows] = chosen
    return best


def candidates(
    now: Tables, period: int, states: States, outlook: Outlook, few: int = FEW_PARTS
) -> Sets:
    """[row, candidate, part]: all sets of up to `few` parts, or else some allowed ones."""
    plant = now.plant
    if plant.parts <= few:
        sets = all_sets(plant.parts)
        return np.broadcast_to(sets, (len(states), *sets.shape))
    if outlook.is_additive:
        gains = outlook.gains(now, period)[states]
    else:
        gains = outlook.savings(now, period, states) + own_gains(now)[states]
    ranks = np.argsort(-gains, axis=1, kind="stable").argsort(axis=1)
    gaining = (gains > 0).sum(axis=1, keepdims=True)
    wishes = [ranks < depth * gaining for depth in _DEPTHS]
    if plant.links:  # leave alone each cluster whose gains don't pay for the way in
        wishes.append(wishes[-1].copy())
        for link, prices in zip(plant.links, now.link_prices, strict=True):
            own = link.positions
            gross = np.where(wishes[-1], gains + now.least_prices, 0.0)[:, own]
            gross = weighted_sums(gross, np.ones(len(own)))
            wishes[-1][np.ix_(gross < link.cost(prices, wishes[-1]), own)] = False
    allowed = [allowed_near(now, states, wish, gains) for wish in wishes]
    return np.stack([kept_safe(now, period, states, sets) for sets in allowed], axis=1)


def priced(now: Tables, period: int, states: States, sets: Sets, outlook: Outlook) -> Floats:
    """[row, candidate]: the cost now and the estimate of what follows; infinite if not safe."""
    plant, flat = now.plant, sets.reshape(-1, states.shape[1])
    repeated = states.repeat(sets.shape[1], axis=0)
    totals = safe_costs(now, period, repeated, flat)
    if (allowed := np.flatnonzero(totals < np.inf)).size:
        post = plant.replaced(repeated[allowed], flat[allowed])
        post, which = (post, slice(None)) if outlook.is_additive else distinct(plant, post)
        totals[allowed] += outlook.after(now, period, post)[which]
    return totals.reshape(sets.shape[:2])


def own_gains(now: Tables) -> Floats:
    """By slot: what a replacement saves within the period, less its price."""
    plant = now.plant
    return now.running - now.surcharge - (now.running[plant.fresh] + now.least_prices)[plant.owner]


def _is_picked_by_gains(plant: Dynamics, outlook: Outlook) -> bool:
    """Whether each part's own gain says if it is in the best set, so that no sets are compared."""
    return outlook.is_additive and plant.is_plain and safe_states_of(plant) is None


def _first_cheapest(totals: Floats, tie: float) -> States:
    """For each row, the first of the candidates that tie for the least cost."""
    least = totals.min(axis=1, keepdims=True)
    margin = tie * np.where(least < np.inf, np.abs(least), 0.0)
    return (totals <= least + margin).argmax(axis=1)


def _best_additive(
    now: Tables, period: int, gains: Floats, states: States, reluctance: float
) -> Sets:
    plant, sets = now.plant, np.empty(states.shape, dtype=bool)
    _pick(
        np.ascontiguousarray(states), gains, now.permits, reluctance * now.setup, plant.crew, sets
    )
    return safe_near(now, period, states, sets, gains[states]) if plant.has_dead_ends else sets


@kernel
def _pick(
    states: States, gains: Floats, occasion: Sets, setup: float, crew: int, sets: Sets
) -> None:
    """The parts that gain most, as many as the crew can take, if they pay for the set-up."""
    parts = states.shape[1]
    for row in range(len(states)):
        count, total, is_occasion = 0, 0.0, False
        for part in range(parts):
            slot = np.uint64(states[row, part])
            sets[row, part] = gains[slot] > 0
            count += gains[slot] > 0
            total += max(gains[slot], 0.0)
            is_occasion |= occasion[slot]
        if count > crew:
            sets[row], total = False, 0.0
            for _ in range(crew):
                most, best = 0.0, 0
                for part in range(parts):
                    if not sets[row, part] and gains[states[row, part]] > most:
                        most, best = gains[states[row, part]], part
                sets[row, best] = True
                total += most
        if total <= setup or not is_occasion:
            sets[row] = False
