"""The method "auto": the observed form, by the fastest exact method for its horizon."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from maintmodels.errors import TooLargeError
from maintmodels.methods.exact import automatic
from maintmodels.methods.goal import Goal, Solution
from maintmodels.methods.inspection.results import Scale, result_of
from maintmodels.methods.result import Result
from maintmodels.models.inspection import Inspection
from maintmodels.policies.evaluation import Bounds
from maintmodels.policies.inspection import TablePolicy
from maintmodels.processes.crack_tails import dearest_period, limit_ages
from maintmodels.processes.inspected import Inspected
from maintmodels.processes.process import Record

#: The exposure to allow, and the part of the tolerance that the iteration may use.
_RISK_SHARE, _ITERATION_SHARE = 1e-2, 0.5


def solve(model: Inspection, goal: Goal, options: None) -> Result:
    plant, exposure = plant_of(model, goal)
    solution = _solution(plant, goal)
    error = exposure and exposure * (solution.spread + dearest_period(plant))
    # The value can be far smaller than the costs in it, which then need more digits.
    allowed = _ITERATION_SHARE * Scale(plant).allowance(solution.value, goal)
    width = solution.bounds.upper - solution.bounds.lower
    if max(width, error) > allowed and not solution.stopped_early:
        with suppress(TooLargeError):
            risk = 0.5 * exposure * min(allowed / error, 1.0) if error else 0.0
            again = Inspected(model)
            exposure = limit_ages(again, risk)
            finer = _solution(again, replace(goal, tolerance=0.0, absolute=allowed))
            if finer.stopped_early:
                solution = replace(solution, stopped_early=True)
            else:
                plant, solution = again, finer
                error = exposure and exposure * (solution.spread + dearest_period(plant))
    bounds = Bounds(solution.bounds.lower - error, solution.bounds.upper)
    policy = policy_from(plant, solution.records, goal.seed)
    return result_of(policy, replace(solution, bounds=bounds), goal)


def plant_of(
    model: Inspection, goal: Goal, first: int = 0, start: Sequence[int] = ()
) -> tuple[Inspected, float]:
    """With an age limit for each part that needs one, and the exposure that this leaves."""
    plant = Inspected(model, first, start)
    return plant, limit_ages(plant, _RISK_SHARE * goal.tolerance)


def policy_from(plant: Inspected, records: Sequence[Record], seed: int = 0) -> TablePolicy:
    return TablePolicy(plant, records, partial(solve_from, plant.model, plant.may_inspect), seed)


def solve_from(
    model: Inspection, may_inspect: bool, period: int = 0, keys: Sequence[int] = ()
) -> TablePolicy:
    """The best policy from some state, for a policy that is asked about a state that it lacks."""
    goal = Goal()
    plant, _ = plant_of(model, goal, period, keys)
    plant.may_inspect = may_inspect
    records = _solution(plant, goal).records
    if goal.watch.interrupted:
        raise KeyboardInterrupt
    return policy_from(plant, records)


def _solution(plant: Inspected, goal: Goal) -> Solution:
    floor = goal.absolute or _ITERATION_SHARE * Scale(plant).allowance(None, goal)
    inner = replace(goal, tolerance=_ITERATION_SHARE * goal.tolerance, absolute=floor)
    return automatic.solve(plant.process(), inner)
