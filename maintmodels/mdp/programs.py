"""What the two linear programs share: building one, starting it well, and evaluating its answer."""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pyomo.environ as pyo

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.core.timer import Timer
from maintmodels.formulations.blocks import Block
from maintmodels.mdp import backward, finish, policy_iteration
from maintmodels.mdp.policy_evaluation import Chain, worth_over_periods
from maintmodels.mdp.process import Process, Record, Rule
from maintmodels.mdp.residuals import finite_horizon_error
from maintmodels.mdp.solution import Solution
from maintmodels.mdp.sparse_stage import Indices, SparseStage
from maintmodels.solvers import Outcome, backend

#: From a cold start, HiGHS may take minutes on programs with more choices than this.
WARM_START_FROM = 30_000
#: An objective this close to the optimum differs from it by the solver's tolerances alone.
SOLVER_NOISE = 1e-6


def build(formulation: ModuleType, blocks: Sequence[Block]) -> Any:
    """A large program gets the best policy's basis as a start, in the suffix `basic`."""
    with backend.building():
        lp = formulation.build(blocks)
        if len(lp.choices) >= WARM_START_FROM and not any(b.several_gains for b in blocks):
            lp.basic = pyo.Suffix(datatype=None)
            for block in blocks:
                records = optimum(block.process, SolveOptions()).records
                for period, record in zip(block.periods, records, strict=True):
                    taken = zip(period.choices, is_taken(period.stage, record), strict=True)
                    formulation.mark_basis(lp, period, [choice for choice, yes in taken if yes])
    return lp


def optimum(process: Process, goal: SolveOptions) -> Solution:
    """The best policy with no constraint added, by dynamic programming."""
    finer = replace(goal, tolerance=goal.tolerance / 100, timer=Timer())
    return (backward if process.finite else policy_iteration).solve(process, finer)


def least_total(block: Block, amounts: Sequence[Floats], goal: SolveOptions) -> Solution:
    """The policy with the least sum of frequency x amount, given by stage and choice."""
    process = block.process
    pairs = zip(block.periods, amounts, strict=True)
    stages = [replace(period.stage, cost=own) for period, own in pairs]
    joined = np.concatenate(amounts)
    # Amounts of both signs may cancel over a whole cycle.
    span = 1 if process.finite else process.length
    cost_range = Bounds(span * float(joined.min()), span * float(joined.max()))
    # Over a finite horizon, frequencies are plain probabilities.
    discount = 1.0 if process.finite else process.discount
    changed = replace(process, stage=stages.__getitem__, discount=discount, cost_range=cost_range)
    return optimum(changed, goal)


def evaluated(
    process: Process, rules: Sequence[Rule], records: Sequence[Record], best: Solution
) -> Solution:
    """A policy's own value, set against the `best` one's lower bound."""
    spread = best.spread
    notes: list[str] = []
    if process.finite:
        value = worth_over_periods(process, rules.__getitem__)
        own = Bounds.around(value, finite_horizon_error(process, value))
    else:
        chain = Chain(process, rules, np.ones(len(rules[0].cost), dtype=bool))
        own, own_spread = chain.evaluate(Timer())
        spread = max(spread, own_spread)
        value, notes = finish.value_to_report(chain, own, Timer())
        if finish.may_set_in_late(process, value, spread):
            notes += finish.late_long_run(chain, value, Timer())
    bounds = Bounds(min(best.bounds.lower, value), own.upper)
    return Solution(value, bounds, records, 1, spread, best.proven, notes=tuple(notes))


def credited(solution: Solution, outcome: Outcome) -> Solution:
    """With the solver's name and notes, and whether it was stopped."""
    return replace(
        solution,
        solver=outcome.solver,
        stopped_early=solution.stopped_early or outcome.status == "limit",
        notes=outcome.notes + solution.notes,
    )


def is_taken(stage: SparseStage, record: Record) -> Indices:
    """For each choice, whether the recorded policy takes it."""
    return stage.code == record.codes[stage.owner]
