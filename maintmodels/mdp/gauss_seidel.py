"""Modified policy iteration in Gauss-Seidel order, for one listed stage over an infinite horizon.

A sweep goes from the last state to the first and uses new values at once. States that age move to
later ones, so it carries values back over a whole life. The values h are relative, and solve

    h = min over choices of c - gain + discount P h.

Along with h a sweep finds how fast it falls with the gain, and a Newton step on the gain then holds
the start state's value at 0. Nothing proves that this converges: its values only start policy
iteration, whose bounds hold for any.
"""

from typing import Any

import numpy as np
from numba import uint64 as u64

from maintmodels.core.arrays import Floats
from maintmodels.core.jit import kernel
from maintmodels.core.options import SolveOptions
from maintmodels.mdp.process import Process
from maintmodels.mdp.sparse_stage import Indices, SparseStage

#: After each sweep over all choices, so many over the best ones alone.
_POLICY_SWEEPS = 2
_MOST_ROUNDS = 80
#: It gives up when so many rounds have not halved the change.
_PATIENCE = 5


def values_of(process: Process, stage: SparseStage, goal: SolveOptions) -> tuple[Floats, int]:
    """The best relative values that it reached, and its rounds."""
    moves = stage.moves
    # By state and by post-decision state: the value, and how fast it falls with the gain.
    values, continuation = np.zeros((stage.size, 2)), np.empty((moves.shape[0], 2))
    actions = np.empty(stage.size, dtype=np.int64)
    is_known = np.empty(len(continuation), dtype=bool)
    rest = moves.indptr, moves.indices, moves.data, process.discount, process.start
    scratch, one_each = (values, continuation, is_known, actions), np.arange(stage.size + 1)
    best, gain, changes = np.zeros(stage.size), 0.0, [np.inf]
    while len(changes) <= _MOST_ROUNDS and not goal.timer.expired:
        gain, change = _sweep(stage.first, stage.cost, stage.post, *rest, gain, *scratch)
        changes.append(change)
        policy = one_each, stage.cost[actions], stage.post[actions]
        for _ in range(_POLICY_SWEEPS):
            gain, _ = _sweep(*policy, *rest, gain, *scratch)
        if change <= min(changes) and np.isfinite(change):
            best = values[:, 0].copy()
        is_close = changes[-1] <= goal.tolerance * abs(gain)
        if is_close or not changes[-1] < changes[max(len(changes) - 1 - _PATIENCE, 0)] / 2:
            break
    return best, len(changes) - 1


@kernel
def _sweep(
    first: Indices, cost: Floats, post: Indices, rows: Indices, columns: Indices, entries: Floats,
    discount: float, start: int, gain: float,
    values: Floats, continuation: Floats, is_known: Any, actions: Indices,
) -> tuple[float, float]:  # fmt: skip
    """The next gain, and the largest change of a value before the step to it."""
    is_known[:] = False
    change = 0.0
    for back in range(len(values)):
        state = u64(len(values) - 1 - back)
        begin, end = u64(first[state]), u64(first[state + u64(1)])
        least, best = np.inf, begin
        for choice in range(begin, end):
            row = u64(post[choice])
            if not is_known[row] or state == u64(start):  # the Newton step needs the newest
                value = slope = 0.0
                for entry in range(u64(rows[row]), u64(rows[row + u64(1)])):
                    value += entries[entry] * values[u64(columns[entry]), 0]
                    slope += entries[entry] * values[u64(columns[entry]), 1]
                continuation[row, 0], continuation[row, 1], is_known[row] = value, slope, True
            total = cost[choice] + discount * continuation[row, 0]
            best = choice if total < least else best
            least = total if total < least else least
        change = max(change, abs(least - gain - values[state, 0]))
        values[state, 0], actions[state] = least - gain, best
        values[state, 1] = 1 + discount * continuation[u64(post[best]), 1]
    step = values[start, 0] / values[start, 1]
    for state in range(u64(len(values))):
        values[state, 0] -= step * values[state, 1]
        values[state, 1] = 0.0
    return gain + step, change
