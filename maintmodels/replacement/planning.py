"""Policies that plan as if lives were fixed, and plan again when the plant leaves the plan."""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.core.arrays import Sets
from maintmodels.core.options import SolveOptions
from maintmodels.reliability.lives import Fixed
from maintmodels.replacement.dynamics import Dynamics, States, Tables
from maintmodels.replacement.exact.policy import Names, State
from maintmodels.replacement.from_tables import FromTables
from maintmodels.replacement.heuristics import RunToFailure
from maintmodels.replacement.horizons import closing_tables
from maintmodels.replacement.lookahead import kept_safe, safe_near
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.policy import BatchPolicy
from maintmodels.replacement.projection import allowed_near
from maintmodels.replacement.reachable import distinct
from maintmodels.replacement.transitions import draw
from maintmodels.system.components import Component

#: Plans look at most so many periods ahead, unless the lives really are fixed.
MOST_AHEAD = 120
#: Up to so many states, one backward recursion gives the program's optimum for all of them.
_MOST_TABULATED = 2e5
_PLAN_EFFORT = 2000.0


def has_fixed_lives(model: Replacement) -> bool:
    return model.failures == "independent" and all(isinstance(p.life, Fixed) for p in model.parts)


class Planning(BatchPolicy):
    """For fixed lives: follows the solution of the MILP over the next `ahead` periods.

    Only the plan from the start state is followed to its end. Any other state has a program of its
    own: between tied plans, its decision would else depend on what had been asked before.
    """

    _name, _effort = "milp", 10.0
    _follows_all_plans = False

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

    def _follower(self) -> BatchPolicy:
        """Tied plans cost the same, so one program a set is enough to find the costs."""
        follower = copy.copy(self)
        follower._known, follower._follows_all_plans = dict(self._known), True
        return follower

    def _adopt(self, plan: Sets, period: int = 0, state: States | None = None) -> None:
        """Remember a plan along its way. A stop without an occasion is put off, in `plan` too."""
        plant, pending = self._plant, np.zeros((1, self._plant.parts), dtype=bool)
        is_from_start, known = state is None, {}
        state = plant.start if state is None else state
        for t, planned in enumerate(plan, period):
            now, pending = plant.at(t), pending | planned
            sets = allowed_near(now, state, pending)
            known[self._key(t, now.canonical(state))] = sets[0]
            pending = pending & ~sets
            planned[:] = sets[0]
            state = draw(now, plant.replaced(state, sets), np.full(state.shape, 0.5))
        self._known.update(known)
        if is_from_start:
            self._plan = plan

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
        sets = np.zeros(states.shape, dtype=bool)
        if (free := np.flatnonzero(now.may_maintain(states))).size:
            rows, which = distinct(self._plant, states[free])
            sets[free] = np.array([self._planned(now, period, row[None]) for row in rows])[which]
        sets = allowed_near(now, states, sets)
        sees_the_end = self._ahead == self._model.periods
        return sets if sees_the_end else kept_safe(now, period, states, sets)

    def _planned(self, now: Tables, period: int, state: States) -> Sets:
        plant, periods = self._plant, self._model.periods
        if now.is_for_one_state:
            return self._solved(now, period, state)[0]
        if self._ahead == periods and not len(self._plan):
            self._adopt(self._solved(plant.at(0), 0, plant.start))
        if (key := self._key(period, state)) not in self._known:
            plan = self._solved(now, period, state)
            is_followed = self._follows_all_plans and period + len(plan) == periods
            self._adopt(plan if is_followed else plan[:1], period, state)
        return self._known[key]

    def _solved(self, now: Tables, period: int, state: States) -> Sets:
        from maintmodels.replacement import milp

        found, count = list(now.described(state[0]).values()), self._key(period, state)[0]
        return milp.plan_from(self._model, found, period, count, SolveOptions(solver=self._solver))[
            0
        ]

    def _key(self, period: int, state: States) -> tuple[int, int, int]:
        left = min(self._ahead, (self._model.periods or math.inf) - period)
        return int(left), period % self._plant.cycle, int(self._plant.keys(state)[0])

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"is": "milp", "ahead": self._ahead}, {"plan": self._plan}


class Deterministic(BatchPolicy):
    """Plans as if each part had exactly its expected remaining life, and takes the first step."""

    _name = "deterministic"

    def __init__(
        self, plant: Dynamics, ahead: int, goal: SolveOptions, tabulate: bool = True
    ) -> None:
        super().__init__(plant)
        self._ahead, self._solver = ahead, goal.solver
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

    def _sets_for(self, now: Tables, period: int, states: States, rng: np.random.Generator) -> Sets:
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

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        options = {"lookahead": self._ahead, "solver": self._solver}
        return {"is": self._name, "options": options}, {}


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
        discount=None if model.discount_factor == 1 else model.discount_factor,
        setup_cost=model.setup_cost,
        # While prices don't change, no plan gains by stopping before a life ends.
        maintain="on_failure" if plant.cycle == 1 else model.maintain,
    )
