"""Sums whose rounding is the same for a row alone and in any batch.

BLAS picks its order of summation by the shape of the matrix, the place of the row and the number
of threads. Between tied sets that rounding would decide, so no decision may rest on it.
"""

import numpy as np
from numpy.typing import ArrayLike

from maintmodels.core.arrays import Floats


def weighted_sums(rows: ArrayLike, weights: Floats) -> Floats:
    """`rows @ weights`. NumPy sums each contiguous row by itself, in an order set by its length."""
    return np.multiply(rows, weights, order="C").sum(axis=1)
