"""What a fixed policy costs, exactly.

Over one cycle of stages a policy has the cost c, the matrix P and the discount g. Its values are
found from

    x - g P x + x[start] = c,

where the added term takes the constant vector out of the problem. The system is then as well
conditioned at a discount of 0.99999 as at 0.9, and holds for a long-run average (g = 1) too:
x[start] is the cost of a cycle, and x gives the values up to a constant. It is singular only for
an average with several closed classes of states, which are then solved one by one.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from maintmodels.arrays import Floats
from maintmodels.errors import TooLargeError
from maintmodels.policies.linear import SMALL, iterated, solve_sparse
from maintmodels.processes.explicit import closed_classes
from maintmodels.processes.process import Bounds, Process, Rule
from maintmodels.watch import Watch


class Values(NamedTuple):
    #: Up to a constant, and infinite at dead ends.
    relative: Floats
    #: The average cost of a cycle from each state, where the states fall into several classes.
    gains: Floats | None = None


class Chain:
    """The Markov chain of a policy over one cycle of an infinite horizon."""

    def __init__(self, process: Process, rules: Sequence[Rule], alive: Any) -> None:
        self.process, self.rules, self.alive = process, rules, alive
        self._dead = np.flatnonzero(~alive)
        cost = rules[-1].cost
        for rule in reversed(rules[:-1]):
            cost = rule.cost + process.discount * rule.carry(np.where(np.isinf(cost), 0.0, cost))
        self.cost = np.where(alive, cost, 0.0)

    def carry(self, values: Floats) -> Floats:
        """P times finite values. A policy never enters a dead end, so these count as 0."""
        for rule in reversed(self.rules):
            values = rule.carry(values)
        if self._dead.size:
            values[self._dead] = 0.0
        return values

    def step(self, values: Floats) -> Floats:
        """The policy's own Bellman operator, on finite values."""
        values = self.carry(values)
        values *= self.process.cycle_discount
        values += self.cost
        return values

    def solve(self, watch: Watch, guess: Floats | None = None, residual: float = 0.0) -> Values:
        """Values whose equations hold to within `residual`, or else to rounding."""
        values, gains, solved = np.zeros(len(self.cost)) if guess is None else guess, None, False
        if len(values) > SMALL:
            is_listed = len(self.rules) == 1 and self.rules[0].listing is not None
            iterate = self._iterate_listed if is_listed else self._iterate
            values, solved = iterate(values, residual, watch)
        if not solved and (len(values) <= SMALL or not watch.expired):
            with suppress(TooLargeError):  # the bounds that follow show what is missing
                values, gains = self._solve_explicit(residual, watch)
        values = values - values[self.process.start]
        values[self._dead] = np.inf
        return Values(values, gains)

    def worth(self, watch: Watch, guess: Floats | None = None) -> Bounds:
        """Bounds on the value of the start state, which meet unless time runs out."""
        values, gains = self.solve(watch, guess)
        if gains is not None:
            gain = gains[self.process.start] / self.process.length
            return Bounds(gain, gain)
        values = np.where(self.alive, values, 0.0)
        after = self.step(values)
        return bounds(self.process, after, (after - values)[self.alive])

    def _iterate(self, guess: Floats, residual: float, watch: Watch) -> tuple[Floats, bool]:
        start, discount = self.process.start, self.process.cycle_discount

        def apply(x: Floats) -> Floats:
            result = self.carry(x)
            result *= -discount
            result += x
            result += x[start]
            return result

        first = guess - guess[start]
        first += self.step(first)[start]
        first[self._dead] = -first[start]
        return iterated(apply, self.cost, first, residual, watch)

    def _iterate_listed(self, guess: Floats, residual: float, watch: Watch) -> tuple[Floats, bool]:
        """The same equations over the post-decision states in use, which are fewer."""
        assert self.rules[0].listing is not None
        rows, row_of = self.rules[0].listing()
        discount, anchor, size = self.process.discount, row_of[self.process.start], rows.shape[0]
        entries = discount * rows.data, row_of[rows.indices], rows.indptr
        matrix = sparse.csr_array(entries, (size, size))
        cost, first = rows @ self.cost, rows @ guess
        first -= first[anchor]
        first += cost[anchor] + (matrix @ first)[anchor]
        onward, solved = solve_sparse(matrix, cost, anchor, watch, first, residual, direct=False)
        return self.cost + discount * onward[row_of], solved

    def _solve_explicit(self, residual: float, watch: Watch) -> Values:
        matrix = reduce(lambda a, b: a @ b, (rule.matrix() for rule in self.rules))
        states = np.flatnonzero(self.alive)
        cost = self.cost[states]
        if self._dead.size:
            matrix = matrix[states][:, states]
        matrix.eliminate_zeros()
        relative, gains = np.zeros((2, len(self.cost)))
        if self.process.is_average:
            labels, closed = closed_classes(matrix)
            if len(closed) > 1:
                relative[states], gains[states], solved = _by_class(
                    matrix, cost, labels, closed, watch
                )
                return Values(relative, gains if solved else None)
        anchor = np.searchsorted(states, self.process.start)
        matrix = self.process.cycle_discount * matrix
        relative[states], _ = solve_sparse(matrix, cost, anchor, watch, residual=residual)
        return Values(relative)


