"""The method "auto": the observed form, by the fastest exact method for its horizon."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.inspection.crack_tails import limit_ages, most_saved
from maintmodels.inspection.dynamics import Inspected
from maintmodels.inspection.groups import side_by_side
from maintmodels.inspection.model import Inspection
from maintmodels.inspection.policy import InspectionPolicy, TablePolicy
from maintmodels.inspection.results import Scale, result_of, total_of
from maintmodels.mdp import automatic
from maintmodels.mdp.process import Record
from maintmodels.mdp.solution import Solution

#: The exposure to allow, and the part of the tolerance that the iteration may use.
_RISK_SHARE, _ITERATION_SHARE = 1e-2, 0.5


class _Attempt(NamedTuple):
    policy: InspectionPolicy
    solution: Solution
    #: The largest that a group's forced age limits leave, and what all of them can cost.
    exposure: float
    error: float


def solve(model: Inspection, goal: SolveOptions, options: None) -> Result:
    policy, solution, exposure, error = _attempt(model, goal, _RISK_SHARE * goal.tolerance)
    # The value can be far smaller than the costs in it, which then need more digits.
    allowed = _ITERATION_SHARE * Scale(policy._plant).allowance(solution.bounds, goal)
    width = solution.bounds.upper - solution.bounds.lower
    if max(width, error) > allowed and not solution.stopped_early:
        with suppress(TooLargeError):
            risk = 0.5 * exposure * min(allowed / error, 1.0) if error else exposure
            share = allowed / len(model._coupled_positions)
            finer = _attempt(model, replace(goal, tolerance=0.0, absolute=share), risk)
            if finer.solution.stopped_early:
                solution = replace(solution, stopped_early=True)
            else:
                policy, solution, exposure, error = finer
    # What stands in for old age may give an occasion, or lift the floor, where the model doesn't.
    is_doubtful = exposure > 0 and (model.maintain == "on_failure" or model.has_crew_limit)
    solution = replace(
        solution,
        bounds=Bounds(solution.bounds.lower - error, solution.bounds.upper),
        proven=solution.proven and not is_doubtful,
        history={n: Bounds(lower - error, upper) for n, (lower, upper) in solution.history.items()},
    )
    return result_of(policy, solution, goal)


def _attempt(model: Inspection, goal: SolveOptions, risk: float) -> _Attempt:
    policies, solutions, largest, error = [], [], 0.0, 0.0
    for group in model._groups:
        plant = Inspected(group.model)
        exposure = limit_ages(plant, risk)
        solutions.append(solution := _solution(plant, goal))
        policies.append(policy_from(plant, solution.records, goal.seed))
        if exposure:
            error += len(group.copies) * exposure * most_saved(plant, solution.spread)
            largest = max(largest, exposure)
    return _Attempt(side_by_side(model, policies), total_of(model, solutions), largest, error)


def plant_of(
    model: Inspection, goal: SolveOptions, first: int = 0, start: Sequence[int] = ()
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
    goal = SolveOptions()
    plant, _ = plant_of(model, goal, period, keys)
    plant.may_inspect = may_inspect
    records = _solution(plant, goal).records
    if goal.timer.interrupted:
        raise KeyboardInterrupt
    return policy_from(plant, records)


def _solution(plant: Inspected, goal: SolveOptions) -> Solution:
    floor = goal.absolute or _ITERATION_SHARE * Scale(plant).allowance(None, goal)
    inner = replace(goal, tolerance=_ITERATION_SHARE * goal.tolerance, absolute=floor)
    return automatic.solve(plant.process(), inner)
