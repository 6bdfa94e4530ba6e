"""Policies that plan as if lives were fixed, and plan again when the plant leaves the plan."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.arrays import Sets
from maintmodels.methods.goal import Goal
from maintmodels.methods.replacement.horizons import closing_tables
from maintmodels.models.components import Component
from maintmodels.models.replacement import Replacement
from maintmodels.policies.batch.allowed import allowed_near
from maintmodels.policies.batch.base import BatchPolicy
from maintmodels.policies.batch.foresight import safe_near
from maintmodels.policies.batch.from_tables import FromTables
from maintmodels.policies.batch.heuristics import RunToFailure
from maintmodels.policies.batch.reachable import distinct
from maintmodels.policies.replacement.solved import Names, State
from maintmodels.processes.large.dynamics import Dynamics, States, Tables
from maintmodels.processes.large.outcomes import draw
from maintmodels.reliability.lives import Fixed

#: Plans look at most so many periods ahead, unless the lives really are fixed.
MOST_AHEAD = 120
#: Up to so many states, one backward recursion gives the program's optimum for all of them.
_MOST_TABULATED = 2e5
_PLAN_EFFORT = 2000.0


def has_fixed_lives(model: Replacement) -> bool:
    return model.failures == "independent" and all(isinstance(p.life, Fixed) for p in model.parts)


class Planning(BatchPolicy):
    """For fixed lives: follows the solution of the MILP over the next `ahead` periods."""

    _name, _effort = "milp", 10.0

    def __init__(self, plant: Dynamics, ahead: int, solver: str | None = None) -> None:
        super().__init__(plant)
        self._ahead, self._solver = ahead, solver
        self._known: dict[tuple[int, int, int], Sets] = {}
        #: The plan from the start state.
        self._plan = np.zeros((0, plant.parts), dtype=bool)

    def cost_to_go(
        self, state: State = None, period: int = 0, sets: Iterable[Iterable[str]] | None = None
    ) -> dict[Names, float]:
        """Each set takes a program of its own, so by default only the policy's own is priced."""
        return super().cost_to_go(state, period, sets or [self.decide(state, period)])

    def _adopt(self, plan: Sets, period: int = 0, state: States | None = None) -> None:
        """Remember a plan along its way. A stop without an occasion is put off, in `plan` too."""
        plant, pending = self._plant, np.zeros((1, self._plant.parts), dtype=bool)
        if state is None:
            self._plan, state = plan, plant.start
        is_whole = period + len(plan) == self._model.periods
        for t, planned in enumerate(plan if is_whole else plan[:1], period):
            now, pending = plant.at(t), pending | planned
            sets = allowed_near(now, state, pending)
            self._known[self._key(t, state)], pending = sets[0], pending & ~sets
            planned[:] = sets[0]
            state = draw(now, plant.replaced(state, sets), np.full(state.shape, 0.5))

    def _choose(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        sets = np.zeros(states.shape, dtype=bool)
        if (free := np.flatnonzero(now.may_maintain(states))).size:
            rows, which = distinct(self._plant, states[free])
            sets[free] = np.array([self._planned(now, period, row[None]) for row in rows])[which]
        return allowed_near(now, states, sets)

    def _planned(self, now: Tables, period: int, state: States) -> Sets:
        if (key := self._key(period, state)) not in self._known:
            from maintmodels.methods.replacement import milp  # Pyomo is slow to load

            found, goal = list(now.described(state[0]).values()), Goal(solver=self._solver)
            plan, _, _ = milp.plan_from(self._model, found, period, key[0], goal)
            self._adopt(plan, period, state)
        return self._known[key]

    def _key(self, period: int, state: States) -> tuple[int, int, int]:
        left = min(self._ahead, (self._model.periods or math.inf) - period)
        return int(left), period % self._plant.cycle, int(self._plant.keys(state)[0])

    def _saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"is": "milp", "ahead": self._ahead}, {"plan": self._plan}


class Deterministic(BatchPolicy):
    """Plans as if each part had exactly its expected remaining life, and takes the first step."""

    _name = "deterministic"

    def __init__(self, plant: Dynamics, ahead: int, goal: Goal, tabulate: bool = True) -> None:
        super().__init__(plant)
        self._ahead = ahead
        left = np.rint(plant.remaining).clip(1, ahead + 1).astype(np.int64)
        lives = left[plant.fresh]
        self._nominal = nominal = Dynamics(_with_fixed_lives(plant, lives))
        ages = (lives[plant.owner] - left).clip(0, nominal.sizes[plant.owner] - 2)
        self._slots = nominal.first[plant.owner] + np.where(plant.is_spent, 0, 1 + ages)
        self._planner: BatchPolicy = Planning(nominal, ahead, goal.solver)
        self._effort = _PLAN_EFFORT
        if tabulate and plant.cycle == 1 and math.prod(nominal.sizes.tolist()) <= _MOST_TABULATED:
            tables = closing_tables(nominal.model, 0, ahead, replace(goal, threads=1))
            self._planner = FromTables(nominal, tables, RunToFailure(nominal.model), repair=True)
            self._effort = 5.0

    def _choose(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        nominal = self._nominal
        slots = np.where(now.is_due[states], nominal.first, self._slots[states])
        if self._model.min_reliability:  # what the floor demands is a stop like any other
            needed = allowed_near(now, states, np.zeros(states.shape, dtype=bool))
            slots = np.where(needed, nominal.first, slots)
        stage = period
        if isinstance(self._planner, FromTables):
            stage = int(max(self._ahead + period - (self._model.periods or math.inf), 0))
        wish = np.zeros(states.shape, dtype=bool)
        if (free := np.flatnonzero(now.may_maintain(states))).size:
            wish[free] = self._planner._choose(nominal.at(period), stage, slots[free], rng)
        return safe_near(now, period, states, wish)

    def _saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"is": self._name, "options": {"lookahead": self._ahead}}, {}


def _with_fixed_lives(plant: Dynamics, lives: States) -> Replacement:
    """Set-up, access and parts are all that it pays for. Time goes by periods."""
    model = plant.model
    parts = [
        Component(
            name=part.name,
            life=Fixed(length=life),
            replace_cost=part.replace_cost,
            after=part.after,
        )
        for part, life in zip(model.parts, lives.tolist(), strict=True)
    ]
    return Replacement(
        components=tuple(parts),
        operations=model.operations,
        periods=model.periods,
        discount=None if model._factor == 1 else model._factor,
        setup_cost=model.setup_cost,
        # While prices don't change, no plan gains by stopping before a life ends.
        maintain="on_failure" if plant.cycle == 1 else model.maintain,
    )
