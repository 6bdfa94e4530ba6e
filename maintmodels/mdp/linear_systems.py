"""Solvers for a policy's equations, x - g P x + x[anchor] = c; see `policy_evaluation`."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from threadpoolctl import ThreadpoolController

from maintmodels.core.arrays import Floats
from maintmodels.core.jit import kernel
from maintmodels.core.timer import Timer

Linear = Callable[[Floats], Floats]

#: Systems up to this size are factorised at once.
SMALL = 400
#: Factors may fill in, and can't be interrupted. Past this size, only near-trees are factorised.
_MOST_FACTORISED = 10_000
_EXACT = 1e-13
_KRYLOV_STEPS = 150


def solve_sparse(
    matrix: sparse.csr_array,
    right: Floats,
    anchors: Any | None,
    timer: Timer,
    guess: Floats | None = None,
    residual: float = 0.0,
    direct: bool = True,
) -> tuple[Floats, bool]:
    """Solve x - matrix x + x[anchors] = right, and say whether that worked.

    `anchors` is one state, one for each state that is the same over each closed class, or None.
    Without `direct`, nothing is factorised: that would hide a system that is singular.
    """
    size = len(right)
    if size > SMALL or not direct:
        apply, precondition = _swept(matrix, anchors)
        first = np.zeros(size) if guess is None else guess
        x, solved = iterated(apply, precondition(right), first, residual / 2, timer)
        may_fill_in = size > _MOST_FACTORISED and matrix.nnz > 2 * size
        if solved or not direct or may_fill_in or timer.expired:
            return x, solved
    return _factorised(matrix, anchors)(right), True


def iterated(
    apply: Linear, right: Floats, guess: Floats, residual: float, timer: Timer
) -> tuple[Floats, bool]:
    """BiCGSTAB on apply(x) = right, and whether it came within `residual` in every entry."""

    residual = max(residual, _EXACT * np.abs(right).max())
    operator = linalg.LinearOperator((len(right),) * 2, apply, dtype=float)
    best, error = guess, right - apply(guess)
    # Threads only slow these short vector operations, and badly so on a busy machine.
    with _blas().limit(limits=1), np.errstate(all="ignore"), suppress(TimeoutError):
        for _ in range(6):  # each round corrects the one before, and restarts a breakdown
            if (largest := np.abs(error).max()) <= residual:
                break
            correction, steps_ran_out = linalg.bicgstab(
                *(operator, error / largest),
                rtol=max(0.3 * residual / largest, 1e-10),
                maxiter=_KRYLOV_STEPS,
                callback=lambda _: timer.require_time(),
            )
            trial = best + largest * correction
            trial_error = right - apply(trial)
            if not np.abs(trial_error).max() < 0.5 * largest:
                break
            best, error = trial, trial_error
            if steps_ran_out > 0 and np.abs(error).max() > 1e-3 * largest:
                break
    # Rounding allows no less than a few units in the last place of x. But a singular system
    # drives x without bound, so that allowance has a ceiling.
    rounding = min(1e-14 * np.abs(best).max(), 1e-9 * np.abs(right).max())
    return best, bool(np.abs(error).max() <= max(10 * residual, rounding))


def _swept(matrix: sparse.csr_array, anchors: Any | None) -> tuple[Linear, Linear]:
    """The equations' left side, and a map for their right side, after Gauss-Seidel preconditioning.

    The sweep goes from the last state to the first. States that age move to later ones, so one
    sweep carries values back over a whole life, where a product with P carries them one period.
    """
    arrays, zeros = (matrix.indptr, matrix.indices, matrix.data), np.zeros(matrix.shape[0])

    def sweep(right: Floats, start: Floats = zeros) -> Floats:
        x = start.copy()
        _sweep_back(*arrays, right, x)
        return x

    of_ones = sweep(zeros + 1)

    def apply(x: Floats) -> Floats:
        result = x - sweep(zeros, x)
        if anchors is not None:
            result += x[anchors] * of_ones
        return result

    return apply, sweep


def _factorised(matrix: Any, anchors: Any | None) -> Linear:
    size = matrix.shape[0]
    system = sparse.eye_array(size) - matrix
    if anchors is not None:
        pins = np.ones(size), np.full(size, anchors), np.arange(size + 1)
        system += sparse.csr_array(pins, (size, size))
    try:
        factors = linalg.splu(sparse.csc_array(system))
    except RuntimeError:  # singular by rounding: a class that is left once in 1e16 periods
        factors = linalg.splu(sparse.csc_array(system + 1e-14 * sparse.eye_array(size)))

    def solve(right: Floats) -> Floats:
        first = factors.solve(right)
        return first + factors.solve(right - system @ first)

    return solve


@kernel
def _sweep_back(first: Any, columns: Any, entries: Floats, right: Floats, x: Floats) -> None:
    for row in range(len(x) - 1, -1, -1):
        total = 0.0
        for entry in range(np.uint64(first[row]), np.uint64(first[row + 1])):
            total += entries[entry] * x[np.uint64(columns[entry])]
        x[row] = right[row] + total


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
