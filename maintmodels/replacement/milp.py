"""The method "milp": with fixed lives nothing is random, so a plan is as good as any policy.

The program is that of `formulations.fixed_lives`. Where putting a stop off can never cost more,
some optimal plan stops only when a life ends. A warm start then fixes all other stops at 0.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from maintmodels import solvers
from maintmodels.core.errors import InputError
from maintmodels.core.monte_carlo import Batch
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Description, FieldError, Flag
from maintmodels.formulations.fixed_lives import may_postpone
from maintmodels.mdp.objectives import LinearCost, minimise, read_unfixed, unit_of
from maintmodels.replacement.approximate.optimality_gap import result_of
from maintmodels.replacement.dynamics import Dynamics
from maintmodels.replacement.evaluation import PolicyCost
from maintmodels.replacement.fixed_life_plans import build, cost_of, plan_from, plan_of
from maintmodels.replacement.joint_actions import Actions
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.planning import Planning, has_fixed_lives
from maintmodels.replacement.simulate import PlantSimulator, period_weights
from maintmodels.solvers import Outcome, backend

_WARM = (
    "Putting a stop off never costs more here, so the solver was only left the stops at which a "
    "life can end. The option warm_start=false gives it the whole program."
)
_AS_GIVEN = "The bounds are those of the program as it was given, with any changes."
_OTHER_OBJECTIVE = (
    "The objective was changed. The value is still the plan's own in the model, and has no bound "
    "from the solver."
)
_OTHER_PLAN = (
    "The model does not allow the program's plan, as its own rows were changed. The plan was "
    "mended, and may break the added constraints."
)
_BELOW_BOUND = (
    "The plan costs less in the model than the program allows, so the solver's bound is left out."
)


class Options(Description):
    #: Whether stops that no optimal plan needs are ruled out beforehand. By default, they are.
    warm_start: Flag | None = None


@dataclass(frozen=True)
class _Origin(backend.Origin):
    model: Replacement
    #: The cost of each variable in the objective as it was built, by its name and index.
    costs: dict[tuple[str, Any], float]

    def solve(self, lp: Any, goal: SolveOptions) -> Result:
        goal = backend.to_tolerance(lp, goal)
        try:
            variables = [getattr(lp, name)[index] for name, index in self.costs]
            cost = LinearCost(variables, np.array(list(self.costs.values())))
            unit = unit_of(read_unfixed(lp, variables), *cost)
            if unit is None:
                outcome, lower = backend.run(lp, goal), None
            else:
                outcome, lower = minimise(lp, cost, unit, goal)
            plan = plan_of(lp)
        except (AttributeError, KeyError) as error:
            raise backend.part_removed(error) from error
        followed = plan.copy()
        result = _result(self.model, followed, outcome, lower, goal)
        notes = [*result.notes, _OTHER_OBJECTIVE if unit is None else _AS_GIVEN]
        if not np.array_equal(followed, plan):
            result = backend.without_own_bound(result)
            notes.append(_OTHER_PLAN)
        return replace(result, notes=tuple(notes))


def formulate(model: Replacement, options: Options) -> Any:
    if options.warm_start:
        raise FieldError("warm_start", "rules out stops that your changes may need. Leave it out.")
    lp = build(model, model.start_levels, 0, _checked_periods(model))
    variables, weights = cost_of(lp)
    keys = [(variable.parent_component().name, variable.index()) for variable in variables]
    lp.maintmodels_origin = _Origin(model, dict(zip(keys, weights.tolist(), strict=True)))
    lp.doc = None if model.revenue_rate is None else backend.WITHOUT_REVENUE
    return lp


def solve(model: Replacement, goal: SolveOptions, options: Options) -> Result:
    periods = _checked_periods(model)
    solvers.check(goal.solver)
    is_warm = options.warm_start is not False and may_postpone(model)
    plan, outcome, lower = plan_from(model, model.start_levels, 0, periods, goal, is_warm)
    return _result(model, plan, outcome, lower, goal, is_warm)


def _checked_periods(model: Replacement) -> int:
    if not has_fixed_lives(model):
        raise InputError(
            'The method milp needs a life of the type "fixed" for every part, and failures = '
            '"independent". Use auto, or the baseline "deterministic", which plans on mean lives.'
        )
    assert model.periods is not None
    return model.periods


def _result(
    model: Replacement, plan: Actions, outcome: Outcome, lower: float | None, goal: SolveOptions,
    is_warm: bool = False,
) -> Result:  # fmt: skip
    """`lower` is the solver's bound on the cost. `plan` becomes what the policy does."""
    goal = backend.within_precision(goal, outcome)
    policy = Planning(Dynamics(model), len(plan), goal.solver)
    policy.adopt(plan)
    cost = float(PlantSimulator(policy, period_weights(policy.plant))(Batch(0, 0, 1)).values[0])
    notes = (*outcome.notes, _WARM) if is_warm else outcome.notes
    if lower is not None and lower > cost * (1 + goal.tolerance):
        lower, notes = None, (*notes, _BELOW_BOUND)
    elif lower is not None:
        lower = min(max(lower, 0.0), cost)
    periods, parts = np.nonzero(plan)
    table = {"period": periods, "part": [model.parts[i].name for i in parts]}
    return result_of(
        policy,
        PolicyCost(cost),
        lower,
        goal,
        method="milp",
        solver=outcome.solver,
        stopped=outcome.status == "limit",
        notes=notes,
        details={"warm_start": is_warm},
        tables={"replacements": table},
        reports_gap=False,
    )