def bounds(process: Process, after: Floats, residual: Floats) -> Bounds:
    """The bounds of MacQueen (for an average, of Odoni) on the start state's value.

    `after` is an operator applied to some values, and `residual` the change that it made.
    """
    ends = float(residual.min()), float(residual.max())
    if process.is_average:
        return Bounds(*(end / process.length for end in ends))
    future = process.cycle_discount / -np.expm1(process.length * np.log(process.discount))
    return Bounds(*(float(after[process.start] + future * end) for end in ends))


def worth_over_periods(process: Process, rule_of: Callable[[int], Rule]) -> float:
    """The value of the start state over a finite horizon. `rule_of` is asked last stage first."""
    values = np.zeros(process.stage(process.length - 1).next_size)
    for t in reversed(range(process.length)):
        rule = rule_of(t)
        values = rule.cost + process.discount * rule.carry(values)
    return float(values[process.start])


def worth_of(process: Process, rule_of: Callable[[int], Rule], watch: Watch) -> float:
    """The value of the start state over any horizon, for a process with no dead ends."""
    if process.finite:
        return worth_over_periods(process, rule_of)
    rules = [rule_of(t) for t in range(process.length)]
    return sum(Chain(process, rules, np.ones(len(rules[0].cost), dtype=bool)).worth(watch)) / 2


def _by_class(
    matrix: Any, cost: Floats, labels: Any, closed: Any, watch: Watch
) -> tuple[Floats, Floats, bool]:
    """Relative values, 0 at the first state of each closed class; gains; and whether they hold."""
    inside = np.isin(labels, closed)
    recurrent, transient = np.flatnonzero(inside), np.flatnonzero(~inside)
    _, first, of_class = np.unique(labels[recurrent], return_index=True, return_inverse=True)
    anchors = first[of_class]
    x, solved = solve_sparse(matrix[recurrent][:, recurrent], cost[recurrent], anchors, watch)
    relative, gains = np.zeros((2, len(cost)))
    gains[recurrent], relative[recurrent] = x[anchors], x - x[anchors]
    if transient.size:
        rows = matrix[transient]
        among, lowest, highest = rows[:, transient], x[anchors].min(), x[anchors].max()
        above, has_gains = solve_sparse(among, rows @ (inside * (gains - lowest)), None, watch)
        gains[transient] = np.clip(lowest + above, lowest, highest)
        right = cost[transient] - gains[transient] + rows @ relative
        relative[transient], has_values = solve_sparse(among, right, None, watch)
        solved = solved and has_gains and has_values
    return relative, gains, solved
