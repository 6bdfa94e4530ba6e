"""Whether a quadratic form is convex."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_SHIFT = 1e-12


def is_semidefinite(matrix: Any) -> bool:
    """Whether symmetric elimination meets only positive pivots, after a shift for rounding.

    The diagonal is first scaled to 1, so that the shift hides no variable with small terms.
    """
    used = np.flatnonzero(abs(matrix).sum(axis=0))
    if not used.size:
        return True
    matrix = sparse.csr_array(matrix)[used][:, used]
    if (matrix.diagonal() <= 0).any():
        return False
    scale = sparse.diags_array(matrix.diagonal() ** -0.5)
    shifted = scale @ matrix @ scale + _SHIFT * sparse.eye_array(used.size)
    try:
        factors = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
