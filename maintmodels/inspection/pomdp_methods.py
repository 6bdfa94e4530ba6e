"""Solve the inspection model's POMDP, and read the answer as a table over what is observed.

Age and last inspection fix the belief, so the vectors give an action for each observed state. That
table is then evaluated exactly, on the observed form.
"""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.core.bounds import Bounds
from maintmodels.core.options import DEFAULT_TOLERANCE, SolveOptions
from maintmodels.core.protocols import ModuleMethod
from maintmodels.core.result import Result
from maintmodels.inspection.as_pomdp import HiddenForm
from maintmodels.inspection.automatic import policy_from
from maintmodels.inspection.model import Inspection
from maintmodels.inspection.observed_form import ObservedForm
from maintmodels.inspection.policy import TablePolicy, side_by_side
from maintmodels.inspection.results import Scale, result_of, total_of
from maintmodels.mdp.process import Record
from maintmodels.mdp.solution import Solution
from maintmodels.pomdp.backward import Solved, shortcut_notes, tables_of
from maintmodels.pomdp.dynamics import BeliefMDP
from maintmodels.pomdp.policy import ValueFunction, VectorPolicy

_NOT_SOLVED = (
    "Rounding errors hide the policy's exact value: the value is the worst that it can be."
)


class POMDPMethod(ModuleMethod):
    """One of the methods of `pomdp`, run on each group of coupled parts."""

    def solve(self, model: Inspection, goal: SolveOptions, options: Any) -> Result:
        if getattr(options, "epsilon", None):  # the errors of groups that are solved apart add up
            options = options.updated(epsilon=options.epsilon / len(model.coupled_positions))
        answers = [self._solve_group(own.model, goal, options) for own in model.uncoupled_groups]
        policies, solutions, runs = zip(*answers, strict=True)
        counts: Counter[str] = Counter()
        for solved in runs:
            counts.update(solved.counts)
        total = total_of(model, solutions)
        total = replace(total, method=self.name, notes=(*total.notes, *shortcut_notes(counts)))
        result = result_of(side_by_side(model, policies), total, goal)
        tables = tables_of(runs[0]) if len(model.coupled_positions) == 1 else {}
        states = sum(solved.function.process.model.sizes.states for solved in runs)
        details = result.details | counts
        return replace(result, states=states, details=details, tables=result.tables | tables)

    def _solve_group(
        self, model: Inspection, goal: SolveOptions, options: Any
    ) -> tuple[TablePolicy, Solution, Solved]:
        form, scale = ObservedForm(model), Scale(model)
        form.check_size()
        hidden, periods = HiddenForm(form), range(form.length)
        blocks = BeliefMDP(hidden.pomdp, split=True)
        process = BeliefMDP(hidden.pomdp, split=False) if options.split is False else blocks
        reached = (process.block_of[hidden.clean_states(form.keys(t), t)] for t in periods)
        wanted = [np.unique(own).tolist() for own in reached] if model.periods else None
        solved = self.load().run(process, goal, options, wanted)

        records = [_record(hidden, blocks, solved.function, t) for t in periods]
        policy = policy_from(form, records, goal.seed)
        costs = form.cost_bounds(policy.joint_actions)
        cost, notes = costs.middle, solved.notes
        if not costs.upper - costs.lower <= scale.allowance(costs, SolveOptions(DEFAULT_TOLERANCE)):
            cost, notes = costs.upper, (*notes, _NOT_SOLVED)
        promised = min(map(scale.cost, VectorPolicy(solved.function).bounds()))
        bounds = Bounds(min(promised, cost), costs.upper)
        solution = Solution(cost, bounds, records, solved.iterations, np.inf, solver=solved.solver)
        return policy, replace(solution, stopped_early=solved.stopped_early, notes=notes), solved


def _record(hidden: HiddenForm, blocks: BeliefMDP, function: ValueFunction, period: int) -> Record:
    """The action of the best vector at each observed state's belief, with what it forces.

    `blocks` has a block for each observed state, whether or not `function` was solved so.
    """
    form, process, stage = hidden.form, function.process, hidden.form.stage(period)
    layer = function.layers[period if form.model.periods else 0]
    probabilities, proposed = hidden.probabilities(period), []
    for first in hidden.clean_states(form.first_alike(form.keys(period), period), period):
        own, alphas = blocks.members[blocks.block_of[first]], layer[process.block_of[first]]
        values = alphas.vectors[:, process.place[own]] @ probabilities[own]
        proposed.append(alphas.actions[values.argmax()])
    return Record(stage.projected(stage.states, np.array(proposed)).astype(np.uint16))
