"""The method "milp": fixed lives leave nothing to chance, so a plan is as good as any policy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from maintmodels import solvers
from maintmodels.arrays import Sets
from maintmodels.errors import InfeasibleError, InputError
from maintmodels.formulations import fixed_lives
from maintmodels.methods import backend
from maintmodels.methods.approximate.verdict import result_of
from maintmodels.methods.goal import Goal
from maintmodels.methods.replacement.planning import Planning, has_fixed_lives
from maintmodels.methods.replacement.pricing import Priced
from maintmodels.methods.result import Result
from maintmodels.models.components import PartState
from maintmodels.models.replacement import Replacement
from maintmodels.policies.batch.simulator import PlantSimulator, period_weights
from maintmodels.policies.runs import Batch
from maintmodels.processes.large.dynamics import Dynamics
from maintmodels.processes.process import NO_POLICY
from maintmodels.solvers import Outcome


@dataclass(frozen=True)
class _Origin(backend.Origin):
    model: Replacement

    def solve(self, lp: Any, goal: Goal) -> Result:
        outcome = backend.run(lp, _to_tolerance(goal))
        note = "The bounds are those of the program as it was given, with any changes."
        result = _result(self.model, _plan(lp), outcome, pyo.value(lp.money_unit), goal)
        return replace(result, notes=(*result.notes, note))


def formulate(model: Replacement, options: None) -> Any:
    lp = fixed_lives.build(model, model._start, 0, _checked_periods(model))
    lp._origin = _Origin(model)
    return lp


def solve(model: Replacement, goal: Goal, options: None) -> Result:
    periods = _checked_periods(model)
    solvers.check(goal.solver)
    return _result(model, *plan_from(model, model._start, 0, periods, goal), goal)


def plan_from(
    model: Replacement, state: Sequence[PartState], first: int, count: int, goal: Goal
) -> tuple[Sets, Outcome, float]:
    """The sets by period, the solver's outcome, and the unit of money that it is in."""
    lp = fixed_lives.build(model, state, first, count, relaxed=fixed_lives.may_postpone(model))
    try:
        outcome = backend.run(lp, _to_tolerance(goal))
    except InfeasibleError:
        raise InfeasibleError(NO_POLICY) from None
    return _plan(lp), outcome, pyo.value(lp.money_unit)


def _checked_periods(model: Replacement) -> int:
    if not has_fixed_lives(model):
        raise InputError(
            'The method milp needs a life of the type "fixed" for every part, and failures = '
            '"independent". Use auto, or the baseline "deterministic", which plans on mean lives.'
        )
    assert model.periods is not None
    return model.periods


def _to_tolerance(goal: Goal) -> Goal:
    gap = goal.tolerance / 2 if goal.settings.gap is None else goal.settings.gap
    return replace(goal, settings=replace(goal.settings, gap=gap))


def _plan(lp: Any) -> Sets:
    return np.array([[(lp.replace[i, t].value or 0) > 0.5 for i in lp.parts] for t in lp.periods])


def _result(model: Replacement, plan: Sets, outcome: Outcome, unit: float, goal: Goal) -> Result:
    policy = Planning(Dynamics(model), len(plan), goal.solver)
    policy._adopt(plan)
    cost = float(PlantSimulator(policy, period_weights(policy._plant))(Batch(0, 0, 1)).values[0])
    lower = None if outcome.bound is None else max(unit * outcome.bound, 0.0)
    claimed = unit * (outcome.objective or 0.0)
    if outcome.status == "optimal" and abs(claimed - cost) > 1e-3 * max(cost, unit):
        lower = None  # the objective is no longer the model's cost
    periods, parts = np.nonzero(plan)
    table = {"period": periods, "part": [model.parts[i].name for i in parts]}
    return result_of(
        policy,
        Priced(cost),
        lower,
        goal,
        method="milp",
        solver=outcome.solver,
        was_cut=outcome.status == "limit",
        notes=outcome.notes,
        tables={"replacements": table},
    )
