"""The inner loops of pruning. Sets of vectors are held by state and vector, for SIMD.

The witness programs are tiny and come by the hundred thousand, so a call to a solver costs far
more than the solving. `margins` runs the simplex method on their dual: mix the kept vectors so that
the candidate exceeds the mixture by as little as can be, in any state,

    minimise gap    subject to    sum of share(w) (candidate - w)(s) + room(s) = gap   for each s.

Its answers need no trust. Any mixture bounds the margin from above and any belief from below, and
both bounds are worked out afresh from the vectors.
"""

from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.jit import inlined, kernel

_ROUNDING = 1e-15
_LEAST_PIVOT = 1e-11


@inlined
def _values_at(vectors: Floats, first: int, last: int, belief: Floats, values: Floats) -> None:
    own = values[first:last]
    own[:] = 0.0
    for state in range(len(belief)):
        weight, row = belief[state], vectors[state, first:last]
        if weight != 0.0:
            for i in range(len(own)):
                own[i] += weight * row[i]


@inlined
def _largest(values: Floats, count: int) -> int:
    best, level = 0, values[0]
    for i in range(1, count):
        if values[i] > level:
            best, level = i, values[i]
    return best


@inlined
def _comes_first(vectors: Floats, one: int, other: int, tie: float) -> bool:
    """Whether `one` is the lexicographically larger."""
    state, last = 0, len(vectors) - 1
    while state < last and abs(vectors[state, one] - vectors[state, other]) <= tie:
        state += 1
    return bool(vectors[state, one] > vectors[state, other])


@kernel
def admit(
    vectors: Floats,
    is_pending: Any,
    first: int,
    beliefs: Floats,
    promises: Floats,
    slack: float,
    tie: float,
    kept: Floats,
    rows: Any,
    witnesses: Floats,
    count: int,
    values: Floats,
) -> int:
    """Keep the best pending vector at each belief, if it beats those kept by more than `slack`.

    No vector before `first` is pending, and a belief is passed over unless its promise beats the
    kept vectors too. Of vectors within `tie` of each other, the lexicographically largest wins.
    Returns the new count of kept vectors.
    """
    states, size = vectors.shape
    for i in range(len(beliefs)):
        belief, level = beliefs[i], -np.inf
        if count:
            _values_at(kept, 0, count, belief, values)
            level = values[_largest(values, count)] + slack
        if promises[i] <= level:
            continue
        _values_at(vectors, first, size, belief, values)
        best = -1
        for other in range(first, size):
            if values[other] <= level or not is_pending[other]:
                continue
            is_clear = best < 0 or values[other] > values[best] + tie
            if is_clear or _comes_first(vectors, other, best, tie):
                best, level = other, max(level, values[other] - tie)
        if best >= 0:
            is_pending[best], rows[count] = False, best
            for state in range(states):
                kept[state, count], witnesses[count, state] = vectors[state, best], belief[state]
            count += 1
    return count


@kernel
def margins(
    kept: Floats,
    count: int,
    candidates: Floats,
    low: float,
    high: float,
    beliefs: Floats,
    lower: Floats,
    upper: Floats,
    inverse: Floats,
    basis: Any,
    column: Floats,
    values: Floats,
) -> None:
    """Bound each candidate's margin, stopping once it is known to be at most `low` or above `high`.

    Candidates go by row. The lower bound is attained at the candidate's row of `beliefs`. In
    `basis`, a kept vector is its number and anything else is -1. The rest is room to work in.
    """
    states = len(kept)
    for i in range(len(candidates)):
        candidate, belief = candidates[i], beliefs[i]
        entering, gap_row = _nearest(kept, count, candidate, values)
        lower[i], upper[i] = -np.inf, candidate[gap_row] - kept[gap_row, entering]
        if upper[i] <= low:
            continue
        _first_basis(kept, entering, candidate, gap_row, inverse, basis)
        for _ in range(20 * states + 100):
            gap = inverse[gap_row, states]
            if gap <= low:
                break
            state = _largest(inverse[gap_row], states)  # this row holds minus the belief
            if inverse[gap_row, state] > _ROUNDING:
                entering = -1
                for row in range(states + 1):
                    column[row] = inverse[row, state]
            else:
                entering, lower[i] = _rival(
                    kept, count, candidate, inverse[gap_row], belief, values
                )
                if lower[i] > high or lower[i] >= gap - _ROUNDING * abs(values[entering]):
                    break
                for row in range(states + 1):
                    total = inverse[row, states]
                    for state in range(states):
                        total += inverse[row, state] * (candidate[state] - kept[state, entering])
                    column[row] = total
            leaving = _pivot(inverse, column, gap_row)
            if leaving < 0:
                break
            basis[leaving] = entering
        upper[i] = min(upper[i], _excess(kept, candidate, inverse, basis, column))


