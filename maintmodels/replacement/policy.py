"""Policies of a replacement model that decide for many states at once, and need no table."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats, Sets
from maintmodels.core.errors import InputError, TooLargeError
from maintmodels.core.policy import Policy, ranked
from maintmodels.replacement.dynamics import Dynamics, States, Tables
from maintmodels.replacement.exact.policy import Names, State, as_rows
from maintmodels.replacement.safe_states import safe_costs, safe_states_of
from maintmodels.replacement.simulate import period_weights, run_on
from maintmodels.replacement.situation import all_sets, read_state

#: Without being given sets, `cost_to_go` lists those of so many parts at most.
_MOST_LISTED_PARTS = 6
#: Its work, in part-periods, and its runs for each set.
_WORK, _LEAST_RUNS, _MOST_RUNS = 4e7, 4, 2000
#: Decisions that a policy remembers, in bytes.
_MEMORY = 2**27


class Mixture(NamedTuple):
    """The sets that a policy may choose: each with the row of its state, in order."""

    rows: Any
    sets: Sets
    chances: Floats


class BatchPolicy(Policy[Names]):
    """States and actions are those of a solved policy."""

    _name = "policy"
    #: The cost of a decision, in units of an age limit's.
    _effort = 1.0
    #: Its exact value on its own model, if that is known.
    _value: float | None = None
    #: How far its true cost can be above the one that policy evaluation has found.
    _cost_error = 0.0
    #: What a simulation of it should say.
    _notes: tuple[str, ...] = ()
    _is_random = False
    _memory: "Memory | None" = None

    def __init__(self, plant: Dynamics, seed: int = 0) -> None:
        super().__init__(seed)
        self._plant, self._model = plant, plant.model
        #: The periods after which its decisions repeat, or None if that is not known.
        self.cycle_length: int | None = plant.cycle

    def __repr__(self) -> str:
        return f"<{self._name} policy for {len(self._model.parts)} parts>"

    def chances(self, state: State = None, period: int = 0) -> dict[Names, float]:
        _, sets, chances = self._mix(*self._located(state, period))
        found: dict[Names, float] = {}
        for row, chance in zip(sets, chances.tolist(), strict=True):
            found[self._names(row)] = found.get(self._names(row), 0.0) + chance
        return dict(sorted(found.items(), key=lambda item: -item[1]))

    def cost_to_go(
        self, state: State = None, period: int = 0, sets: Iterable[Iterable[str]] | None = None
    ) -> dict[Names, float]:
        """Each allowed set, cheapest first, with an estimate of its cost from now on.

        That is the cost of replacing the set now and following this policy afterwards, simulated
        on common random numbers. With more than 6 parts, name the `sets` to compare.
        """
        plant, (now, period, states) = self._plant, self._located(state, period)
        if sets is None and plant.parts > _MOST_LISTED_PARTS:
            raise TooLargeError(
                f"{plant.parts} parts have too many sets to simulate. Name some with `sets`."
            )
        chosen = all_sets(plant.parts) if sets is None else as_rows(self._model, sets)
        costs = safe_costs(now, period, states.repeat(len(chosen), axis=0), chosen)
        chosen, costs = chosen[costs < np.inf], costs[costs < np.inf]
        if len(chosen):
            costs += self._follower()._onward(now, period, plant.replaced(states, chosen))
        return ranked([self._names(row) for row in chosen], costs, relative=plant.is_average)

    def _choose(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        """An allowed set for each row. It depends on no other row, and on no earlier call."""
        return self._sets_for(now, period, now.canonical(states), rng)

    def _mix(self, now: Tables, period: int, states: States) -> Mixture:
        """The sets that `_choose` may give, with their probabilities."""
        return self._mixture_for(now, period, now.canonical(states))

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        """A subclass's rule, for states in their canonical slots."""
        raise NotImplementedError

    def _mixture_for(self, now: Tables, period: int, states: States) -> Mixture:
        sets = self._sets_for(now, period, states, np.random.default_rng(0))
        return Mixture(np.arange(len(states)), sets, np.ones(len(states)))

    def _follower(self) -> "BatchPolicy":
        """The policy that `cost_to_go` follows after the first period."""
        return self

    def _onward(self, now: Tables, period: int, post: States) -> Floats:
        plant = self._plant
        weights = period_weights(plant, first=period)[1:]
        if plant.is_average:  # the sum of the costs, fading out as the sets' effects do
            weights = np.cos(np.linspace(0, np.pi / 2, 8 * plant.lifespan)) ** 2
        work = post.size * max(len(weights), 1) * self._effort
        runs = int(np.clip(_WORK / work, _LEAST_RUNS, _MOST_RUNS))
        costs, _ = run_on(self, now, period, post, weights, runs, self.draw_seed)
        return costs.mean(axis=1)

    def as_decision(self, action: Names) -> dict[str, Any]:
        return {"replace": list(action)}

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        raise InputError(
            f"A result that rests on the {self._name} policy can't be saved. Build on a baseline "
            "such as age or per-part, or solve again when you need it."
        )

    def _saved_plant(self) -> dict[str, Any]:
        """What it takes, besides the model, to restore the plant as the policy knows it."""
        has_safe_states = safe_states_of(self._plant) is not None
        return {"true_ages": self._plant.true_ages, "safe_states": has_safe_states}

    def _draw(self, state: State, period: int, rng: np.random.Generator) -> Names:
        return self._names(self._choose(*self._located(state, period), rng)[0])

    def _located(self, state: State, period: int) -> tuple[Tables, int, States]:
        period = self._model.checked_period(period)
        if state is None and period == 0:
            return self._plant.at(0), 0, self._plant.start
        now, states = self._plant.locate(read_state(self._model, state), period)
        return now, period, states

    def _names(self, chosen: Sets) -> Names:
        return tuple(self._model.parts[i].name for i in np.flatnonzero(chosen))


class Memory:
    """Spares a slow policy from deciding twice in one state and period."""

    def __init__(self, policy: BatchPolicy) -> None:
        self._policy = policy
        self._known: dict[int, dict[int, Any]] = {}
        #: The states that it has had decided.
        self.decided = 0
        self._room = _MEMORY // (200 + policy._plant.parts)

    def recall(
        self, now: Tables, period: int, states: States, decide: Callable[[States], Any]
    ) -> tuple[list[Any], Any]:
        """What `decide` gives for each distinct row, and which of those each row is."""
        plant, cycle = now.plant, self._policy.cycle_length
        keys, first, which = np.unique(plant.keys(states), return_index=True, return_inverse=True)
        if now.is_for_one_state or self.decided >= self._room:
            self.decided += len(first)
            return list(decide(states[first])), which
        repeats = cycle is not None and plant.model.periods is None
        known = self._known.setdefault(period % cycle if repeats and cycle else period, {})
        listed = keys.tolist()
        if new := [i for i, key in enumerate(listed) if key not in known]:
            known.update(zip(keys[new].tolist(), decide(states[first[new]]), strict=True))
            self.decided += len(new)
        return [known[key] for key in listed], which


def draw_from(mixture: Mixture, count: int, rng: np.random.Generator) -> Sets:
    """One set for each of `count` rows."""
    if len(mixture.rows) == count:
        return mixture.sets
    first = np.searchsorted(mixture.rows, np.arange(count + 1))
    drawn = np.searchsorted(np.cumsum(mixture.chances), np.arange(count) + rng.random(count))
    return mixture.sets[np.clip(drawn, first[:-1], first[1:] - 1)]
