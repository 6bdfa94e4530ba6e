"""The method "auto": the fastest exact method for each process."""

from dataclasses import replace

from maintmodels.methods.exact import backward, modified_policy_iteration, policy_iteration
from maintmodels.methods.goal import Goal, Solution
from maintmodels.processes.process import Process

#: Without a matrix, linear solves still pay on a small process whose future weighs this much.
_SMALL, _PATIENT = 100_000, 0.98


def solve(process: Process, goal: Goal) -> Solution:
    if process.finite:
        return replace(backward.solve(process, goal), method="backward")
    stage = process.stage(0)
    if stage.is_sparse or (stage.size <= _SMALL and process.discount > _PATIENT):
        return replace(policy_iteration.solve(process, goal), method="policy-iteration")
    solution = modified_policy_iteration.solve(process, goal)
    return replace(solution, method="modified-policy-iteration")