@inlined
def _nearest(kept: Floats, count: int, candidate: Floats, values: Floats) -> tuple[int, int]:
    """The kept vector that comes closest to covering the candidate, and where it does worst."""
    shortfall = values[:count]
    shortfall[:] = np.inf
    for state in range(len(kept)):
        entry, row = candidate[state], kept[state, :count]
        for w in range(count):
            difference = row[w] - entry
            shortfall[w] = difference if difference < shortfall[w] else shortfall[w]
    nearest, worst = _largest(values, count), 0
    for state in range(len(kept)):
        if kept[state, nearest] - candidate[state] == values[nearest]:
            worst = state
    return nearest, worst


@inlined
def _first_basis(
    kept: Floats, only: int, candidate: Floats, gap_row: int, inverse: Floats, basis: Any
) -> None:
    """The mixture of one vector. The last column of `inverse` is also the basic solution."""
    states, gap = len(kept), candidate[gap_row] - kept[gap_row, only]
    for row in range(states + 1):
        basis[row] = -1
        for state in range(states + 1):
            inverse[row, state] = row == state
    for row in range(states):
        inverse[row, gap_row] = -1.0
        inverse[row, states] = gap - (candidate[row] - kept[row, only])
    inverse[gap_row, states], basis[states] = gap, only


@inlined
def _rival(
    kept: Floats, count: int, candidate: Floats, duals: Floats, belief: Floats, values: Floats
) -> tuple[int, float]:
    """The best kept vector at the belief that the duals give, and the margin over it."""
    total, own = 0.0, 0.0
    for state in range(len(belief)):
        belief[state] = max(-duals[state], 0.0)
        total += belief[state]
    for state in range(len(belief)):
        belief[state] /= total
        own += belief[state] * candidate[state]
    _values_at(kept, 0, count, belief, values)
    best = _largest(values, count)
    return best, own - values[best]


@inlined
def _pivot(inverse: Floats, column: Floats, gap_row: int) -> int:
    """Bring `column` into the basis, and return the row that leaves; -1 if none can."""
    size, leaving, step, least = len(column), -1, np.inf, 0.0
    for row in range(size):
        least = max(least, _LEAST_PIVOT * abs(column[row]))
    for row in range(size):
        if row != gap_row and column[row] > least:
            ratio = max(inverse[row, size - 1], 0.0) / column[row]
            if ratio < step or (ratio == step and column[row] > column[leaving]):
                leaving, step = row, ratio
    if leaving >= 0:
        for state in range(size):
            inverse[leaving, state] /= column[leaving]
        for row in range(size):
            factor = column[row]
            if row != leaving and factor != 0.0:
                for state in range(size):
                    inverse[row, state] -= factor * inverse[leaving, state]
    return leaving


@inlined
def _excess(kept: Floats, candidate: Floats, inverse: Floats, basis: Any, sums: Floats) -> float:
    """The most by which the candidate exceeds the basis's mixture."""
    states, total = len(kept), 0.0
    sums[:] = 0.0
    for row in range(states + 1):
        share = inverse[row, states]
        if basis[row] >= 0 and share > 0.0:
            total += share
            for state in range(states):
                sums[state] += share * (candidate[state] - kept[state, basis[row]])
    return sums[_largest(sums, states)] / total if total > 0.0 else np.inf
