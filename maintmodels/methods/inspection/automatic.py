"""The method "auto": the observed form, by the fastest exact method for its horizon."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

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
    scale, solution = Scale(plant), _solution(plant, goal)
    # A profit can be far smaller than the cost in it, which then needs more digits.
    allowed = _ITERATION_SHARE * scale.allowance(solution.value, goal)
    if solution.bounds.upper - solution.bounds.lower > allowed and not solution.stopped_early:
        finer = _solution(plant, replace(goal, tolerance=0.0, absolute=allowed))
        solution = replace(solution, stopped_early=True) if finer.stopped_early else finer
    if exposure:
        error = exposure * (solution.spread + dearest_period(plant))
        solution = replace(
            solution, bounds=Bounds(solution.bounds.lower - error, solution.bounds.upper)
        )
    return result_of(policy_from(plant, solution.records, goal.seed), solution, goal)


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
