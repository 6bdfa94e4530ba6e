"""The methods "auto" and "backward": the observed form, by the fastest exact method.

Over an infinite horizon, the ages of a part without `max_age` are truncated. Forcing a replacement
at some age leaves a true policy, so its value is true. The optimum can be better only through the
periods that a part would spend past that age. With their discounted number as the tail mass,

    optimum >= value - tail mass x (the spread of the values + the largest cost of a period).

Under a crew limit, a part that outlasts that age counts as failed instead, so that it may wait.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.inspection.dynamics import ObservedPart
from maintmodels.inspection.model import Inspection
from maintmodels.inspection.observed_form import ObservedForm
from maintmodels.inspection.policy import InspectionPolicy, TablePolicy, side_by_side
from maintmodels.inspection.results import Scale, result_of, total_of
from maintmodels.mdp import automatic
from maintmodels.mdp.process import Record
from maintmodels.mdp.solution import Solution

#: The tail mass to allow, and the part of the tolerance that the iteration may use.
_RISK_SHARE, _ITERATION_SHARE = 1e-2, 0.5
#: In periods. The states grow with its square.
MAX_FORCED_AGE = 3000
#: Ages, as multiples of the limit, at which the probability to get there is taken.
_MULTIPLES = 1.1 ** np.arange(300)


class _Attempt(NamedTuple):
    policy: InspectionPolicy
    solution: Solution
    #: The largest that a group's forced age limits leave, and what all of them can cost.
    tail_mass: float
    error: float


def solve(model: Inspection, goal: SolveOptions, options: None) -> Result:
    policy, solution, tail_mass, error = _attempt(model, goal, _RISK_SHARE * goal.tolerance)
    # The value can be far smaller than the costs in it, which then need more digits.
    allowed = _ITERATION_SHARE * Scale(model).allowance(solution.bounds, goal)
    width = solution.bounds.upper - solution.bounds.lower
    if max(width, error) > allowed and not solution.stopped_early:
        with suppress(TooLargeError):
            risk = 0.5 * tail_mass * min(allowed / error, 1.0) if error else tail_mass
            share = allowed / len(model.coupled_positions)
            finer = _attempt(model, replace(goal, tolerance=0.0, absolute=share), risk)
            if finer.solution.stopped_early:
                solution = replace(solution, stopped_early=True)
            else:
                policy, solution, tail_mass, error = finer
    # What stands in for old age may give an occasion, or lift the floor, where the model doesn't.
    is_doubtful = tail_mass > 0 and (model.coupling.only_on_failure or model.has_crew_limit)
    solution = replace(
        solution,
        bounds=Bounds(solution.bounds.lower - error, solution.bounds.upper),
        proven=solution.proven and not is_doubtful,
        history={n: Bounds(lower - error, upper) for n, (lower, upper) in solution.history.items()},
    )
    return result_of(policy, solution, goal)


def _attempt(model: Inspection, goal: SolveOptions, risk: float) -> _Attempt:
    policies, solutions, largest, error = [], [], 0.0, 0.0
    for group in model.uncoupled_groups:
        form = ObservedForm(group.model)
        tail_mass = _truncate(form, risk)
        solutions.append(solution := _solution(form, goal))
        policies.append(policy_from(form, solution.records, goal.seed))
        if tail_mass:
            error += len(group.copies) * tail_mass * _most_saved(form, solution.spread)
            largest = max(largest, tail_mass)
    return _Attempt(side_by_side(model, policies), total_of(model, solutions), largest, error)


def form_of(
    model: Inspection, goal: SolveOptions, first: int = 0, start: Sequence[int] = ()
) -> tuple[ObservedForm, float]:
    """With an age limit for each part that needs one, and the tail mass that this leaves."""
    form = ObservedForm(model, first, start)
    return form, _truncate(form, _RISK_SHARE * goal.tolerance)


def policy_from(form: ObservedForm, records: Sequence[Record], seed: int = 0) -> TablePolicy:
    return TablePolicy(form, records, partial(solve_from, form.model, form.may_inspect), seed)


def solve_from(
    model: Inspection, may_inspect: bool, period: int = 0, keys: Sequence[int] = ()
) -> TablePolicy:
    """The best policy from some state, for a policy that is asked about a state that it lacks."""
    goal = SolveOptions()
    form, _ = form_of(model, goal, period, keys)
    form.may_inspect = may_inspect
    records = _solution(form, goal).records
    if goal.timer.interrupted:
        raise KeyboardInterrupt
    return policy_from(form, records)


def _solution(form: ObservedForm, goal: SolveOptions) -> Solution:
    floor = goal.absolute or _ITERATION_SHARE * Scale(form.model).allowance(None, goal)
    inner = replace(goal, tolerance=_ITERATION_SHARE * goal.tolerance, absolute=floor)
    return automatic.solve(form.process(), inner)


def _truncate(form: ObservedForm, risk: float) -> float:
    """Give each part without a `max_age` one whose tail mass is below `risk`. Returns their sum."""
    total = 0.0
    for part in form.parts:
        if form.model.periods is None and math.isinf(part.oldest):
            limit = part.start_age + 2
            while limit <= MAX_FORCED_AGE and (tail_mass := _tail_mass(part, limit)) > risk:
                limit = math.ceil(1.05 * limit)
            if limit > MAX_FORCED_AGE:
                name = part.component.name
                raise TooLargeError(
                    f"{name!r} may run for more than {MAX_FORCED_AGE:,} periods, and "
                    "that still counts. Give it a `max_age`, or use a longer `step` or `periods`."
                )
            part.oldest = limit
            total += tail_mass
    return total


def _most_saved(form: ObservedForm, spread: float) -> float:
    """In one period past the limit. `spread` is that of the values at the start of the cycle."""
    largest_cost, discount = 0.0, form.model.discount_factor
    for stage in map(form.stage, range(form.length)):
        costs = [stage.action_costs, *(chain.costs for chain in stage.chains)]
        in_period = sum(float(c.max(where=c < np.inf, initial=0.0)) for c in costs)
        largest_cost = max(largest_cost, in_period)
    within_cycle = spread + form.length * largest_cost
    return within_cycle if discount == 1 else min(within_cycle, largest_cost / (1 - discount))


def _tail_mass(part: ObservedPart, limit: int) -> float:
    """A part that is never inspected lasts longest, and at most one is fitted in each period."""
    discount = part.model.discount_factor
    ages = np.floor(limit * _MULTIPLES)
    # However the cycle of usage falls, a part of these ages has run at least its whole rounds.
    cycles = ages // len(part.usage) * part.usage.sum()

    def periods_past(periods: int, age: float, last: float) -> float:
        now, known = np.full(len(ages), age), np.full(len(ages), last)
        then = np.maximum(cycles, age)
        weights = part.risk((now, known), (then, known)).none * discount ** (ages - periods)
        return float(weights[:-1] @ np.diff(ages))

    age, last, _ = part.history(np.array(part.start), 0)
    first = periods_past(part.start_age, float(age), float(last))
    return first + periods_past(0, 0.0, 0.0) / (1 - discount or 1.0)
