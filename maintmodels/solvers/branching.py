"""Mend a solution whose integers were whole only within the solver's tolerance.

In `x <= 1e8 b`, the value b = 5e-8 passes for 0 and yet allows x = 5. So fix the integers and solve
for the rest. If that costs more than the bound allows, branch on the integer that is to blame.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.feasibility import row_misses, violation_at
from maintmodels.solvers.no_optimum import NO_OPTIMUM
from maintmodels.solvers.optimality import GAP
from maintmodels.solvers.problem import Problem, Vector

_MOST_NODES = 200

Solve = Callable[[Problem], Answer]


def is_rough(problem: Problem, values: Vector) -> bool:
    """Whether there are integers, and rounding breaks a row or changes the objective."""
    if problem.is_nonlinear or not problem.integer.any() or not np.isfinite(values).all():
        return False
    if violation_at(problem, values) is not None:
        return True
    before, after = problem.objective_at(values), problem.objective_at(problem.rounded(values))
    return abs(after - before) > GAP * abs(after) + 1e-5 * problem.smallest_cost


def mended(problem: Problem, root: Answer, solve: Solve, gap: float) -> Answer:
    """The best solution that holds after rounding, and the least bound of all branches."""
    return _Tree(problem, solve, gap).search(root)


class _Tree:
    """Best-first branch and bound. Objectives and bounds are those of a minimum."""

    def __init__(self, problem: Problem, solve: Solve, gap: float) -> None:
        self.problem, self.solve, self.gap = problem, solve, gap
        self.best: Vector | None = None
        self.least = math.inf
        self.bound = math.inf
        self.stop: Answer | None = None
        self.open: list[tuple[float, int, Problem]] = []
        self.numbers = itertools.count(0, -1)  # among equal bounds, the newest node comes first
        self.is_complete = True

    def search(self, root: Answer) -> Answer:
        self._visit(self.problem, root, -math.inf)
        for _ in range(_MOST_NODES):
            if not self.open or self.stop is not None or self._is_close(self.open[0][0]):
                break
            bound, _, node = heapq.heappop(self.open)
            self._visit(node, self.solve(node), bound)
        for bound, _, _ in self.open:
            self._leave(bound)
        if self.best is None:
            if self.stop is not None:
                return Answer(self.stop.status, self.stop.raw_status)
            said = f"{root.raw_status}, but only with integers that are not quite whole"
            return Answer("infeasible" if self.is_complete else "failed", said)
        bound = self.problem.sign * min(self.bound, self.least)
        answer = replace(root, values=self.best, bound=bound, duals=None)
        if self.stop is not None:
            return replace(answer, status=self.stop.status, raw_status=self.stop.raw_status)
        if self.is_complete:
            return answer
        return replace(answer, doubt="that rests on integers that are not quite whole")

    def _visit(self, node: Problem, answer: Answer, bound: float) -> None:
        if answer.status in NO_OPTIMUM:
            return
        if answer.is_stopped:
            self.stop = answer
        if answer.bound is not None:
            bound = max(bound, node.sign * answer.bound)
        if answer.values is None or not np.isfinite(answer.values).all():
            return self._leave(bound)
        self._offer(answer.values)
        if not is_rough(node, answer.values):
            self.bound = min(self.bound, bound)
            return
        if (column := _offender(node, answer.values)) is None:
            return self._leave(bound)
        point = node.rounded(answer.values)
        fixed = self.solve(_restricted(node, node.integer, point, point))
        if fixed.status == "interrupted":
            self.stop = fixed
        if fixed.values is not None:
            self._offer(fixed.values)
        is_chosen = np.arange(len(point)) == column
        for low, high in ((node.lower, point - 1), (point + 1, node.upper), (point, point)):
            if low[column] <= high[column]:
                child = _restricted(node, is_chosen, low, high)
                heapq.heappush(self.open, (bound, next(self.numbers), child))

    def _offer(self, values: Vector) -> None:
        if violation_at(self.problem, values) is None:
            point = self.problem.rounded(values)
            if (objective := self.problem.sign * self.problem.objective_at(point)) < self.least:
                self.best, self.least = point, objective

    def _leave(self, bound: float) -> None:
        """Give up a node, whose bound then limits that of the whole tree."""
        self.bound = min(self.bound, bound)
        self.is_complete &= self._is_close(bound)

    def _is_close(self, bound: float) -> bool:
        if self.best is None:
            return False
        return self.problem.objective is None or self.least - bound <= self.gap * abs(self.least)


def _restricted(problem: Problem, columns: np.ndarray, lower: Vector, upper: Vector) -> Problem:
    return replace(
        problem,
        lower=np.where(columns, lower, problem.lower),
        upper=np.where(columns, upper, problem.upper),
    )


def _offender(problem: Problem, values: Vector) -> int | None:
    """The free integer whose rounding does most to the broken rows, or else to the objective."""
    point = problem.rounded(values)
    misses, allowed = row_misses(problem, point)
    broken = misses > allowed
    weights = problem.magnitudes.T @ broken.astype(float) if broken.any() else abs(problem.cost)
    # Presolve may have rounded the integer already.
    blame = (weights + 1e-30) * (abs(values - point) + 1e-30)
    blame[~problem.integer | (problem.lower == problem.upper)] = 0.0
    return int(blame.argmax()) if blame.any() else None
