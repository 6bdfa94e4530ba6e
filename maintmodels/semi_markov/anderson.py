"""Many steps of value iteration between two measurements of the errors."""

from collections.abc import Callable

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.timer import Timer

#: Earlier steps that the extrapolation draws on.
_MEMORY = 8


def settled(
    step: Callable[[Floats], Floats], values: Floats, enough: float, sweeps: int, timer: Timer
) -> tuple[Floats, float]:
    """Values that `step` changes by at most `enough`, or else the best found; and that change.

    Anderson's extrapolation speeds the steps up. It can't spoil the bounds, which hold for any
    values, and where it overshoots a plain step is taken instead.
    """
    best, least, before = values, np.inf, np.inf
    results: list[Floats] = []
    changes: list[Floats] = []
    for _ in range(sweeps):
        after = step(values)
        change = after - values
        if (size := float(np.abs(change).max())) <= least:
            best, least = after, size
        if size <= enough or timer.expired:
            break
        norm = float(np.linalg.norm(change))
        if len(results) > 1 and not norm < 1.5 * before:
            values, results, changes = results[-1], [], []
            continue
        forgotten = max(len(results) - min(_MEMORY, len(values) - 1), 0)
        results, changes = [*results[forgotten:], after], [*changes[forgotten:], change]
        values, before = after, norm
        if len(results) > 1:
            weights = np.linalg.lstsq(np.diff(changes, axis=0).T, change, rcond=1e-10)[0]
            values = after - weights @ np.diff(results, axis=0)
    return best, least
