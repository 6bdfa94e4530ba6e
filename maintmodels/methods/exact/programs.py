"""What the two linear programs share: building one, starting it well, and judging its answer."""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pyomo.environ as pyo

from maintmodels.formulations.blocks import Block
from maintmodels.methods import backend
from maintmodels.methods.exact import backward, policy_iteration
from maintmodels.methods.goal import Goal, Solution
from maintmodels.policies.evaluation import Chain, worth_over_periods
from maintmodels.processes.listed import Indices, ListedStage
from maintmodels.processes.process import Bounds, Process, Record, Rule
from maintmodels.solvers import Outcome
from maintmodels.watch import Watch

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
                records = optimum(block.process, Goal()).records
                for period, record in zip(block.periods, records, strict=True):
                    taken = zip(period.choices, is_taken(period.stage, record), strict=True)
                    formulation.mark_basis(lp, period, [choice for choice, yes in taken if yes])
    return lp


def optimum(process: Process, goal: Goal) -> Solution:
    """The best policy with no constraint added, by dynamic programming."""
    finer = replace(goal, tolerance=goal.tolerance / 100, watch=Watch())
    return (backward if process.finite else policy_iteration).solve(process, finer)


def evaluate(process: Process, rules: Sequence[Rule]) -> Bounds:
    """Bounds on a policy's value, which only rounding keeps apart."""
    if process.finite:
        value = worth_over_periods(process, rules.__getitem__)
        return Bounds(value, value)
    return Chain(process, rules, np.ones(len(rules[0].cost), dtype=bool)).worth(Watch())


def credited(solution: Solution, outcome: Outcome) -> Solution:
    """With the solver's name and notes, and whether it was stopped."""
    return replace(
        solution,
        solver=outcome.solver,
        stopped_early=solution.stopped_early or outcome.status == "limit",
        notes=outcome.notes + solution.notes,
    )


def is_taken(stage: ListedStage, record: Record) -> Indices:
    """For each choice, whether the recorded policy takes it."""
    return stage.code == record.codes[stage.owner]
