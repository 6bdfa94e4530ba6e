"""Which part fails first within a period, when the first failure stops the system.

Equations 4 and 6 of Koivisto, "Applying modified policy iteration to multi-component system
maintenance scheduling". Let part i have the density f_i and the survival S_i over the period, given
that it works at the start, and let R_i = S_i(1). It is the first to fail with the probability

    (4)  integral from 0 to 1 of f_i(t) x product over j other than i of S_j(t) dt,   or roughly
    (6)  (1 - product of all R_j) x odds_i / sum of all odds_j,   where odds_i = (1 - R_i) / R_i.

Both functions return one row for each combination of ages and one column for each part.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.core.validation import ROUNDING
from maintmodels.reliability import periods
from maintmodels.reliability.lives import Discrete, Fixed, Life

_ACCURACY = 1e-12
_FINEST_STEP = 2.0**-5
#: In bisection: the error allowed in one piece, and in all. Ages can't tell shorter pieces apart.
_PIECE_ACCURACY, _LEAST_ACCURACY, _SHORTEST_PIECE, _MOST_PIECES = 1e-11, 1e-7, 1e-13, 4000
#: A rare failure may be very costly, so errors also count relative to a part's own probability.
#: Bisection spends up to so many pieces on that.
_RELATIVE_ACCURACY, _MOST_REFINED = 1e-11, 2000
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
_CELLS_AT_ONCE = 2**21


class AtRisk(NamedTuple):
    """A part in one period. An age of NaN stands for a part that is down and can't fail."""

    life: Life
    ages: Floats
    usage: float


class _Rule(NamedTuple):
    """A quadrature rule, with each part's density and survival by age and node."""

    weights: Floats
    densities: Sequence[Floats]
    survivals: Sequence[Floats]
    #: In bisection, the most by which a probability of failing first can be off.
    error: float = 0.0
    #: The same, as a share of that part's probability of failing in the period.
    relative_error: float = 0.0


def first_failure_approx(log_reliability: Floats) -> Floats:
    """Equation 6: the probability of any failure, shared in proportion to each part's odds."""
    certain = np.isinf(log_reliability)
    logs = np.where(certain, 0.0, log_reliability)
    # Relative to the least reliable part's, so that no odds overflow into a false certainty.
    odds = -np.expm1(logs) * np.exp(logs.min(axis=1, keepdims=True) - logs)
    return _share(np.where(certain.any(axis=1, keepdims=True), certain, odds), log_reliability)


def first_failure(
    parts: Sequence[AtRisk], index: NDArray[np.integer], log_reliability: Floats
) -> Floats:
    """Equation 4, by quadrature. `index[row, i]` picks part i's age from `parts[i].ages`."""
    sudden = [_moment_of_sudden_failure(part) for part in parts]
    probabilities = np.maximum(_integrate(index, _tabulate(parts, sudden)), 0.0)
    when = np.stack([moment[index[:, i]] for i, moment in enumerate(sudden)], axis=1)
    first = np.isfinite(when) & (when <= when.min(axis=1, keepdims=True) + ROUNDING)
    if (hit := first.any(axis=1)).any():  # these take all that the gradual failures leave
        left = np.maximum(1 - probabilities[hit].sum(axis=1, keepdims=True), 0.0)
        probabilities[hit] += left * first[hit] / first[hit].sum(axis=1, keepdims=True)
    # The quadrature's error must not let a part fail more often than it would alone.
    return np.minimum(_share(probabilities, log_reliability), -np.expm1(log_reliability))


