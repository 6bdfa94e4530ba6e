"""The long-run average cost of a Markov chain that has several closed classes, or nearly so.

From the start state, the chain ends in closed class k with some probability a_k, and then costs
that class's average g_k. The long-run average is the sum of a_k g_k. Where a set of states is left
only once in 1e16 periods, the usual linear equations are singular to rounding. State reduction
(Grassmann, Taksar and Heyman) never subtracts, so it stays accurate for any probabilities.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from maintmodels.core.arrays import Floats, Ints
from maintmodels.core.bounds import Bounds
from maintmodels.core.timer import Timer
from maintmodels.mdp.explicit import closed_classes
from maintmodels.mdp.linear_systems import solve_sparse
from maintmodels.mdp.residuals import UNIT_ROUNDOFF

#: State reduction works on a dense matrix, of up to so many states.
_MOST_REDUCED = 2000
#: Below this, products of probabilities that underflowed could matter beside those that did not.
_LEAST_EXIT = 1e-250


class Classes(NamedTuple):
    """The states of a chain by the closed classes that they lie in."""

    recurrent: Ints
    transient: Ints
    #: For each recurrent state, the position in `recurrent` of the first state of its class.
    anchors: Ints


class ByClass(NamedTuple):
    #: 0 at the first state of each closed class.
    relative: Floats
    gains: Floats
    solved: bool


def classes_of(matrix: sparse.csr_array) -> Classes:
    labels, closed = closed_classes(matrix)
    is_recurrent = np.isin(labels, closed)
    _, first, of_class = np.unique(labels[is_recurrent], return_index=True, return_inverse=True)
    return Classes(np.flatnonzero(is_recurrent), np.flatnonzero(~is_recurrent), first[of_class])


def reachable_states(matrix: sparse.csr_array, start: int) -> Ints:
    """The start state first, and the others by their distance from it."""
    return np.asarray(csgraph.breadth_first_order(matrix, start, return_predecessors=False))


def solve_by_class(matrix: Any, cost: Floats, classes: Classes, timer: Timer) -> ByClass:
    """The relative value and the gain of each state, by linear solves."""
    recurrent, transient, anchors = classes
    x, solved = solve_sparse(matrix[recurrent][:, recurrent], cost[recurrent], anchors, timer)
    relative, gains = np.zeros((2, len(cost)))
    gains[recurrent], relative[recurrent] = x[anchors], x - x[anchors]
    if transient.size:
        rows = matrix[transient]
        among, lowest, highest = rows[:, transient], x[anchors].min(), x[anchors].max()
        excess = gains - lowest
        excess[transient] = 0.0
        above, has_gains = solve_sparse(among, rows @ excess, None, timer)
        gains[transient] = np.clip(lowest + above, lowest, highest)
        right = cost[transient] - gains[transient] + rows @ relative
        relative[transient], has_values = solve_sparse(among, right, None, timer)
        solved = solved and has_gains and has_values
    return ByClass(relative, gains, solved)


def average_cost(matrix: sparse.csr_array, cost: Floats, start: int, timer: Timer) -> Bounds:
    """Bounds on the long-run average cost of a step, from the start state."""
    states = reachable_states(matrix, start)
    matrix, cost = matrix[states][:, states], cost[states]
    classes = classes_of(matrix)
    if len(states) <= _MOST_REDUCED and (found := _by_reduction(matrix, cost, classes, timer)):
        return found
    return _by_linear_solves(matrix, cost, classes, timer)


def _by_reduction(matrix: Any, cost: Floats, classes: Classes, timer: Timer) -> Bounds | None:
    """Remove all states but the first of each class, with the start state (number 0) last.

    A move into a removed state becomes a move to where that state is left for, and takes over
    the cost and the time that are spent until then.
    """
    kept = classes.recurrent[np.unique(classes.anchors)]
    order = np.concatenate([kept, np.setdiff1d(np.arange(len(cost)), kept)])
    moves = matrix[order][:, order].toarray()
    totals = np.column_stack([cost, np.abs(cost), np.ones(len(cost))])[order]
    with np.errstate(over="ignore", invalid="ignore"):
        for state in reversed(range(len(kept), len(order))):
            leaves = moves[state, :state].sum()
            if leaves < _LEAST_EXIT or timer.expired:
                return None
            moves[state, :state] /= leaves
            sources = np.flatnonzero(moves[:state, state])
            moves[sources, :state] += np.outer(moves[sources, state], moves[state, :state])
            totals[sources] += np.outer(moves[sources, state] / leaves, totals[state])
    if not np.isfinite(totals[: len(kept)]).all():
        return None
    ends_in = np.ones(1) if kept[0] == 0 else moves[len(kept), : len(kept)]
    class_cost, class_size, class_time = totals[: len(kept)].T
    average = float(ends_in @ (class_cost / class_time))
    # Removing a state changes up to n rows by a few roundings each. That changes the long-run
    # probabilities by twice as many, in relative terms (O'Cinneide).
    error = 8 * UNIT_ROUNDOFF * len(order) ** 2 * float(ends_in @ (class_size / class_time))
    return Bounds.around(average, error)


def _by_linear_solves(matrix: Any, cost: Floats, classes: Classes, timer: Timer) -> Bounds:
    """Solve for the gains, and bound their error by the residuals of their equations."""
    recurrent, transient, _ = classes
    relative, gains, _ = solve_by_class(matrix, cost, classes, timer)
    rounding = 4 * UNIT_ROUNDOFF * (np.diff(matrix.indptr).max() + 2)
    residual = (cost + matrix @ relative - relative - gains)[recurrent]
    magnitude = np.abs(cost[recurrent]).max() + np.abs(relative[recurrent]).max()
    error = float(np.abs(residual).max() + rounding * magnitude)
    least, most = float(gains[recurrent].min()), float(gains[recurrent].max())
    if transient.size and most > least:
        # An error in each step's equation adds up over the steps before a closed class.
        among = matrix[transient][:, transient]
        steps, _ = solve_sparse(among, np.ones(len(transient)), None, timer)
        step_error = np.abs(1 + among @ steps - steps).max() + rounding * np.abs(steps).max()
        if step_error <= 0.5:
            drift = np.abs(matrix @ gains - gains).max() + rounding * np.abs(gains).max()
            least = max(least, float(gains[0] - 2 * steps[0] * drift))
            most = min(most, float(gains[0] + 2 * steps[0] * drift))
    return Bounds(least, most).widened(error)
