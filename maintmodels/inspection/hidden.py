"""Solve the inspection model's POMDP, and read the answer as a table over what is observed.

Age and last inspection fix the belief, so the vectors give an action for each observed state. That
table is then priced exactly, on the observed form.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.bounds import Bounds
from maintmodels.core.options import DEFAULT_TOLERANCE, SolveOptions
from maintmodels.core.result import Result
from maintmodels.inspection.as_pomdp import Hidden
from maintmodels.inspection.automatic import policy_from
from maintmodels.inspection.dynamics import Inspected
from maintmodels.inspection.groups import side_by_side
from maintmodels.inspection.kind import cost_bounds
from maintmodels.inspection.model import Inspection
from maintmodels.inspection.policy import TablePolicy
from maintmodels.inspection.results import Scale, result_of, total_of
from maintmodels.mdp.process import Record
from maintmodels.mdp.solution import Solution
from maintmodels.pomdp import results
from maintmodels.pomdp.dynamics import Beliefs
from maintmodels.pomdp.policy import ValueFunction, VectorPolicy
from maintmodels.pomdp.recursion import Solved, Wanted

Run = Callable[[Beliefs, Wanted], Solved]

_NOT_SOLVED = (
    "Rounding errors hide the policy's exact value: the value is the worst that it can be."
)


class _Answer(NamedTuple):
    policy: TablePolicy
    solution: Solution
    states: int
    tables: dict[str, Any]


def solve(model: Inspection, goal: SolveOptions, method: str, run: Run) -> Result:
    answers = [_solve_group(group.model, goal, run) for group in model._groups]
    policies, solutions, states, tables = zip(*answers, strict=True)
    solution = replace(total_of(model, solutions), method=method)
    result = result_of(side_by_side(model, policies), solution, goal)
    further = tables[0] if len(model._coupled_positions) == 1 else {}
    return replace(result, states=sum(states), tables=result.tables | further)


def _solve_group(model: Inspection, goal: SolveOptions, run: Run) -> _Answer:
    plant = Inspected(model)
    plant.check_size()
    hidden = Hidden(plant)
    beliefs, periods = Beliefs(hidden.pomdp, split=True), range(plant.length)
    blocks = [beliefs.block_of[hidden.clean_states(plant.keys(t), t)].tolist() for t in periods]
    solved = run(beliefs, blocks if model.periods else None)

    records = [_record(hidden, solved.function, t) for t in periods]
    policy, scale = policy_from(plant, records, goal.seed), Scale(plant)
    costs = cost_bounds(plant, policy)
    is_known = costs.upper - costs.lower <= scale.allowance(costs, SolveOptions(DEFAULT_TOLERANCE))
    cost, notes = costs.middle, solved.notes
    if not is_known:
        cost, notes = costs.upper, (*notes, _NOT_SOLVED)
    promised = min(map(scale.cost, VectorPolicy(solved.function).bounds()))
    bounds = Bounds(min(promised, cost), costs.upper)
    solution = Solution(cost, bounds, records, solved.iterations, np.inf)
    solution = replace(solution, stopped_early=solved.stopped_early, notes=notes)
    tables = results.figures(solved, hidden.pomdp._sign)[1]
    return _Answer(policy, replace(solution, solver=solved.solver), hidden.pomdp._sizes[0], tables)


def _record(hidden: Hidden, function: ValueFunction, period: int) -> Record:
    """The action of the best vector at each observed state's belief, with what it forces."""
    model, plant, stage = hidden.model, hidden.plant, hidden.plant.stage(period)
    keys = plant.first_alike(plant.keys(period), period)
    blocks = function.beliefs.block_of[hidden.clean_states(keys, period)].tolist()
    layer, chances = function.layers[period if model.periods else 0], hidden.chances(period)
    asked = np.empty(len(blocks), dtype=np.int64)
    for state, block in enumerate(blocks):
        worth = layer[block].vectors @ chances[function.beliefs.members[block]]
        asked[state] = layer[block].actions[worth.argmax()]
    states = np.unravel_index(np.arange(stage.size), stage.shape)
    return Record(stage.allowed_near(states, asked).astype(np.uint16))
