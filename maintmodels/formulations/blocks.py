"""A process as the index sets and coefficients that its linear programs are written over.

A state is (period, name) and a choice is (period, state name, action name). Over an infinite
horizon the period is the position in the cycle of costs, so 0 if nothing varies. Groups of parts
that nothing couples are blocks of their own in one program, which keeps it small.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from maintmodels.mdp.explicit import has_single_gain, listed_stages
from maintmodels.mdp.process import Process
from maintmodels.mdp.sparse_stage import SparseStage
from maintmodels.replacement.exact.names import set_name, state_names
from maintmodels.replacement.exact.subsystem import Subsystem

#: Solvers drop smaller coefficients, after which a row would no longer sum to 1.
_SMALLEST_CHANCE = 1e-10


@dataclass(frozen=True)
class Period:
    """One stage of a block."""

    t: int
    stage: SparseStage
    states: list[tuple[int, Any]]
    choices: list[tuple[int, Any, Any]]
    #: The stage's moves, with each negligible chance added to the largest of its row.
    moves: sparse.csr_array
    #: Post-decision states that several choices lead to. A variable for each keeps rows short.
    shared: dict[int, tuple[int, int, int]]

    @property
    def omitted(self) -> float:
        """The most probability that `moves` has shifted within a row."""
        return float(abs(self.stage.moves - self.moves).sum(axis=1).max()) / 2


@dataclass(frozen=True)
class Block:
    process: Process
    periods: Sequence[Period]
    group: Subsystem | None
    #: Whether a long-run average may differ from one start state to another.
    several_gains: bool

    @property
    def rate(self) -> float:
        """Turns an amount per period into the result's units: averages are per unit of time."""
        return 1 / self.group.model.step if self.group and self.process.is_average else 1.0

    def after(self, period: Period) -> Period | None:
        """The stage that follows, unless time ends there."""
        if self.process.finite and period.t == self.process.length - 1:
            return None
        return self.periods[(period.t + 1) % self.process.length]


def block_of(process: Process, group: Subsystem | None = None, number: int = 0) -> Block:
    """Without a `group` to name them, states and actions go by their numbers."""
    stages = enumerate(listed_stages(process))
    periods = [period_of(t, stage, group, number) for t, stage in stages]
    return Block(process, periods, group, process.is_average and not has_single_gain(process))


def period_of(
    t: int, stage: SparseStage, group: Subsystem | None = None, number: int = 0
) -> Period:
    names: Sequence[Any] = range(stage.size)
    actions = stage.code.tolist()
    if group is not None:
        names = state_names(group, stage)
        set_names = {code: set_name(group, code) for code in set(actions)}
        actions = [set_names[code] for code in actions]
    choices = [(t, names[s], a) for s, a in zip(stage.owner.tolist(), actions, strict=True)]
    users = np.bincount(stage.post, minlength=stage.moves.shape[0])
    is_shared = (users > 1) & (np.diff(stage.moves.indptr) > 1)
    shared = {post: (number, t, post) for post in np.flatnonzero(is_shared).tolist()}
    return Period(t, stage, [(t, name) for name in names], choices, _cleaned(stage.moves), shared)


def money_unit(periods: Sequence[Period]) -> float:
    """1, unless costs are so large or small that a solver's tolerances would misjudge them."""
    costs = np.abs(np.concatenate([period.stage.cost for period in periods]))
    typical = float(np.median(costs[costs > 0])) if costs.any() else 1.0
    return 1.0 if 1e-1 <= typical <= 1e4 else 10.0 ** round(math.log10(typical) - 1)


def rows(matrix: sparse.csr_array) -> Iterator[tuple[list[int], list[float]]]:
    """The columns and the entries of each row."""
    first, columns, entries = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    for row in range(matrix.shape[0]):
        yield columns[first[row] : first[row + 1]], entries[first[row] : first[row + 1]]


def dot(weights: Sequence[float], variables: Sequence[Any]) -> Any:
    """A weighted sum, built without the cost of Pyomo's operators."""
    terms = [MonomialTermExpression(t) for t in zip(weights, variables, strict=True) if t[0]]
    return LinearExpression(terms) if terms else 0.0


def _cleaned(moves: sparse.csr_array) -> sparse.csr_array:
    small = moves.data < _SMALLEST_CHANCE
    if not small.any():
        return moves
    moves = moves.copy()
    row = np.repeat(np.arange(moves.shape[0]), np.diff(moves.indptr))
    largest = np.lexsort((moves.data, row))[moves.indptr[1:] - 1]
    moves.data[largest] += np.bincount(row, moves.data * small, moves.shape[0])
    moves.data[small] = 0.0
    moves.eliminate_zeros()
    return moves
