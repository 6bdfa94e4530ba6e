"""Hand out a linear program for the user to change, and solve what comes back."""

from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo

from maintmodels.errors import SolverError
from maintmodels.formulations.blocks import Block, block_of
from maintmodels.methods import backend
from maintmodels.methods.exact import driver, dual_lp, reach
from maintmodels.methods.exact.problem import Problem
from maintmodels.methods.goal import Goal
from maintmodels.methods.registry import ExactMethod
from maintmodels.methods.result import Result
from maintmodels.models.mdp import MDP
from maintmodels.models.replacement import Replacement
from maintmodels.watch import Watch

#: A program that was handed out can't be refined afterwards, so its ages are capped later.
_CAUTION = 0.01


@dataclass(frozen=True)
class Origin(backend.Origin):
    """What a formulated program carries, so that its solution can become a policy again."""

    method: ExactMethod
    problem: Problem
    blocks: list[Block]
    #: Of a program over frequencies: its own rows as they were built.
    fingerprint: list[float | None] | None

    def solve(self, lp: Any, goal: Goal) -> Result:
        return _solve(lp, self, goal)


def formulate(model: Replacement | MDP, method: ExactMethod) -> pyo.ConcreteModel:
    goal = Goal()
    risk = _CAUTION * driver.risk_of(model, goal)
    problem = driver.problem_of(model, method, goal, risk, share_copies=False)
    blocks = [block_of(piece.process, piece.group, i) for i, piece in enumerate(problem.pieces)]
    lp = method.load().build(blocks)
    fingerprint = reach.fingerprint(lp) if method.name == "dual-lp" else None
    lp._origin = Origin(method, problem, blocks, fingerprint)
    return lp


def _solve(lp: Any, origin: Origin, goal: Goal) -> Result:
    if origin.fingerprint is not None and origin.fingerprint == reach.fingerprint(lp):
        reach.check_added_rows(lp, origin.blocks)
    outcome = backend.run(lp, goal)
    reading = replace(driver.inner_goal(origin.problem, goal), watch=Watch())
    try:
        solutions = origin.method.load().read(lp, origin.blocks, outcome, reading)
    except (AttributeError, KeyError) as error:
        raise SolverError(
            f"No policy can be read, as part of the formulation was removed ({error}). "
            "Add to it, or deactivate constraints, but keep its variables."
        ) from error
    errors = origin.problem.tail_errors([solution.spread for solution in solutions], reading)
    result = driver.assemble(origin.problem, origin.method.name, solutions, errors, goal)
    if origin.method.name == "dual-lp" and not dual_lp.minimises_cost(lp, origin.blocks):
        note = (
            "The objective was changed, and the status refers to it. The value is still the "
            "policy's own in the model, and has no bounds."
        )
        is_doubtful = any(solution.is_doubtful for solution in solutions)
        status = "feasible" if is_doubtful and outcome.status == "optimal" else outcome.status
        result = replace(result, lower=None, upper=None, status=status, notes=(*result.notes, note))
    return result
