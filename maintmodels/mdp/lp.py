"""Solve the linear program over values, and read a policy from it.

The solver's figure is not taken on trust: the policy that is greedy for its values is evaluated
exactly, and the bounds come from dynamic programming, as for the other methods.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.timer import Timer
from maintmodels.formulations import value_lp
from maintmodels.formulations.blocks import Period
from maintmodels.mdp import backward, policy_iteration, programs
from maintmodels.mdp.driver import ExactMethod
from maintmodels.mdp.explicit import listed_stages
from maintmodels.mdp.process import Process
from maintmodels.mdp.programs import Block, Options, block_of, period_of
from maintmodels.mdp.solution import Solution
from maintmodels.mdp.stopping import finish, round_from
from maintmodels.solvers import backend

_NOT_OPTIMAL = "The program's values are not the optimal ones; the policy is greedy for them."


def solve(process: Process, goal: SolveOptions, options: Options) -> Solution:
    if process.finite:
        return _stage_by_stage(process, goal, options)
    block = block_of(process)
    lp = programs.build(value_lp, [block], options)
    outcome = backend.run_unchanged(lp, goal)
    return programs.credited(_read(lp, block, goal), lp, outcome, options)


def formulate(model: Any, method: ExactMethod, options: Options) -> Any:
    return _Origin(method, model, options).program(value_lp)


class _Origin(programs.Origin):
    def solve_edited(self, lp: Any, goal: SolveOptions) -> Result:
        outcome = backend.run(lp, goal)
        solutions = [_read(lp, block, self.reading(goal)) for block in self.blocks]
        return self.result(solutions, lp, outcome, goal)


def _read(lp: Any, block: Block, goal: SolveOptions) -> Solution:
    block = _without_dropped_choices(lp, block)
    values = [_values(lp, period) for period in block.periods]
    if block.finite:
        return _certify_finite(block.process, values, goal)
    return _certify_infinite(lp, block, values[0], goal)


def _without_dropped_choices(lp: Any, block: Block) -> Block:
    """To deactivate a row of `bellman` is to forbid its choice."""
    stages = []
    for period, stage in zip(block.periods, block.stages, strict=True):
        active = [choice in lp.bellman and lp.bellman[choice].active for choice in period.choices]
        stages.append(replace(stage, cost=np.where(active, stage.cost, np.inf)))
    return replace(block, process=replace(block.process, stage=stages.__getitem__))


def _stage_by_stage(process: Process, goal: SolveOptions, options: Options) -> Solution:
    stages = listed_stages(process)
    values = [process.terminal_values()]
    for t in reversed(range(process.length)):
        backward.check_time(process, goal, t)
        period = period_of(t, stages[t])
        lp = value_lp.build_period(period, process.discount * stages[t].expect(values[-1]))
        outcome = backend.run_unchanged(lp, goal)
        if outcome.status == "limit" and t > 0 and not goal.timer.expired:
            raise KeyboardInterrupt  # the back end caught it, and no policy exists yet
        values.append(_values(lp, period))
        goal.timer.show("lp", process.length - t, process.length)
    return programs.credited(_certify_finite(process, values[:0:-1], goal), lp, outcome, options)


def _values(lp: Any, period: Period) -> Floats:
    return lp.money_unit.value * np.array([lp.value[state].value for state in period.states])


def _certify_finite(process: Process, values: Sequence[Floats], goal: SolveOptions) -> Solution:
    following = [*values[1:], process.terminal_values()]
    records, rules = [], []
    for t in range(process.length):
        stage = process.stage(t)
        greedy = stage.backup(following[t], process.discount)
        records.append(process.record(t, following[t], with_continuation=t == 0, known=greedy)[1])
        rules.append(stage.follow(greedy[1]))
    own = programs.evaluated(process, rules, records, programs.optimum(process, goal))
    noise = programs.SOLVER_NOISE * abs(own.value) + 1e-12
    notes = (_NOT_OPTIMAL,) if abs(values[0][process.start] - own.value) > noise else ()
    return replace(own, iterations=process.length, notes=notes)


def _certify_infinite(lp: Any, block: Block, values: Floats, goal: SolveOptions) -> Solution:
    """Policy iteration settles what the program leaves open.

    For an average, it fixes the values only in the states that recur; and in any program a near
    tie may fall the wrong way within the solver's tolerances. But a program whose objective is
    not the optimum, because it was changed or stopped, keeps the policy that it gave.
    """
    process = block.process
    claimed = values[process.start]
    if process.is_average:
        claimed = lp.money_unit.value * lp.gain[block.start].value
    settled = policy_iteration.solve_from(process, goal, values)
    noise = programs.SOLVER_NOISE * max(abs(settled.value), 1e-2 * lp.money_unit.value)
    if not settled.bounds.lower - noise <= claimed <= settled.bounds.upper + noise:
        own = finish(round_from(process, values), Timer())
        lower = min(max(own.bounds.lower, settled.bounds.lower), own.value)
        return replace(
            own,
            bounds=Bounds(lower, own.bounds.upper),
            proven=own.proven and settled.proven,
            stopped_early=settled.stopped_early,
            notes=(*own.notes, _NOT_OPTIMAL),
        )
    if settled.iterations == 1:
        return settled
    note = "The program gave the optimum; policy iteration settled the states that it left open."
    return replace(settled, notes=(*settled.notes, note))
