"""Policies that need no table of states, and decide for many states at once."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.errors import InputError
from maintmodels.replacement.dynamics import Dynamics, Period, States
from maintmodels.replacement.joint_actions import Actions, Decision, decision_of
from maintmodels.replacement.policy import PlantPolicy
from maintmodels.replacement.safe_states import safe_costs, safe_states_of
from maintmodels.replacement.simulate import period_weights, run_on
from maintmodels.replacement.situation import State, read_state

#: Without being given any, `cost_to_go` simulates so many joint actions at most.
_MOST_SIMULATED = 100
#: Its work, in part-periods, and its runs for each joint action.
_WORK, _LEAST_RUNS, _MOST_RUNS = 4e7, 4, 2000
#: Decisions that a policy remembers, in bytes.
_MEMORY = 2**27


class Mixture(NamedTuple):
    """The joint actions that a policy may take: each with the row of its state, in order."""

    rows: Ints
    actions: Actions
    probabilities: Floats

    def drawn(self, count: int, rng: np.random.Generator) -> Actions:
        """One for each of `count` rows."""
        if len(self.rows) == count:
            return self.actions
        first = np.searchsorted(self.rows, np.arange(count + 1))
        drawn = np.searchsorted(np.cumsum(self.probabilities), np.arange(count) + rng.random(count))
        return self.actions[np.clip(drawn, first[:-1], first[1:] - 1)]


class BatchPolicy(PlantPolicy):
    """It needs no table of states. A subclass states its rule in `actions_for`."""

    name = "policy"
    #: The work of a decision, in units of an age limit's.
    effort = 1.0
    #: What a simulation of it should say.
    notes: tuple[str, ...] = ()
    is_random = False
    memory: "Memory | None" = None

    def __init__(self, plant: Dynamics, seed: int = 0) -> None:
        super().__init__(plant.model, seed)
        self.plant = plant
        #: The periods after which its decisions repeat, or None if that is not known.
        self.cycle_length: int | None = plant.cycle

    def __repr__(self) -> str:
        return f"<{self.name} policy for {len(self.model.parts)} parts>"

    def chances(self, state: State = None, period: int = 0) -> dict[Decision, float]:
        _, actions, probabilities = self.mixture(*self._located(state, period))
        return self.likeliest_first(zip(actions, probabilities, strict=True))

    def cost_to_go(
        self, state: State = None, period: int = 0, sets: Iterable[Any] | None = None
    ) -> dict[Decision, float]:
        """Each allowed decision, cheapest first, with an estimate of its cost from now on.

        That is the cost of taking it now and following this policy afterwards, simulated on common
        random numbers. With more than 6 parts, name the decisions to compare as `sets`.
        """
        now, period, states = self._located(state, period)
        actions = self.actions_to_compare(sets, _MOST_SIMULATED)
        costs = safe_costs(now, period, states.repeat(len(actions), axis=0), actions)
        if (allowed := np.flatnonzero(costs < np.inf)).size:
            post = now.after(states, actions[allowed])
            costs[allowed] += self.follower()._continuation_values(now, period, post)
        return self.ranked(actions, costs)

    def choose(self, now: Period, period: int, states: States, rng: np.random.Generator) -> Actions:
        """An allowed joint action for each row. It depends on no other row, and no earlier call."""
        return self.actions_for(now, period, now.canonical(states), rng)

    def mixture(self, now: Period, period: int, states: States) -> Mixture:
        """The joint actions that `choose` may give, with their probabilities."""
        return self.mixture_for(now, period, now.canonical(states))

    def actions_for(
        self, now: Period, period: int, states: States, rng: np.random.Generator
    ) -> Actions:
        """The rule, for canonical states. A subclass overrides this, `mixture_for`, or both."""
        return self.mixture_for(now, period, states).drawn(len(states), rng)

    def mixture_for(self, now: Period, period: int, states: States) -> Mixture:
        actions = self.actions_for(now, period, states, np.random.default_rng(0))
        return Mixture(np.arange(len(states)), actions, np.ones(len(states)))

    def follower(self) -> "BatchPolicy":
        """The policy that `cost_to_go` follows after the first period."""
        return self

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        raise InputError(
            f"A result that rests on the {self.name} policy can't be saved. Build on a baseline "
            "such as age or per-part, or solve again when you need it."
        )

    def saved_plant(self) -> dict[str, Any]:
        """What it takes, besides the model, to restore the plant as the policy knows it."""
        has_safe_states = safe_states_of(self.plant) is not None
        return {"true_ages": self.plant.true_ages, "safe_states": has_safe_states}

    def _continuation_values(self, now: Period, period: int, post: States) -> Floats:
        plant = self.plant
        weights = period_weights(plant, first=period)[1:]
        if plant.is_average:  # the sum of the costs, fading out as the actions' effects do
            weights = np.cos(np.linspace(0, np.pi / 2, 8 * plant.lifespan)) ** 2
        work = post.size * max(len(weights), 1) * self.effort
        runs = int(np.clip(_WORK / work, _LEAST_RUNS, _MOST_RUNS))
        costs, _ = run_on(self, now, period, post, weights, runs, self.draw_seed)
        return costs.mean(axis=1)

    def _draw(self, state: State, period: int, rng: np.random.Generator) -> Decision:
        return decision_of(self.model, self.choose(*self._located(state, period), rng)[0])

    def _located(self, state: State, period: int) -> tuple[Period, int, States]:
        period = self.model.checked_period(period)
        if state is None and period == 0:
            return self.plant.at(0), 0, self.plant.start
        now, states = self.plant.locate(read_state(self.model, state), period)
        return now, period, states


class Memory:
    """Spares a slow policy from deciding twice in one state and period."""

    def __init__(self, policy: BatchPolicy) -> None:
        self._policy = policy
        self._known: dict[int, dict[int, Any]] = {}
        #: The states that it has had decided.
        self.decided = 0
        self._room = _MEMORY // (200 + policy.plant.part_count)

    def recall(
        self, now: Period, period: int, states: States, decide: Callable[[States], Any]
    ) -> tuple[list[Any], Any]:
        """What `decide` gives for each distinct row, and which of those each row is."""
        plant, cycle = now.plant, self._policy.cycle_length
        keys, first, which = np.unique(plant.keys(states), return_index=True, return_inverse=True)
        if now.is_for_one_state or self.decided >= self._room:
            self.decided += len(first)
            return list(decide(states[first])), which
        if cycle is not None and plant.model.periods is None:
            period %= cycle
        known, listed = self._known.setdefault(period, {}), keys.tolist()
        if new := [i for i, key in enumerate(listed) if key not in known]:
            known.update(zip(keys[new].tolist(), decide(states[first[new]]), strict=True))
            self.decided += len(new)
        return [known[key] for key in listed], which
