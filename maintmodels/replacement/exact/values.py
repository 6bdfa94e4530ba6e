"""The optimal costs to go of many states in one period, which a finite horizon does not keep."""

from functools import partial

from maintmodels.core.limits import usable_cores
from maintmodels.core.options import DEFAULT_TOLERANCE
from maintmodels.core.result import Result
from maintmodels.mdp.methods import FASTEST_EXACT
from maintmodels.replacement.exact import truncation as tails
from maintmodels.replacement.exact.policy import ReplacementPolicy
from maintmodels.replacement.exact.problem import PlantProblem, solve_from
from maintmodels.replacement.exact.tables import table_of


def with_costs_to_go(result: Result, period: int) -> ReplacementPolicy:
    """The result's policy, or its like from one more recursion, that has them for `period`."""
    model = result.model
    assert isinstance(result.policy, ReplacementPolicy)
    if model.periods is None or period == 0:
        return result.policy
    risk, threads = tails.first_risk(DEFAULT_TOLERANCE, len(model.parts)), usable_cores()
    problem = PlantProblem(model, risk, FASTEST_EXACT.vectors_for(model), threads)
    tables = []
    for group, piece in zip(problem.groups, problem.pieces, strict=True):
        process, records = piece.process, []
        values = process.terminal_values()
        for t in reversed(range(process.length)):
            values, record = process.record(t, values, with_onward=t == period)
            records.append(record)
        tables.append(table_of(group, piece.copies, records[::-1]))
    return ReplacementPolicy(model, tables, partial(solve_from, model, DEFAULT_TOLERANCE, threads))
