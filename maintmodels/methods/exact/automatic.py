"""The method "auto": the fastest exact method for each process."""

from dataclasses import replace

from maintmodels.methods.exact import (
    backward,
    gauss_seidel,
    modified_policy_iteration,
    policy_iteration,
)
from maintmodels.methods.goal import Goal, Solution
from maintmodels.processes.listed import ListedStage
from maintmodels.processes.process import Process

#: Without a matrix, linear solves still pay on a small process whose future weighs this much.
_SMALL, _PATIENT = 100_000, 0.98


def solve(process: Process, goal: Goal) -> Solution:
    if process.finite:
        return replace(backward.solve(process, goal), method="backward")
    stage = process.stage(0)
    if isinstance(stage, ListedStage) and process.length == 1 and not process.has_dead_ends:
        return _by_sweeps(process, stage, goal)
    if stage.is_sparse or (stage.size <= _SMALL and process.discount > _PATIENT):
        return replace(policy_iteration.solve(process, goal), method="policy-iteration")
    solution = modified_policy_iteration.solve(process, goal)
    return replace(solution, method="modified-policy-iteration")


def _by_sweeps(process: Process, stage: ListedStage, goal: Goal) -> Solution:
    """Policy iteration proves the sweeps' values in its first round, or else goes on from them."""
    values, rounds = gauss_seidel.values_of(process, stage, goal)
    solution = policy_iteration.solve(process, goal, values)
    return replace(
        solution,
        method="modified-policy-iteration" if solution.iterations == 1 else "policy-iteration",
        iterations=rounds + solution.iterations,
        history={rounds + number: bounds for number, bounds in solution.history.items()},
    )
