"""Solve the inspection model's POMDP, and read the answer as a table over what is observed.

Age and last inspection fix the belief, so the vectors give an action for each observed state. That
table is then priced exactly, on the observed form.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from maintmodels.methods.goal import Goal, Solution
from maintmodels.methods.inspection.automatic import policy_from
from maintmodels.methods.inspection.policies import exact_cost
from maintmodels.methods.inspection.results import Scale, result_of
from maintmodels.methods.pomdp import results
from maintmodels.methods.pomdp.recursion import Solved, Wanted
from maintmodels.methods.result import Result
from maintmodels.models.inspection import REPLACE, Inspection
from maintmodels.policies.evaluation import Bounds
from maintmodels.policies.pomdp import ValueFunction, VectorPolicy
from maintmodels.processes.beliefs import Beliefs
from maintmodels.processes.inspected import Inspected, with_access
from maintmodels.processes.inspection_pomdp import Hidden
from maintmodels.processes.process import Record


def solve(
    model: Inspection, goal: Goal, method: str, run: Callable[[Beliefs, Wanted], Solved]
) -> Result:
    plant = Inspected(model)
    plant.check_size()
    hidden = Hidden(plant)
    beliefs, periods = Beliefs(hidden.pomdp, split=True), range(plant.length)
    blocks = [beliefs.block_of[hidden.clean_states(plant.keys(t), t)].tolist() for t in periods]
    solved = run(beliefs, blocks if model.periods else None)

    records = [_record(hidden, solved.function, blocks[t], t) for t in periods]
    policy, scale = policy_from(plant, records, goal.seed), Scale(plant)
    cost = exact_cost(plant, policy)
    least = min(*map(scale.cost, VectorPolicy(solved.function).bounds()), cost)
    solution = Solution(cost, Bounds(least, cost), records, solved.iterations, np.inf)
    solution = replace(solution, stopped_early=solved.stopped_early, notes=solved.notes)
    result = result_of(policy, replace(solution, method=method, solver=solved.solver), goal)
    tables = result.tables | results.figures(solved, hidden.pomdp._sign)[1]
    return replace(result, states=hidden.pomdp._sizes[0], tables=tables)


def _record(hidden: Hidden, function: ValueFunction, blocks: list[int], period: int) -> Record:
    """The action of the best vector at each observed state's belief, with what it forces."""
    model, stage = hidden.model, hidden.plant.stage(period)
    layer, chances = function.layers[period if model.periods else 0], hidden.chances(period)
    asked = np.empty(len(blocks), dtype=np.int64)
    for state, block in enumerate(blocks):
        worth = layer[block].vectors @ chances[function.beliefs.members[block]]
        asked[state] = layer[block].actions[worth.argmax()]
    states, done = np.unravel_index(np.arange(stage.size), stage.shape), np.zeros_like(asked)
    for i, (axis, moves) in enumerate(zip(stage.axes, stage.moves(asked), strict=True)):
        done += 3**i * np.where(np.isinf(axis.costs[moves, states[i]]), REPLACE, moves)
    return Record(with_access(model, stage.action_costs, done).astype(np.uint16))
