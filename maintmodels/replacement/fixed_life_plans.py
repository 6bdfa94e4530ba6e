"""Build and solve the program of `formulations.fixed_lives`, from any state."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InfeasibleError
from maintmodels.core.options import SolveOptions
from maintmodels.formulations import fixed_lives
from maintmodels.mdp.objectives import LinearCost, minimise
from maintmodels.mdp.process import NO_POLICY
from maintmodels.replacement.chains import DOWN
from maintmodels.replacement.joint_actions import Actions
from maintmodels.replacement.model import Replacement
from maintmodels.solvers import Outcome, backend


def build(model: Replacement, levels: Floats, first: int, count: int, relaxed: bool = False) -> Any:
    ages = [None if level == DOWN else level for level in levels.tolist()]
    return fixed_lives.build(model, ages, first, count, relaxed)


def plan_from(
    model: Replacement, levels: Floats, first: int, count: int, goal: SolveOptions,
    may_reduce: bool = True,
) -> tuple[Actions, Outcome, float | None]:  # fmt: skip
    """The joint actions by period, the solver's outcome, and its bound on the cost."""
    lp = build(model, levels, first, count, relaxed=may_reduce and fixed_lives.may_postpone(model))
    goal = backend.to_tolerance(lp, goal)
    try:
        outcome, lower = minimise(lp, cost_of(lp), pyo.value(lp.money_unit), goal)
    except InfeasibleError:
        raise InfeasibleError(NO_POLICY) from None
    return plan_of(lp), outcome, lower


def cost_of(lp: Any) -> LinearCost:
    terms = generate_standard_repn(lp.objective.expr, quadratic=False)
    weights = pyo.value(lp.money_unit) * np.array(terms.linear_coefs, dtype=float)
    return LinearCost(terms.linear_vars, weights)


def plan_of(lp: Any) -> Actions:
    replaced = [[(lp.replace[i, t].value or 0) > 0.5 for i in lp.parts] for t in lp.periods]
    return np.array(replaced, dtype=np.uint8)