def _integrate(index: NDArray[np.integer], rule: _Rule) -> Floats:
    """For each row and part, the integral of its density times the others' survivals.

    The integrand is a product over parts. Split into two halves, each with few distinct
    combinations of ages, all the integrals of one part are a product of two matrices.
    """
    count = index.shape[1]
    weights, densities, survivals = rule.weights, rule.densities, rule.survivals

    def distinct(half: range) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
        cells = np.zeros(len(index), dtype=np.int64)
        for j in half:
            cells = cells * len(survivals[j]) + index[:, j]
        _, first, place = np.unique(cells, return_index=True, return_inverse=True)
        return index[first], place

    def factor(rows: NDArray[np.integer], half: range, failing: int) -> Floats:
        product = np.ones((len(rows), len(weights)))
        for j in half:
            product *= (densities if j == failing else survivals)[j][rows[:, j]]
        return product

    halves = range(count // 2), range(count // 2, count)
    (left, on_left), (right, on_right) = map(distinct, halves)
    at_once = max(1, _CELLS_AT_ONCE // max(len(right), len(weights)))
    order = np.argsort(on_left, kind="stable")
    starts = range(0, len(left), at_once)
    batches = np.split(order, np.searchsorted(on_left[order], starts[1:]))
    probabilities = np.empty(index.shape)
    for i in range(count):
        weighted = factor(right, halves[1], i) * weights
        for start, rows in zip(starts, batches, strict=True):
            table = factor(left[start : start + at_once], halves[0], i) @ weighted.T
            probabilities[rows, i] = table[on_left[rows] - start, on_right[rows]]
    return probabilities


def _share(weights: Floats, log_reliability: Floats) -> Floats:
    largest = weights.max(axis=1, keepdims=True)
    weights = np.divide(weights, largest, out=np.zeros_like(weights), where=largest > 0)
    total = np.maximum(weights.sum(axis=1, keepdims=True), 1.0)
    return weights / total * -np.expm1(log_reliability.sum(axis=1, keepdims=True))


def _moment_of_sudden_failure(part: AtRisk) -> Floats:
    """The fraction of the period at which failure is certain, for lives without a density there."""
    life, ages = part.life, np.nan_to_num(part.ages)
    when = np.where(np.isinf(periods.log_reliability(life, ages, 0.0)), 0.0, np.inf)
    if isinstance(life, Fixed) and part.usage > 0:
        fails = np.isinf(periods.log_reliability(life, ages, part.usage))
        when = np.where(fails, np.clip((life.length - ages) / part.usage, 0, 1), np.inf)
    return np.where(np.isnan(part.ages), np.inf, when)


def _tabulate(parts: Sequence[AtRisk], sudden: Sequence[Floats]) -> _Rule:
    """The coarsest rule on whose nodes each density integrates rightly."""
    cuts = {0.0, 1.0}
    for part in parts:
        for age in part.life.density_breaks() if part.usage > 0 else ():
            cuts |= {x for x in np.round((age - part.ages) / part.usage, 12) if 0 < x < 1}
    step = 0.25
    while step >= _FINEST_STEP:
        moments, weights = _tanh_sinh(sorted(cuts), step)
        densities, survivals = zip(*(_profile(part, moments) for part in parts), strict=True)
        is_accurate = True
        for part, when, density in zip(parts, sudden, densities, strict=True):
            fails = _fails_gradually(part, when, 0.0, 1.0)
            errors = np.where(np.isinf(when), np.abs(density @ weights - fails), 0.0)
            is_accurate &= errors.max(initial=0.0) < _ACCURACY
            is_accurate &= _largest_share(errors, fails) < _RELATIVE_ACCURACY
        if is_accurate:
            return _Rule(weights, densities, survivals)
        step /= 2
    return _by_bisection(parts, sudden, sorted(cuts))


def _by_bisection(
    parts: Sequence[AtRisk], sudden: Sequence[Floats], cuts: Sequence[float]
) -> _Rule:
    """For densities that are infinite at an age above 0, or that jump where no cut is known."""
    pieces: list[_Rule] = []
    waiting = list(pairwise(cuts))
    totals = [
        _fails_gradually(part, when, 0.0, 1.0) for part, when in zip(parts, sudden, strict=True)
    ]
    while waiting and len(pieces) < _MOST_PIECES:
        low, high = waiting.pop()
        piece = _piece(parts, sudden, totals, low, high)
        error = piece.relative_error if len(pieces) < _MOST_REFINED else piece.error
        if error <= _PIECE_ACCURACY or high - low <= _SHORTEST_PIECE:
            pieces.append(piece)
        else:
            waiting += [(low, (low + high) / 2), ((low + high) / 2, high)]
    if waiting or sum(piece.error for piece in pieces) > _LEAST_ACCURACY:
        raise InputError(
            'failures = "first" can\'t tell which of these parts fails first: their hazards are '
            'too steep at the same moment, or jump too often. Use "first_approx".'
        )
    return _Rule(
        np.concatenate([piece.weights for piece in pieces]),
        [np.hstack([piece.densities[i] for piece in pieces]) for i in range(len(parts))],
        [np.hstack([piece.survivals[i] for piece in pieces]) for i in range(len(parts))],
    )


def _piece(
    parts: Sequence[AtRisk], sudden: Sequence[Floats], totals: Sequence[Floats],
    low: float, high: float,
) -> _Rule:  # fmt: skip
    """Gauss's rule, and one more node for the probability of failing that the rule misses.

    The survival function gives that probability exactly. Only its moment within the piece is
    unknown, and that matters only if another part fails in the piece too. `totals` are the
    probabilities of failing in the whole period.
    """
    half = (high - low) / 2
    moments = np.concatenate([low + half * (1 + _GAUSS_NODES), [low, high]])
    densities, survivals, misses, failures = [], [], [], []
    relative_misses, relative_failures = [], []
    for part, when, total in zip(parts, sudden, totals, strict=True):
        density, survival = _profile(part, moments)
        is_gradual = np.isinf(when)
        fails = _fails_gradually(part, when, low, high)
        missed = fails - density[:, :-2] @ (half * _GAUSS_WEIGHTS)
        midway = np.where(is_gradual, survival[:, -2:].mean(axis=1), survival[:, 0])
        densities.append(np.column_stack([density[:, :-2], missed]))
        survivals.append(np.column_stack([survival[:, :-2], midway]))
        misses.append(np.abs(missed).max())
        failures.append(fails.max())
        relative_misses.append(_largest_share(np.abs(missed), total))
        relative_failures.append(_largest_share(fails, total))
    others_fail, others_miss = sum(failures) - np.array(failures), sum(misses) - np.array(misses)
    error = float(np.dot(misses, others_fail))
    relative = float(np.dot(relative_misses, others_fail) + np.dot(relative_failures, others_miss))
    weights = np.append(half * _GAUSS_WEIGHTS, 1.0)
    return _Rule(weights, densities, survivals, error, max(relative, error))


def _fails_gradually(part: AtRisk, sudden: Floats, low: float, high: float) -> Floats:
    """By age, S(low) - S(high); 0 for a sudden failure. Logarithms keep a tiny one accurate."""
    ages = np.nan_to_num(part.ages)
    before, after = (periods.log_reliability(part.life, ages, part.usage, t) for t in (low, high))
    is_at_risk = np.isinf(sudden) & ~np.isnan(part.ages) & np.isfinite(before)
    before, after = np.where(is_at_risk, before, 0.0), np.where(is_at_risk, after, 0.0)
    return -np.exp(before) * np.expm1(after - before)


def _largest_share(amounts: Floats, totals: Floats) -> float:
    is_positive = totals > 0
    return float((amounts[is_positive] / totals[is_positive]).max(initial=0.0))


def _profile(part: AtRisk, moments: Floats) -> tuple[Floats, Floats]:
    """Density and survival by age and moment, given that the part works at the start."""
    life, ages = part.life, np.nan_to_num(part.ages)[:, None]
    survival = np.exp(periods.log_reliability(life, ages, part.usage, moments))
    if isinstance(life, Fixed):  # at its very moment, not within rounding of it
        survival = (moments < _moment_of_sudden_failure(part)[:, None]).astype(float)
    if isinstance(life, Discrete):
        density = -np.expm1(periods.log_reliability(life, ages, part.usage)) * np.ones_like(moments)
    else:
        with np.errstate(invalid="ignore", over="ignore"):
            density = part.usage * life.hazard_rate(ages + moments * part.usage) * survival
        density[~np.isfinite(density)] = 0.0
    down = np.isnan(part.ages)
    density[down], survival[down] = 0.0, 1.0
    return density, survival


def _tanh_sinh(cuts: Sequence[float], step: float) -> tuple[Floats, Floats]:
    """Nodes that crowd at each cut, where a density may be infinite or fall away at once."""
    t = np.arange(-5, 3.25, step)
    x = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    w = step * np.pi * np.cosh(t) * x / (1 + np.exp(np.pi * np.sinh(t)))
    lows, widths = np.array(cuts[:-1])[:, None], np.diff(cuts)[:, None]
    return (lows + widths * x).ravel(), (widths * w).ravel()
