"""Repair a solution whose integers were whole only within the solver's tolerance.

In `x <= 1e8 b`, the value b = 5e-8 passes for 0 and yet allows x = 5. So fix the integers and solve
for the rest. If that costs more than the bound allows, branch on the integer that is to blame: with
k its rounded value, into b <= k - 1, b >= k + 1 and b = k.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.checks import rounding_matters, row_misses, violation_at
from maintmodels.solvers.problem import Problem, Vector

_MOST_NODES = 200


class Tree:
    """Best-first branch and bound. Objectives and bounds are those of a minimum."""

    def __init__(self, problem: Problem, solve: Callable[[Problem], Answer], gap: float) -> None:
        self.problem = problem
        self.solve = solve
        self.gap = gap
        self.incumbent: Vector | None = None
        self.upper = math.inf  # the incumbent's objective
        self.lower = math.inf  # the least bound of the nodes that are closed
        self.stop: Answer | None = None
        self.open: list[tuple[float, int, Problem]] = []
        self.numbers = itertools.count(0, -1)  # among equal bounds, the newest node comes first
        self.is_complete = True

    def search(self, root: Answer) -> Answer:
        """The best solution that holds after rounding, and the least bound of all branches."""
        self._visit(self.problem, root, -math.inf)
        for _ in range(_MOST_NODES):
            if not self.open or self.stop is not None or self._is_within_gap(self.open[0][0]):
                break
            bound, _, node = heapq.heappop(self.open)
            self._visit(node, self.solve(node), bound)
        for bound, _, _ in self.open:
            self._abandon(bound)
        if self.incumbent is None:
            if self.stop is not None:
                return Answer(self.stop.status, self.stop.raw_status)
            said = f"{root.raw_status}, but only with integers that are not quite whole"
            return Answer("infeasible" if self.is_complete else "failed", said)
        bound = self.problem.sign * min(self.lower, self.upper)
        answer = replace(root, values=self.incumbent, bound=bound, duals=None)
        if self.stop is not None:
            return answer.with_status_of(self.stop)
        if self.is_complete:
            return answer
        return replace(answer, doubt="that rests on integers that are not quite whole")

    def _visit(self, node: Problem, answer: Answer, bound: float) -> None:
        if answer.claims_no_optimum:
            return
        if answer.is_stopped:
            self.stop = answer
        if answer.bound is not None:
            bound = max(bound, node.sign * answer.bound)
        if answer.values is None or not np.isfinite(answer.values).all():
            return self._abandon(bound)
        self._update_incumbent(answer.values)
        if not rounding_matters(node, answer.values):
            self.lower = min(self.lower, bound)
            return
        if (column := _branching_column(node, answer.values)) is None:
            return self._abandon(bound)
        point = node.rounded(answer.values)
        fixed = self.solve(_restricted(node, node.integer, point, point))
        if fixed.status == "interrupted":
            self.stop = fixed
        if fixed.values is not None:
            self._update_incumbent(fixed.values)
        is_chosen = np.arange(len(point)) == column
        for low, high in ((node.lower, point - 1), (point + 1, node.upper), (point, point)):
            if low[column] <= high[column]:
                child = _restricted(node, is_chosen, low, high)
                heapq.heappush(self.open, (bound, next(self.numbers), child))

    def _update_incumbent(self, values: Vector) -> None:
        if violation_at(self.problem, values) is None:
            objective = self.problem.minimised_at(values)
            if objective < self.upper:
                self.incumbent = self.problem.rounded(values)
                self.upper = objective

    def _abandon(self, bound: float) -> None:
        """Give up a node, whose bound then limits that of the whole tree."""
        self.lower = min(self.lower, bound)
        self.is_complete &= self._is_within_gap(bound)

    def _is_within_gap(self, bound: float) -> bool:
        if self.incumbent is None:
            return False
        return self.problem.objective is None or self.upper - bound <= self.gap * abs(self.upper)


def _restricted(problem: Problem, columns: np.ndarray, lower: Vector, upper: Vector) -> Problem:
    return replace(
        problem,
        lower=np.where(columns, lower, problem.lower),
        upper=np.where(columns, upper, problem.upper),
    )


def _branching_column(problem: Problem, values: Vector) -> int | None:
    """The free integer whose rounding does most to the broken rows, or else to the objective."""
    point = problem.rounded(values)
    misses, allowed = row_misses(problem, point)
    broken = misses > allowed
    weights = problem.magnitudes.T @ broken.astype(float) if broken.any() else abs(problem.cost)
    # Presolve may have rounded the integer already.
    blame = (weights + 1e-30) * (abs(values - point) + 1e-30)
    blame[~problem.integer | (problem.lower == problem.upper)] = 0.0
    return int(blame.argmax()) if blame.any() else None
