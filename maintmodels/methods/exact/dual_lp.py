"""Solve the linear program over frequencies, and read a policy, perhaps randomised, from it.

The policy is priced exactly. In states that it never visits, the frequencies say nothing, and it
does what would be best without the user's constraints.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import DivisionExpression
from scipy.sparse import csgraph

from maintmodels.arrays import Floats
from maintmodels.formulations import frequency_lp
from maintmodels.formulations.blocks import Block, Period, block_of
from maintmodels.methods import backend
from maintmodels.methods.exact import programs
from maintmodels.methods.goal import Goal, Solution
from maintmodels.policies.evaluation import worth_of
from maintmodels.processes.explicit import listed_stages, state_graph
from maintmodels.processes.listed import ListedStage
from maintmodels.processes.process import Bounds, Process, Record
from maintmodels.solvers import Outcome
from maintmodels.watch import Watch

#: Frequencies below this are the solver's noise.
_NEVER = 1e-11
_MIXES_LONG_RUNS = (
    "The frequencies mix long runs that never meet, which no one rule can follow from the start "
    "state. The value is that of the policy returned, which may break the added constraints. "
    "A discount just below 1 avoids this."
)
_DISAGREES = (
    "The frequencies are not those of the policy read from them: the program's own rows were "
    "changed, or the solver was not accurate enough. The value is that of the policy returned, "
    "which may break the added constraints."
)


def solve(process: Process, goal: Goal) -> Solution:
    block = block_of(process)
    lp = build([block])
    return read(lp, [block], backend.run_unchanged(lp, goal), goal, is_unchanged=True)[0]


def build(blocks: Sequence[Block]) -> Any:
    return programs.build(frequency_lp, blocks)


def read(
    lp: Any, blocks: Sequence[Block], outcome: Outcome, goal: Goal, is_unchanged: bool = False
) -> list[Solution]:
    """A solution for each block of a solved program.

    The blocks' lower bounds hold only in their sum, since the user's constraints may tie them.
    """
    solutions = [_read_block(lp, block, goal, is_unchanged) for block in blocks]
    if outcome.bound is None or outcome.objective is None:
        slack = np.inf
    else:  # above 0 only if the user added integer variables, or the solver was stopped
        slack = lp.money_unit.value * abs(outcome.objective - outcome.bound) / blocks[0].rate
    is_doubtful = any(solution.is_doubtful for solution, _ in solutions)
    return [
        replace(
            solution,
            bounds=Bounds(
                floor if is_doubtful else max(solution.bounds.lower - slack, floor), solution.value
            ),
            solver=outcome.solver,
            stopped_early=outcome.status == "limit",
            notes=outcome.notes + solution.notes,
        )
        for solution, floor in solutions
    ]


def minimises_cost(lp: Any, blocks: Sequence[Block]) -> bool:
    """Whether the objective of a solved program is still the plant's own expected cost."""
    objectives = list(lp.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1 or objectives[0].sense != pyo.minimize:
        return False
    expression = objectives[0].expr
    if isinstance(expression, DivisionExpression) and expression.arg(1) is lp.money_unit:
        expression = expression.arg(0)
    return expression is lp.expected_cost and frequency_lp.is_own_cost(lp, blocks)


def _read_block(lp: Any, block: Block, goal: Goal, is_unchanged: bool) -> tuple[Solution, float]:
    """The solution, and the lower bound that holds whatever was added to the program."""
    process = block.process
    free = programs.optimum(process, goal)
    stages = listed_stages(process)
    frequencies = [_frequencies(lp.frequency, period) for period in block.periods]
    used = frequencies
    if block.several_gains:
        passages = [_frequencies(lp.passage, period) for period in block.periods]
        used = list(map(_shares, stages, frequencies, passages))
    chances = [
        _shares(stage, x, programs.is_taken(stage, record).astype(float))
        for stage, x, record in zip(stages, used, free.records, strict=True)
    ]
    if process.is_average:
        _steer(process, stages, chances, frequencies)
    rules = [stage.mix(p) for stage, p in zip(stages, chances, strict=True)]
    value = worth_of(process, rules.__getitem__, Watch())
    records = list(map(_record, stages, chances, free.records))
    floor = min(free.bounds.lower, value)
    solution = Solution(value, Bounds(floor, value), records, 1, free.spread, free.proven)
    if is_unchanged:
        return solution, floor

    weight = process.discount if process.finite else 1.0
    claimed = float(sum(weight**t * x @ stages[t].cost for t, x in enumerate(frequencies)))
    noise = max(goal.tolerance, 1e-7) * max(abs(value), 1e-2 * lp.money_unit.value)
    differs = abs(value - claimed) > noise
    mixes = process.is_average and _long_runs(process, stages, frequencies) > 1
    if differs or (mixes and not block.several_gains):
        note = _MIXES_LONG_RUNS if mixes else _DISAGREES
        return replace(solution, is_doubtful=True, notes=(note,)), floor
    return replace(solution, bounds=Bounds(min(claimed, value), value), proven=True), floor


def _frequencies(variable: Any, period: Period) -> Floats:
    x = np.array([variable[choice].value for choice in period.choices])
    return np.where(x < _NEVER, 0.0, x)


def _shares(stage: ListedStage, amounts: Floats, otherwise: Floats) -> Floats:
    """Each choice's share of its state's amounts, or `otherwise` where the state has none."""
    totals = np.bincount(stage.owner, amounts, stage.size)[stage.owner]
    return np.divide(amounts, totals, out=otherwise.copy(), where=totals > 0)


def _long_runs(process: Process, stages: list[ListedStage], frequencies: list[Floats]) -> int:
    """The number of separate classes that hold a share of the frequencies worth the name."""
    graph, offsets = state_graph(process, stages, [x > 0 for x in frequencies])
    _, labels = csgraph.connected_components(graph, connection="strong")
    shares = np.bincount(labels[: offsets[-1]], _visits(stages, frequencies))
    return int((shares > 1e-6).sum())


def _visits(stages: list[ListedStage], frequencies: list[Floats]) -> Floats:
    pairs = zip(stages, frequencies, strict=True)
    return np.concatenate([np.bincount(stage.owner, x, stage.size) for stage, x in pairs])


def _steer(
    process: Process, stages: list[ListedStage], chances: list[Floats], frequencies: list[Floats]
) -> None:
    """Change `chances` where they would never lead to the states of the long run."""
    goals = np.flatnonzero(_visits(stages, frequencies))
    followed, offsets = state_graph(process, stages, [p > 0 for p in chances])
    lost = np.isinf(csgraph.dijkstra(followed.T, indices=goals, min_only=True))
    possible, _ = state_graph(process, stages, [np.ones(len(p), bool) for p in chances])
    distance = csgraph.dijkstra(possible.T, indices=goals, min_only=True, unweighted=True)
    post_at = offsets[-1]
    for t, stage in enumerate(stages):
        states = slice(offsets[t], offsets[t + 1])
        for state in np.flatnonzero(lost[states] & np.isfinite(distance[states])):
            own = np.arange(stage.first[state], stage.first[state + 1])
            chances[t][own] = own == own[distance[post_at + stage.post[own]].argmin()]
        post_at += stage.moves.shape[0]


def _record(stage: ListedStage, chances: Floats, free: Record) -> Record:
    owner = stage.owner
    likeliest = np.lexsort((chances, owner))[stage.first[1:] - 1]
    mixed = np.flatnonzero((chances > 0) & (chances[likeliest][owner] < 1))
    mixtures = np.column_stack([owner[mixed], stage.code[mixed], chances[mixed]])
    return stage.record(likeliest, free.onward)._replace(mixtures=mixtures if mixed.size else None)
